"""Each receiver at its own best launch power, and its gain over dispersion compensation at that one's.

The model's link is simulated on a grid of launch powers, with the same symbols and noise at each. Nothing is
retrained, and the converter's gain stays, so the Kerr steps follow the power as the fibre does.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import block_symbols
from fxdsp.capture.meter import Measurement, Meter
from fxdsp.chain.equalizer import FIT_SYMBOLS
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.config.file import with_keys
from fxdsp.config.schema import Config
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import run_fixed
from fxdsp.report.baselines import LINEAR, Baselines
from fxdsp.report.fresh_data import POOR_DESIGN_DB, fresh_blocks, seconds_for
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray

FLOAT = "LDBP-PMD, float"
WANTED_CI95_DB = 0.02

_AIM_DB = 0.019
_FIRST_SYMBOLS = 2**14
_BATCH_SYMBOLS = 2**16
_MOST_SYMBOLS = 2**20
_GAIN_SYMBOLS = 2**11
"""Enough to set a receiver's one gain factor."""
_FIRST_BATCH = 1024
"""The batches' numbers lie beyond those of `fresh_data`."""
_TYPICAL_POWERS = 5

_REACH_DB = 20
_LAUNCH_POWER_LIMITS_DBM = (-50, 30)
_STEEP_DB = 0.75
_LEAP_DB = 3
"""Where a step of 1 dB gains more than `_STEEP_DB`, the peak is still at least about this far away."""
_SPACINGS_DB = (1.0, 0.5, 0.25)
_GENTLE_BEND_DB = 0.6
"""A curve's second difference over 1 dB. The Kerr effect's noise alone gives 0.46."""
_NEGLIGIBLE_DB = 0.01
_WORTH_RETRAINING_DB = 1.5

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class BestPower:
    """One receiver at its own best launch power.

    Attributes:
        name: What the receiver is, in words.
        launch_power_dbm: That power, of one channel in both polarizations.
        esnr_db: Its eSNR there, in dB.
        esnr_ci95_db: Half the width of that figure's 95 % confidence interval.
        gain_db: `esnr_db` less that of dispersion compensation at its own best power.
        gain_ci95_db: The same half width for `gain_db`. It is narrower, since both see the same noise.
        curve_db: Its eSNR at each of the sweep's `launch_powers_dbm`.
        is_peak: False if the eSNR still rises at the end of the sweep.
    """

    name: str
    launch_power_dbm: float
    esnr_db: float
    esnr_ci95_db: float
    gain_db: float
    gain_ci95_db: float
    curve_db: tuple[float, ...]
    is_peak: bool


@dataclass(frozen=True)
class PowerSweep:
    """All receivers over the launch power, on fresh symbols.

    Attributes:
        launch_powers_dbm: The powers that were simulated, in rising order.
        baselines: The results of the baselines, in the order of `Comparison.baselines`.
        floating: That of the float model.
        fixed: Those of the designs, from the integer model.
        symbols: The dual-polarization symbols measured at each power.
    """

    launch_powers_dbm: tuple[float, ...]
    baselines: tuple[BestPower, ...]
    floating: BestPower
    fixed: tuple[BestPower, ...]
    symbols: int

    @property
    def receivers(self) -> tuple[BestPower, ...]:
        """All the results, in that order."""
        return (*self.baselines, self.floating, *self.fixed)


def why_not_sweep(model: Model) -> str | None:
    """Say why the model has no best launch power to find, if so."""
    origin = model.simulated_link
    if origin is None:
        return "it needs a fibre that fxdsp simulated, and this model's data came from elsewhere"
    if not origin.link.is_nonlinear:
        return "this link has no Kerr effect, so more power is always better"
    if not origin.link.amplifier_noise:
        return "this link has no amplifier noise, so less power is always better"
    return None


def design_name(design: FixedChain) -> str:
    if design.coef_bits == design.signal_bits:
        return f"LDBP-PMD, {design.signal_bits} bits"
    return f"LDBP-PMD, {design.coef_bits}/{design.signal_bits} bits"


def sweep_powers(baselines: Baselines, designs: Sequence[FixedChain], *, precise: bool) -> PowerSweep:
    """Find every receiver's peak. If `precise`, add symbols until the model's gains are known to ±0.02 dB."""
    bench = _Bench(baselines, designs)
    first_seconds = _TYPICAL_POWERS * bench.seconds_a_power(_FIRST_SYMBOLS + bench.tuning_symbols)
    with (
        progress.announced("Finding the best powers", first_seconds),
        progress.task("Finding the best powers"),
    ):
        sweep = bench.sweep()
    while precise and _widest_interval_db(sweep) > WANTED_CI95_DB and sweep.symbols < _MOST_SYMBOLS:
        wanted = min(sweep.symbols * (_widest_interval_db(sweep) / _AIM_DB) ** 2, _MOST_SYMBOLS)
        batches = max(round((wanted - sweep.symbols) / _BATCH_SYMBOLS), 1)
        bench.batch_symbols += [_BATCH_SYMBOLS] * batches
        title = "Measuring at the best powers"
        with (
            progress.announced(
                title, len(bench.near_peaks) * bench.seconds_a_power(batches * _BATCH_SYMBOLS)
            ),
            progress.task(title),
        ):
            sweep = bench.sweep()
    _warn(sweep, bench.origin.signal.launch_power_dbm, precise=precise)
    return sweep


