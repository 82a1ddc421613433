"""One round of the slow loop: new PMD sections from a snapshot, and the equalizer's matching change.

The sections are trained on the receiver's own decisions, with a free 2×2 filter behind them that stands in
for the equalizer. So they learn only what no such filter can do, and a timing offset or a rotation at the
transmitter does not mislead them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fxdsp.capture.constellation import error_share
from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import Meter
from fxdsp.chain.chain import Chain, with_filter_behind
from fxdsp.chain.equalizer import Regression, fit_equalizer, lagged
from fxdsp.chain.fast_chain import FastChain
from fxdsp.chain.unitary import nearest_rotation
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.follow import coef_lsbs, float_chain
from fxdsp.fixed.grid import Grid
from fxdsp.fixed.rounding import round_with_feedback
from fxdsp.fixed.update import balanced
from fxdsp.gauss_newton.descent import Iterate, refine
from fxdsp.gauss_newton.levenberg_marquardt import DampingRule, damped
from fxdsp.gauss_newton.retrain import FreeValues
from fxdsp.live import design as d
from fxdsp.live.design import LiveDesign
from fxdsp.live.engine import Commit, Snapshot
from fxdsp.live.steering import steering_weights
from fxdsp.support.arrays import ComplexArray, FloatArray, to_field
from fxdsp.support.errors import CheckFailed, FxdspError
from fxdsp.support.threads import serial_libraries

_STEPS = 2
_DAMPING = DampingRule(initial=0.004, divisor_on_success=1.0, factor_on_failure=10.0, trials_per_step=1)
_MATRIX_SYMBOLS = 512
_PHASE_WINDOW = 64
_SYMBOLS_A_VALUE, _MOST_WRONG, _FITTING_BLOCKS = 4, 0.05, 4


@dataclass(frozen=True, eq=False)
class Refreshed:
    """A commit, and the snapshot's SNR by its own decisions before it. That is no eSNR of unseen data."""

    commit: Commit
    snr_db: float


def refreshed(design: LiveDesign, present: FixedChain, snapshot: Snapshot, taps: ComplexArray) -> Refreshed:
    """Retrain the chain `present`. `taps`, (2, 2, taps), are the equalizer's, in register counts."""
    old = float_chain(present)
    last_kerr = max((k for k, block in enumerate(old.blocks) if block.traits.nonlinear), default=0)
    trained = [block.traits.rewritable and k < last_kerr for k, block in enumerate(old.blocks)]
    if not any(trained):
        raise FxdspError("This design has no PMD section before a Kerr step, so a slow loop can add nothing.")
    free = np.flatnonzero(np.repeat(trained, [len(block.values) for block in old.blocks]))
    with serial_libraries():
        data = _dataset(design, snapshot, _SYMBOLS_A_VALUE * len(free))
        before = FastChain(old).forward(old.values, data.rx)
        whole = with_filter_behind(old, fit_equalizer(replace(data, rx=before), design.taps))
        free = np.append(free, np.arange(len(old.values), len(whole.values)))
        problem = FreeValues(whole, free)
        values, matrix, snr_db = _descended(problem, data, design.power)
        new = balanced(whole.with_values(problem.whole(values)), float_chain(design.chain))
        chain = _rounded(present, new, free, matrix)
        short = data.first(_FITTING_BLOCKS)
        chain = _turned_back(chain, design.chain, short, before[: len(short)])
        change = _matching_change(chain, short, before[: len(short)], taps)
        weights = steering_weights(float_chain(chain), data, design.taps) if design.steers else ()
    return Refreshed(Commit(chain, change, steering=weights), snr_db)


def _dataset(design: LiveDesign, snapshot: Snapshot, least: int) -> Dataset:
    skipped = math.ceil(design.snapshot_offset / 2)
    count, needed = snapshot.decisions.shape[1] - skipped, skipped + least + 5 * design.edge
    if count + skipped < needed:
        raise FxdspError(f"A snapshot of {count + skipped} symbols is too short to train on. Take {needed}.")
    rx = to_field(snapshot.samples)[:, design.snapshot_offset % 2 :][:, : 2 * count] * design.chain.input.lsb
    tx = to_field(design.points(snapshot.decisions))[:, skipped:] / (design.unit * math.sqrt(design.power))
    meter = Meter(design.rolloff, design.edge, _PHASE_WINDOW)
    return Dataset.in_windows(rx[None].astype(np.complex64), tx[None].astype(np.complex64), meter)


