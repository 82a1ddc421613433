"""Fresh symbols through a model's simulated link: enough of them to know an eSNR to ±0.03 dB."""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import block_symbols
from fxdsp.capture.meter import Measurement, Meter
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.config.schema import Config
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import run_fixed
from fxdsp.fixed.trace import FixedRun
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.cache import SIMULATOR_FOLDERS, cached

WANTED_CI95_DB = 0.03
_ENOUGH_DB = 0.028
_AIM_DB = 0.025
"""An interval is itself an estimate, so batches aim below the wanted one, and end a little below it."""
_FIRST_BATCH_SHARE = 0.8
"""Few blocks give a poor estimate of how many are needed, so the first batch errs on the small side."""
POOR_DESIGN_DB = 1.0
"""A design that loses more clips often, and would need millions of symbols for a figure that nobody needs."""
_LEAST_BATCH_SYMBOLS = 2**15
_MOST_BATCH_SYMBOLS = 2**18
_MOST_SYMBOLS = 2**21
_SEED_STRIDE = 2**41
"""Keeps each batch's seed far from any that a user would choose."""
_DISAGREEMENT_DB = 0.1

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Runs:
    """A capture, with the float model's output on it and each design's."""

    capture: Capture
    float_out: ComplexArray
    fixed: tuple[FixedRun, ...]

    @classmethod
    def on(cls, capture: Capture, model: Model, designs: Sequence[FixedChain]) -> "Runs":
        fixed = tuple(run_fixed(design, capture) for design in designs)
        return cls(capture, run_chain(model.chain, capture), fixed)

    def followed_by(self, more: "Runs") -> "Runs":
        """Return the runs on the blocks of both. No block's output depends on another block."""
        rx = np.concatenate([self.capture.rx, more.capture.rx])
        tx = np.concatenate([self.capture.tx, more.capture.tx])
        float_out = np.concatenate([self.float_out, more.float_out])
        fixed = tuple(map(FixedRun.followed_by, self.fixed, more.fixed))
        return Runs(replace(self.capture, rx=rx, tx=tx), float_out, fixed)


def fresh_runs(model: Model, designs: Sequence[FixedChain] = ()) -> Runs | None:
    """Run the model and `designs` on new blocks from the fibre that the held-out data came through.

    There are enough for the model, and for those `designs` that lose less than 1 dB. The same model and
    designs always get the same blocks. Return None if the fibre is not known.
    """
    held_out = model.held_out
    origin = model.simulated_link
    if origin is None:
        return None
    known = Meter.of(model.config, held_out).measure(run_chain(model.chain, held_out), held_out.tx)
    # An interval narrows with the square root of the symbols.
    missing = _FIRST_BATCH_SHARE * held_out.blocks * held_out.symbols * (known.ci95_db / _AIM_DB) ** 2
    expected = min(missing / _FIRST_BATCH_SHARE, _MOST_SYMBOLS)
    with progress.announced(f"Simulating about {expected:,.0f} fresh symbols", seconds_for(origin, expected)):
        return _until_precise(model, designs, origin, known, missing)


def _until_precise(
    model: Model, designs: Sequence[FixedChain], origin: Config, known: Measurement, missing: float
) -> Runs | None:
    """Add batches, the first of about `missing` symbols. Return None if they do not give the `known` eSNR."""
    runs: Runs | None = None
    for number in itertools.count(1):
        wanted = min(max(missing, _LEAST_BATCH_SYMBOLS), _MOST_BATCH_SYMBOLS)
        batch = Runs.on(fresh_blocks(model.held_out, origin, number, wanted), model, designs)
        runs = runs.followed_by(batch) if runs else batch
        meter = Meter.of(model.config, runs.capture)
        floating = meter.measure(runs.float_out, runs.capture.tx)
        if _disagree(floating, known):
            log.warning(
                "Simulating the capture's link again gives %.2f dB, and its held-out part %.2f dB. "
                "The capture seems to have been changed since, so only that part is measured.",
                floating.esnr_db,
                known.esnr_db,
            )
            return None
        interval_db = _widest_interval_db(runs, meter, floating)
        symbols = runs.capture.blocks * runs.capture.symbols
        if not interval_db > _ENOUGH_DB or symbols >= _MOST_SYMBOLS:
            break
        missing = symbols * (interval_db / _AIM_DB) ** 2 - symbols
    if interval_db > WANTED_CI95_DB:
        log.warning(
            "The eSNR scatters so much that %d symbols give only ±%.2f dB. Rare large errors decide it.",
            symbols,
            interval_db,
        )
    return runs


def fresh_blocks(held_out: Capture, origin: Config, number: int, symbols: float) -> Capture:
    """Simulate batch `number`, from 1, with about this many symbols, in blocks like those of `held_out`.

    With WDM neighbours that takes long, so the batch is kept in the cache.
    """
    from fxdsp.link.simulate import simulate, with_options

    length = min(held_out.symbols, 4 * block_symbols(origin)) if held_out.periodic else block_symbols(origin)
    seed = origin.simulation.seed ^ (_SEED_STRIDE * number)
    link = with_options(origin, math.ceil(symbols / length), length, seed, None)
    if link.transceiver.wdm_channels > 1:
        key = ("capture", link.model_dump_json())
        capture = Capture.from_arrays(
            cached(lambda: simulate(link).to_arrays(), *key, folders=SIMULATOR_FOLDERS)
        )
    else:
        capture = simulate(link)
    return replace(capture, phase_window=held_out.phase_window)


def seconds_for(origin: Config, symbols: float) -> float:
    """Return about how long so many symbols take to simulate."""
    from fxdsp.link.simulate import expected_seconds

    length = block_symbols(origin)
    return expected_seconds(origin, math.ceil(symbols / length), length)


def _disagree(first: Measurement, second: Measurement) -> bool:
    """Tell whether two eSNRs are much further apart than their intervals explain."""
    return abs(first.esnr_db - second.esnr_db) > 3 * (first.ci95_db + second.ci95_db) + _DISAGREEMENT_DB


def _widest_interval_db(runs: Runs, meter: Meter, floating: Measurement) -> float:
    results = [floating, *(meter.measure(run.out, runs.capture.tx) for run in runs.fixed)]
    return max(result.ci95_db for result in results if result.esnr_db > floating.esnr_db - POOR_DESIGN_DB)