def _widest_interval_db(sweep: PowerSweep) -> float:
    good = (result for result in sweep.fixed if result.gain_db > sweep.floating.gain_db - POOR_DESIGN_DB)
    return max(result.gain_ci95_db for result in (sweep.floating, *good))


def _warn(sweep: PowerSweep, trained_dbm: float, *, precise: bool) -> None:
    for result in sweep.receivers:
        if not result.is_peak:
            log.warning(
                "%s: the eSNR still rises at %.1f dBm, where the sweep ends.",
                result.name,
                result.launch_power_dbm,
            )
    if not precise:
        return
    if _widest_interval_db(sweep) > WANTED_CI95_DB:
        log.warning(
            "The gain scatters so much that %d symbols give only ±%.2f dB.",
            sweep.symbols,
            _widest_interval_db(sweep),
        )
    if abs(sweep.floating.launch_power_dbm - trained_dbm) > _WORTH_RETRAINING_DB:
        log.info(
            "The model was trained at %.1f dBm, and does best at %.1f. Trained there, it may gain more, and "
            "a design's formats would suit that level.",
            trained_dbm,
            sweep.floating.launch_power_dbm,
        )


class Peak(NamedTuple):
    """The best power and its eSNR, and the simulated power that is nearest."""

    offset_db: float
    esnr_db: float
    nearest_db: float = 0.0


def interpolated_peak(esnrs_db: Sequence[float], spacing_db: float) -> Peak:
    """Return the peak between three eSNRs, of which the middle one is the highest, and lies at 0.

    At a launch power P, the noise over the signal is taken as a/P + b + c·P²: the amplifiers', a floor, and
    the Kerr effect's.
    """

    def terms(offsets: np.ndarray) -> np.ndarray:
        return 10 ** np.outer(offsets * spacing_db / 10, [-1, 0, 2])

    offsets = np.linspace(-1, 1, 201)
    between = terms(offsets) @ np.linalg.solve(terms(np.array([-1, 0, 1])), 10 ** (-np.array(esnrs_db) / 10))
    return Peak(
        float(offsets[between.argmin()] * spacing_db), float(-10 * np.log10(max(between.min(), 1e-30)))
    )


def refined_peak(esnr_db: Callable[[float], float], nearest_db: float) -> Peak:
    """Return the peak within 1 dB of the best power on the grid.

    Where a curve bends more sharply than the Kerr effect explains, as when a design starts to clip, an
    interpolation would flatter. So the grid is halved until it can be trusted, or else the measured value
    stands.
    """
    for spacing_db in _SPACINGS_DB:
        nearest_db = max((nearest_db, nearest_db - spacing_db, nearest_db + spacing_db), key=esnr_db)
        below, middle, above = (esnr_db(nearest_db + side * spacing_db) for side in (-1, 0, 1))
        peak = interpolated_peak((below, middle, above), spacing_db)
        is_gentle = 2 * middle - below - above < _GENTLE_BEND_DB * spacing_db**2
        if is_gentle or peak.esnr_db - middle < _NEGLIGIBLE_DB:
            return Peak(nearest_db + peak.offset_db, peak.esnr_db, nearest_db)
    return Peak(nearest_db, middle, nearest_db)


