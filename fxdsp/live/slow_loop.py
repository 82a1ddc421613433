"""One round of the slow loop: new PMD sections from a snapshot, and the equalizer's matching change.

The sections are trained decision-directed, by Levenberg-Marquardt, with a free 2×2 filter behind them that
stands in for the equalizer. So they learn only what no such filter can do, and a timing offset or a rotation
at the transmitter does not mislead them.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fxdsp.capture.constellation import error_share
from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import Meter
from fxdsp.chain.chain import Chain, with_filter_behind
from fxdsp.chain.equalizer import Regression, fit_equalizer, lagged_by_half_symbols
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
from fxdsp.live import formats
from fxdsp.live.coverage import uncovered_symbols
from fxdsp.live.design import LiveDesign
from fxdsp.live.engine import Commit, Snapshot
from fxdsp.live.plan.sop_settings import sop_weights
from fxdsp.live.snapshot_alignment import aligned
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray
from fxdsp.support.errors import CheckFailed, FxdspError
from fxdsp.support.threads import serial_libraries

_STEPS = 2
_DAMPING = DampingRule(initial=0.004, divisor_on_success=1.0, factor_on_failure=10.0, trials_per_step=1)
_MATRIX_SYMBOLS = 512
_PHASE_WINDOW = 64
_MIN_SYMBOLS_A_VALUE = 4
_MAX_WRONG_DECISIONS = 0.05
_MATCHING_BLOCKS = 4
"""Of the snapshot's, on which the new chain's output is matched to the old one's."""


@dataclass(frozen=True, eq=False)
class Refreshed:
    """A commit, and the snapshot's SNR by its own decisions before it. That is no eSNR of unseen data."""

    commit: Commit
    snr_db: float


class _Trained(NamedTuple):
    values: FloatArray
    gauss_newton_matrix: FloatArray
    """Damped."""
    first_snr_db: float


def refreshed(design: LiveDesign, present: FixedChain, snapshot: Snapshot, taps: ComplexArray) -> Refreshed:
    """Retrain the chain `present`. `taps`, (2, 2, taps), are the equalizer's, in register counts."""
    old = float_chain(present)
    sections = _section_values(old)
    with serial_libraries():
        data = _dataset(design, old, snapshot, taps, _MIN_SYMBOLS_A_VALUE * len(sections))
        old_output = FastChain(old).forward(old.values, data.rx)
        stand_in = fit_equalizer(replace(data, rx=old_output), design.equalizer_taps)
        whole = with_filter_behind(old, stand_in)
        free = np.append(sections, np.arange(len(old.values), len(whole.values)))
        problem = FreeValues(whole, free)
        trained = _trained(problem, data, design.symbol_power * 4 / design.least_distance**2)
        new = balanced(whole.with_values(problem.whole(trained.values)), float_chain(design.chain))
        chain = _rounded(present, new, free, trained.gauss_newton_matrix)

        matching = data.first(_MATCHING_BLOCKS)
        old_output = old_output[: len(matching)]
        chain = _rotated_back(chain, design.chain, matching, old_output)
        tap_change = _matching_change(chain, matching, old_output, taps)
        weights = sop_weights(float_chain(chain), data, design.equalizer_taps) if design.tracks_sop else ()
    return Refreshed(Commit(chain, tap_change, sop_weights=weights), trained.first_snr_db)


def _section_values(chain: Chain) -> IntArray:
    """Return where the values of the PMD sections before the last Kerr step lie. The rest is linear."""
    last_kerr = max((k for k, block in enumerate(chain.blocks) if block.traits.nonlinear), default=0)
    is_trained = [block.traits.rewritable and k < last_kerr for k, block in enumerate(chain.blocks)]
    if not any(is_trained):
        raise FxdspError("This design has no PMD section before a Kerr step, so a slow loop can add nothing.")
    return np.flatnonzero(np.repeat(is_trained, [len(block.values) for block in chain.blocks]))


def _dataset(
    design: LiveDesign, chain: Chain, snapshot: Snapshot, taps: ComplexArray, min_symbols: int
) -> Dataset:
    """Align the decisions with their samples, as if they had been sent."""
    symbols = math.floor(snapshot.samples.shape[1] / design.chain.oversampling)
    needed = 2 * design.word_symbols + min_symbols + 5 * design.edge_symbols
    if symbols < needed:
        raise FxdspError(f"A snapshot of {symbols} symbols is too short to train on. Take {needed}.")
    _check_coverage(design, snapshot)
    samples, points = aligned(design, chain, snapshot, taps)
    rx = samples * design.chain.input.lsb
    tx = points / (design.point_unit * math.sqrt(design.symbol_power))
    meter = Meter(design.rolloff, design.edge_symbols, _PHASE_WINDOW, design.chain.oversampling)
    return Dataset.in_windows(rx[None].astype(np.complex64), tx[None].astype(np.complex64), meter)