def _descended(problem: FreeValues, data: Dataset, power: float) -> tuple[FloatArray, FloatArray, float]:
    """Take Levenberg-Marquardt steps. Return the values, the damped Gauss-Newton matrix and the first SNR."""
    values = problem.chain.values[problem.free]
    slope = problem.slope(values, data)
    snr_db = -10 * math.log10(max(slope.loss, 1e-30))
    if not error_share(slope.loss * power) < _MOST_WRONG:
        raise CheckFailed(
            f"The snapshot's decisions fit its samples to only {snr_db:.1f} dB, which is too unreliable to "
            "train on. Check that the receiver was locked, and that the chain is the one in the chip."
        )
    matrix = problem.gauss_newton_matrix(values, data.for_gauss_newton(_MATRIX_SYMBOLS, large=True))
    values = refine(problem, Iterate(values, slope), matrix, data, rule=_DAMPING, steps=_STEPS)
    return values, damped(matrix, _DAMPING.initial), snr_db


def _rounded(formats: FixedChain, chain: Chain, free: np.ndarray, matrix: FloatArray) -> FixedChain:
    """Round the free values so that they make up for each other. The filter behind stays unrounded."""
    sizes = [len(block.values) for block in chain.blocks]
    lsb = np.repeat([*coef_lsbs(formats), 0.0], sizes)[free]
    widths = np.concatenate([*(block.coef_widths or (1,) for block in formats.blocks), np.ones(sizes[-1])])
    grids = [Grid(own, int(bits)) for own, bits in zip(lsb, widths[free], strict=True)]

    def snap(index: int, wanted: float, stiffness: float) -> float:
        return grids[index].snap(0, wanted, stiffness)

    values = chain.values
    values[free] = round_with_feedback(values[free], matrix, abs(lsb), snap)
    return _in_formats(formats, chain.with_values(values))


def _in_formats(formats: FixedChain, chain: Chain) -> FixedChain:
    blocks = []
    for fixed, block, lsb in zip(formats.blocks, chain.blocks, coef_lsbs(formats), strict=False):
        if fixed.is_rewritable:
            top = 2 ** (np.array(fixed.coef_widths) - 1)
            counts = np.clip(np.round(block.values / lsb), -top, top - 1).astype(int)
            fixed = fixed.model_copy(update={"coefficients": tuple(counts.tolist())})
        blocks.append(fixed)
    return formats.model_copy(update={"blocks": tuple(blocks)})


def _symbol_rows(chain: FixedChain, data: Dataset, taps: int) -> ComplexArray:
    own = float_chain(chain)
    return lagged(FastChain(own).forward(own.values, data.rx), data.meter, taps)


def _turned_back(chain: FixedChain, exported: FixedChain, data: Dataset, before: ComplexArray) -> FixedChain:
    """Turn the output to where it was, so that the taps need little change, however old they are."""
    own = float_chain(chain)
    place = max(k for k, block in enumerate(own.blocks) if block.traits.mixes_polarizations)
    blocks = list(own.blocks)
    turn = nearest_rotation(Regression.on(_symbol_rows(chain, data, 1)).weights(data.meter.detect(before)))
    if not any(block.traits.nonlinear for block in blocks[place:]):  # no training holds its gain
        turn *= float_chain(exported).blocks[place].white_gain / blocks[place].white_gain
    blocks[place] = blocks[place].rotated(turn * np.sign(np.trace(turn).real))
    return _in_formats(chain, replace(own, blocks=tuple(blocks)))


def _matching_change(
    chain: FixedChain, data: Dataset, before: ComplexArray, taps: ComplexArray
) -> ComplexArray:
    """Return the least change of the taps that gives the same symbols from the new chain as from the old."""
    length, flat = taps.shape[-1], taps.reshape(2, -1) / 2.0**d.CHANGE_SHIFT
    rows = _symbol_rows(chain, data, length).astype(complex)
    change = (
        Regression.on(rows).weights(flat @ (lagged(before, data.meter, length) - rows)).reshape(taps.shape)
    )
    top = 2 ** (d.CHANGE_BITS - 1)
    return np.clip(np.round(change.real), -top, top - 1) + 1j * np.clip(np.round(change.imag), -top, top - 1)