class _Bench:
    """Simulates each batch of symbols at each power once. Powers count in dB from the model's."""

    def __init__(self, baselines: Baselines, designs: Sequence[FixedChain]) -> None:
        model = baselines.model
        origin = model.simulated_link
        assert origin
        self.origin = origin
        self.batch_symbols = [_FIRST_SYMBOLS]
        is_ideal = baselines.ideal_origin(model.held_out, model.held_out)
        self.tuning_symbols = _GAIN_SYMBOLS if is_ideal else FIT_SYMBOLS
        self._baselines = baselines
        self._designs = designs
        self._names = [*baselines.receivers, FLOAT, *map(design_name, designs)]
        self._peaks = [0] * len(self._names)
        lowest_dbm, highest_dbm = _LAUNCH_POWER_LIMITS_DBM
        self._lowest = max(-_REACH_DB, math.ceil(lowest_dbm - origin.signal.launch_power_dbm))
        self._highest = min(_REACH_DB, math.floor(highest_dbm - origin.signal.launch_power_dbm))
        self._visited: set[float] = set()
        self._symbols: dict[int, int] = {}
        self._tuning = cache(lambda offset: self._simulated(offset, 0, self.tuning_symbols))
        self._batch = cache(self._uncached_batch)

    @property
    def near_peaks(self) -> list[float]:
        """The powers that the next sweep will need again."""
        return [offset for offset in self._visited if min(abs(offset - peak) for peak in self._peaks) <= 1]

    def seconds_a_power(self, symbols: float) -> float:
        return seconds_for(self.origin, max(symbols, block_symbols(self.origin)))

    def sweep(self) -> PowerSweep:
        """Climb to each receiver's peak on all the batches, from where it was."""
        self._visited.clear()
        self._peaks = [self._climbed(receiver, start) for receiver, start in enumerate(self._peaks)]
        peaks = [self._peak(receiver) for receiver in range(len(self._names))]
        offsets = sorted(self._visited)
        results = [self._result(receiver, peaks, offsets) for receiver in range(len(self._names))]
        count = len(self._baselines.receivers)
        return PowerSweep(
            launch_powers_dbm=tuple(self._power_dbm(offset) for offset in offsets),
            baselines=tuple(results[:count]),
            floating=results[count],
            fixed=tuple(results[count + 1 :]),
            symbols=sum(self._symbols.values()),
        )

    def _climbed(self, receiver: int, offset: int) -> int:
        esnr_db = partial(self._esnr_db, receiver)
        while True:
            offset = round(max({offset, *self._visited}, key=esnr_db))
            beside = [at for at in (offset - 1, offset + 1) if self._lowest <= at <= self._highest]
            if self._visited.issuperset(beside):
                return offset
            ahead = next(at for at in beside if at not in self._visited)
            behind = 2 * offset - ahead
            if behind in self._visited and esnr_db(offset) - esnr_db(behind) > _STEEP_DB:
                leap = min(max(offset + _LEAP_DB * (ahead - offset), self._lowest), self._highest)
                ahead = ahead if leap in self._visited else leap
            esnr_db(ahead)

    def _peak(self, receiver: int) -> Peak:
        offset = self._peaks[receiver]
        if offset in (self._lowest, self._highest):
            return Peak(offset, self._esnr_db(receiver, offset), offset)
        return refined_peak(partial(self._esnr_db, receiver), offset)

    def _result(self, receiver: int, peaks: Sequence[Peak], offsets: Sequence[float]) -> BestPower:
        linear = self._names.index(LINEAR)
        peak = peaks[receiver]
        measured = self._measured(receiver, peak.nearest_db)
        return BestPower(
            name=self._names[receiver],
            launch_power_dbm=self._power_dbm(peak.offset_db),
            esnr_db=peak.esnr_db,
            esnr_ci95_db=measured.ci95_db,
            gain_db=peak.esnr_db - peaks[linear].esnr_db,
            gain_ci95_db=measured.penalty_ci95_db(self._measured(linear, peaks[linear].nearest_db)),
            curve_db=tuple(self._esnr_db(receiver, offset) for offset in offsets),
            is_peak=self._lowest < self._peaks[receiver] < self._highest,
        )

    def _power_dbm(self, offset_db: float) -> float:
        return round(self.origin.signal.launch_power_dbm + offset_db, 6)

    def _esnr_db(self, receiver: int, offset: float) -> float:
        return self._measured(receiver, offset).esnr_db

    def _measured(self, receiver: int, offset: float) -> Measurement:
        self._visited.add(offset)
        batches = (self._batch(float(offset), number)[receiver] for number in range(len(self.batch_symbols)))
        return reduce(Measurement.followed_by, batches)

    def _uncached_batch(self, offset: float, number: int) -> list[Measurement]:
        """Measure every receiver. Its gain factor or equalizer comes from other symbols at this power."""
        model = self._baselines.model
        capture = self._simulated(offset, number + 1, self.batch_symbols[number])
        tuning = self._tuning(offset)
        meter = Meter.of(model.config, capture)
        self._symbols[number] = meter.inner(capture.tx).size // 2

        def outputs(data: Capture) -> list[ComplexArray]:
            return [run_chain(model.chain, data), *(run_fixed(design, data).out for design in self._designs)]

        results = [measured for _, measured in self._baselines.measurements(capture, tuning)]
        for out, tuning_out in zip(outputs(capture), outputs(tuning), strict=True):
            results.append(meter.measure(out * meter.gain(tuning_out, tuning.tx), capture.tx))
        return results

    def _simulated(self, offset: float, number: int, symbols: float) -> Capture:
        link: Config = with_keys(self.origin, {"signal.launch_power_dbm": self._power_dbm(offset)})
        return fresh_blocks(self._baselines.model.held_out, link, _FIRST_BATCH + number, symbols)