def _check_coverage(design: LiveDesign, snapshot: Snapshot) -> None:
    if uncovered := uncovered_symbols(design, snapshot.labels):
        raise CheckFailed(
            f"The decisions on {uncovered:,} of the snapshot's symbols do not cover the constellation, "
            "so the input was dark or unmodulated. Take another snapshot once the signal is back."
        )


def _trained(problem: FreeValues, data: Dataset, symbol_power: float) -> _Trained:
    values = problem.chain.values[problem.free]
    slope = problem.slope(values, data)
    snr_db = -10 * math.log10(max(slope.loss, 1e-30))
    if not error_share(slope.loss * symbol_power) < _MAX_WRONG_DECISIONS:
        raise CheckFailed(
            f"The snapshot's decisions fit its samples to only {snr_db:.1f} dB, which is too unreliable to "
            "train on. Check that the receiver was locked, and that the chain is the one in the chip."
        )
    matrix = problem.gauss_newton_matrix(values, data.for_gauss_newton(_MATRIX_SYMBOLS, large=True))
    values = refine(problem, Iterate(values, slope), matrix, data, rule=_DAMPING, steps=_STEPS)
    return _Trained(values, damped(matrix, _DAMPING.initial), snr_db)


def _rounded(design: FixedChain, chain: Chain, free: IntArray, matrix: FloatArray) -> FixedChain:
    """Round the free values so that they make up for each other. The filter behind stays unrounded."""
    sizes = [len(block.values) for block in chain.blocks]
    lsbs = np.repeat([*coef_lsbs(design), 0.0], sizes)[free]
    widths = np.concatenate([*(block.coef_widths or (1,) for block in design.blocks), np.ones(sizes[-1])])
    grids = [Grid(lsb, int(bits)) for lsb, bits in zip(lsbs, widths[free], strict=True)]

    def snap(index: int, wanted: float, stiffness: float) -> float:
        return grids[index].snap(0, wanted, stiffness)

    values = chain.values
    values[free] = round_with_feedback(values[free], matrix, abs(lsbs), snap)
    return _in_formats_of(design, chain.with_values(values))


def _in_formats_of(design: FixedChain, chain: Chain) -> FixedChain:
    blocks = []
    for fixed, block, lsb in zip(design.blocks, chain.blocks, coef_lsbs(design), strict=False):
        if fixed.is_rewritable:
            counts = _to_register(block.values / lsb, np.array(fixed.coef_widths)).astype(int)
            fixed = fixed.model_copy(update={"coefficients": tuple(counts.tolist())})
        blocks.append(fixed)
    return design.model_copy(update={"blocks": tuple(blocks)})


def _to_register(values: FloatArray, bits: IntArray | int) -> FloatArray:
    top = 2 ** (bits - 1)
    return np.clip(np.round(values), -top, top - 1)


def _equalizer_inputs(design: FixedChain, data: Dataset, taps: int) -> ComplexArray:
    """Return what so many taps meet behind this chain and the matched filter, for each symbol."""
    chain = float_chain(design)
    return lagged_by_half_symbols(FastChain(chain).forward(chain.values, data.rx), data.meter, taps)


def _rotated_back(
    design: FixedChain, exported: FixedChain, data: Dataset, old_output: ComplexArray
) -> FixedChain:
    """Rotate the output to where it was, so that the taps need little change, however old they are."""
    chain = float_chain(design)
    blocks = list(chain.blocks)
    last = max(k for k, block in enumerate(blocks) if block.traits.mixes_polarizations)
    jones = Regression.on(_equalizer_inputs(design, data, 1)).weights(data.meter.detect(old_output))
    rotation = nearest_rotation(jones)
    if not any(block.traits.nonlinear for block in blocks[last:]):  # no training holds its gain
        rotation *= float_chain(exported).blocks[last].white_gain / blocks[last].white_gain
    blocks[last] = blocks[last].rotated(rotation * np.sign(np.trace(rotation).real))
    return _in_formats_of(design, replace(chain, blocks=tuple(blocks)))


def _matching_change(
    design: FixedChain, data: Dataset, old_output: ComplexArray, taps: ComplexArray
) -> ComplexArray:
    """Return the least change of the taps that gives the same symbols from the new chain as from the old."""
    length = taps.shape[-1]
    filters = taps.reshape(2, -1) / 2.0**formats.TAP_CHANGE_SHIFT
    inputs = _equalizer_inputs(design, data, length).astype(complex)
    missing = filters @ (lagged_by_half_symbols(old_output, data.meter, length) - inputs)
    change = Regression.on(inputs).weights(missing).reshape(taps.shape)
    bits = formats.TAP_CHANGE_BITS
    return _to_register(change.real, bits) + 1j * _to_register(change.imag, bits)
