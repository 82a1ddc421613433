"""Following a fibre with an optimized design, whose pruned chain is not that of any model.

Its PMD sections are retrained between its constant filters, on the data that the model was trained on.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np

from fxdsp.capture.dataset import Dataset, head
from fxdsp.capture.meter import Meter
from fxdsp.chain.chain import Block, Chain
from fxdsp.chain.equalizer import fit_equalizer
from fxdsp.chain.fast_chain import FastChain
from fxdsp.chain.model import Model
from fxdsp.chain.unitary import nearest_rotation
from fxdsp.fixed.design import Budget, FixedBlock, FixedChain
from fxdsp.fixed.engine import run_fixed
from fxdsp.fixed.fft_formats import FftPlan
from fxdsp.fixed.grid import largest_count
from fxdsp.fixed.node import Node
from fxdsp.gauss_newton.retrain import retrain_rewritable, unbiased
from fxdsp.support.arrays import FloatArray
from fxdsp.support.errors import FxdspError

_ITERATIONS = 25
_HOLDING_ITERATIONS = 10
_JUDGING_SYMBOLS = 2**15
_ALIGNING_SYMBOLS = 2**15
_HOPELESS_DB = 6.0
"""An update that misses its budget by more is refused, and not just warned of."""
_MOST_BENEFIT_OF_DOUBT_DB = 0.2
"""A wide interval comes from rare large errors, and is no reason to keep quiet."""

log = logging.getLogger(__name__)


def coef_lsbs(design: FixedChain) -> list[float]:
    """Return the float value of one count of each block's coefficients. A plain Kerr factor is one count."""

    def lsb(block: FixedBlock, source: Node) -> float:
        if block.fft:
            return 1.0
        if branch := block.stokes:
            return branch.decimation * branch.phase.lsb / branch.sums.lsb / 2.0**branch.phase.shift
        kerr = block.kerr
        if kerr:
            filter_shift = kerr.smoothed.shift if kerr.smoothed else 0
            return kerr.rad_per_count / kerr.power.lsb / 2.0**filter_shift
        return float(block.output.lsb / source.lsb / 2.0**block.output.shift)

    return list(map(lsb, design.blocks, [design.input, *(block.output for block in design.blocks)]))


def fft_plans(design: FixedChain) -> dict[int, FftPlan]:
    """Return the overlap-save filters, by their blocks' numbers."""
    return {index: FftPlan(b.fft.size, b.fft.hop) for index, b in enumerate(design.blocks) if b.fft}


def float_chain(design: FixedChain) -> Chain:
    """Return the float chain with the design's rounded coefficients."""
    blocks = []
    for block, lsb in zip(design.blocks, coef_lsbs(design), strict=True):
        values = np.array(block.fft.taps if block.fft else block.coefficients or [1]) * lsb
        linear = bool(block.kerr and block.kerr.linear)
        blocks.append(
            Block(block.step, block.kind, values, linear, block.stokes.decimation if block.stokes else 1)
        )
    return Chain(tuple(blocks), design.input_scale, design.output_scale)


def followed(model: Model, design: FixedChain) -> Chain:
    """Return the design's float chain, retrained for the model's fibre."""
    data = model.calibration_blocks()
    scale = model.chain.output_scale
    chain = _aligned(replace(float_chain(design), input_scale=model.chain.input_scale), data)
    return unbiased(retrain_rewritable(chain, data, np.random.default_rng(0), _ITERATIONS), data, scale)


def within_tap_widths(chain: Chain, model: Model, design: FixedChain) -> Chain:
    """Hold each narrow tap that outgrew its register at the register's end, and retrain the others.

    Rounding would clip it too, but makes up only for small errors.
    """
    limits = np.concatenate(list(map(_narrow_limits, design.blocks, coef_lsbs(design))))
    if not (abs(chain.values) > limits).any():
        return chain
    data = model.calibration_blocks()
    held = list[int]()
    while True:
        newly_over = np.setdiff1d(np.flatnonzero(abs(chain.values) > limits), held).tolist()
        if not newly_over:
            break
        held += newly_over
        chain = chain.with_values(np.clip(chain.values, -limits, limits))
        chain = retrain_rewritable(chain, data, np.random.default_rng(0), _HOLDING_ITERATIONS, held)
    return unbiased(chain, data, model.chain.output_scale)


def _narrow_limits(block: FixedBlock, lsb: float) -> FloatArray:
    """Return the largest value that each tap's register holds, or infinity for a tap of the full width."""
    widths = block.coef_widths or (block.coef_bits,) * (len(block.fft.taps) if block.fft else 1)
    return np.array([largest_count(w) * abs(lsb) if w < block.coef_bits else np.inf for w in widths])


def _aligned(chain: Chain, data: Dataset) -> Chain:
    """Rotate the output onto the sent polarizations. That commutes with all after the last section."""
    mixing = [index for index, block in enumerate(chain.blocks) if block.traits.mixes_polarizations]
    if not mixing:
        return chain
    data = data.first(data.blocks_for(_ALIGNING_SYMBOLS))
    out = FastChain(chain).forward(chain.values, data.rx)
    rotation = nearest_rotation(fit_equalizer(replace(data, rx=out), 1)[..., 0])
    blocks = list(chain.blocks)
    blocks[mixing[-1]] = blocks[mixing[-1]].rotated(rotation)
    return replace(chain, blocks=tuple(blocks))


def best_of(designs: Sequence[FixedChain], model: Model) -> FixedChain:
    """Return the design with the highest eSNR on the model's training data, at its best output scale."""
    data = head(model.calibration, _JUDGING_SYMBOLS)
    meter = Meter.of(model.config, data)
    judged = []
    for design in designs:
        out = run_fixed(design, data).out
        gain = min(max(meter.gain(out, data.tx), 0.5), 2)
        scaled = design.model_copy(update={"output_scale": design.output_scale * gain})
        judged.append((meter.esnr_db(out * gain, data.tx), scaled))
    _, best = max(judged, key=itemgetter(0))
    return best


def check_budget_kept(model: Model, updated: FixedChain, budget: Budget) -> None:
    """Say what the updated design reaches. The search kept only the sections that its fibre needed."""
    data = model.held_out
    result = Meter.of(model.config, data).measure(run_fixed(updated, data).out, data.tx)
    least_db = budget.least_db(model.esnr_db)
    reached = (
        f"With the update, the optimized design has {result.esnr_db:.2f} ±{result.ci95_db:.2f} dB on "
        f"held-out data. Its budget is {least_db:.2f} dB, and float has {model.esnr_db:.2f} dB."
    )
    if not result.esnr_db > min(least_db, model.esnr_db) - _HOPELESS_DB:
        raise FxdspError(
            f"{reached} Its constants do not suit this link, or its sections this PMD. "
            "Retrain with `train --from` the run that was exported, or optimize afresh."
        )
    if result.esnr_db + min(result.ci95_db, _MOST_BENEFIT_OF_DOUBT_DB) < least_db:
        log.warning("%s Its pruned sections follow this PMD only in part.", reached)
    else:
        log.info("%s", reached)
