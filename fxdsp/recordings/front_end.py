"""From a recording to a capture: remove DC and the frequency offset, resample, and align."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.config.schema import Config
from fxdsp.recordings import refine
from fxdsp.recordings.acquire import acquire, conjugate, linear_receiver, stretch_with_pattern
from fxdsp.recordings.layouts import find_received, find_sent
from fxdsp.recordings.resample import resample
from fxdsp.recordings.variables import read_variables
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, rms
from fxdsp.support.errors import FxdspError

_LEAST_SYMBOLS = 1024
_FIRST_HORIZON, _HORIZON_GROWTH = 2**16, 8


@dataclass(frozen=True)
class Findings:
    """What the import found. `first_sample` is where the capture's first symbol lies in the recording."""

    sample_rate_gsps: float
    frequency_offset_mhz: float
    first_sample: float
    clock_offset_ppm: float
    conjugated: tuple[bool, ...]
    swapped: bool
    looped: bool
    pattern_delay_symbols: int
    symbols: int
    channels: tuple[str, ...] = ()
    symbol_variables: tuple[str, ...] = ()


def import_recording(
    path: str | Path,
    config: Config,
    *,
    symbols: str | Path | None = None,
    sample_rate_gsps: float | None = None,
    channels: Sequence[str] = (),
    symbol_variables: Sequence[str] = (),
) -> tuple[Capture, Findings]:
    """Read a recording and the sent symbols, from the same file or from `symbols`, and align them.

    `channels` and `symbol_variables` name the arrays where that is not plain. `sample_rate_gsps` overrides
    the file's own.
    """
    with progress.task("Reading"):
        file = read_variables(Path(path))
        field, channels = find_received(file, channels)
        patterns, names = find_sent(
            read_variables(Path(symbols)) if symbols else file, symbol_variables, bool(symbols)
        )
    if sample_rate_gsps is None and file.sample_rate_hz:
        sample_rate_gsps = file.sample_rate_hz / 1e9
    if sample_rate_gsps is None:
        raise FxdspError(f"{path} does not state its sample rate. Give it with --sample-rate-gsps.")
    with progress.task("Aligning"):
        capture, findings = align(field, sample_rate_gsps, patterns, config)
    return capture, replace(findings, channels=tuple(channels), symbol_variables=tuple(names))


@dataclass
class _Clock:
    """Where the capture starts in the recording, its step there, and the offset in cycles a sample."""

    start: float
    step: float
    offset: float = 0.0

    def take(self, raw: ComplexArray, symbols: int) -> ComplexArray:
        needed = raw[:, : int(self.start + self.step * (2 * symbols + 100))]
        turned = needed * np.exp(-2j * np.pi * self.offset * np.arange(needed.shape[1]))
        return resample(turned, self.start, self.step, 2 * symbols)

    def symbols_in(self, raw: ComplexArray) -> int:
        return int((raw.shape[1] - self.start) / self.step / 2)


def align(
    raw: ComplexArray, rate_gsps: float, patterns: ComplexArray, config: Config
) -> tuple[Capture, Findings]:
    """Align a field, (2, n), with one pattern that both polarizations carry, or with two."""
    nominal = rate_gsps / (2 * config.signal.symbol_rate_gbaud)
    if not 0.5 <= nominal <= 32:
        raise FxdspError(
            f"{rate_gsps:g} GS/s at {config.signal.symbol_rate_gbaud:g} GBd is {2 * nominal:.3g} "
            "samples a symbol, and 1 to 64 are supported. Check both rates and their units."
        )
    clock = _Clock(0.0, nominal)
    _require_symbols(clock.symbols_in(raw))
    raw = raw - raw.mean(1, keepdims=True)
    raw /= rms(raw)
    found = acquire(clock.take(raw, clock.symbols_in(raw)), patterns / rms(patterns), config)
    raw, period = conjugate(raw, found.conjugated), patterns.shape[1]

    # Sample 0 moves to the first pattern's symbol grid. The second's follows to the nearest symbol.
    clock.start = found.starts[0] % 2 * nominal
    starts = [found.starts[0] // 2, found.starts[0] // 2 + round((found.starts[1] - found.starts[0]) / 2)]
    sources = (patterns[0], patterns[-1])

    def sent(first: int, stop: int) -> ComplexArray:
        return np.array(
            [p.take(np.arange(first, stop) - s, mode="wrap") for p, s in zip(sources, starts, strict=True)]
        )

    def stretch(symbols: int) -> tuple[int, int]:
        field = linear_receiver(clock.take(raw, symbols), config)
        firsts, stops = zip(
            *(stretch_with_pattern(field, p, s) for p, s in zip(sources, starts, strict=True)), strict=True
        )
        _require_symbols(min(stops) - max(firsts))
        return max(firsts), min(stops)

    # A drifting clock would smear a long correlation, so the horizon grows as the estimate improves.
    first, stop = stretch(clock.symbols_in(raw))
    for horizon in sorted(
        {min(_FIRST_HORIZON * _HORIZON_GROWTH**k, clock.symbols_in(raw)) for k in range(6)}
    ):
        for _ in range(2):
            end = min(stop, first + horizon)
            field, known = linear_receiver(clock.take(raw, end), config)[:, 2 * first :], sent(first, end)
            cycles = refine.frequency_offset(field, known)
            field *= np.exp(-1j * np.pi * cycles * np.arange(field.shape[1]))
            delay, drift = refine.timing(field, known)
            clock.offset += cycles / (2 * clock.step)
            clock.start += clock.step * (delay - 2 * first * drift)
            clock.step *= 1 + drift
        first, stop = stretch(clock.symbols_in(raw))

    powers = refine.coupling(field, known).sum(-1)
    swapped = bool(powers[0, 1] + powers[1, 0] > powers.trace())
    rx, tx = clock.take(raw, stop)[:, 2 * first :], sent(first, stop)
    delay_symbols = (starts[1] - starts[0] + period // 2) % period - period // 2
    if swapped and len(patterns) == 1:  # with one pattern, the labels x and y are ours to give
        tx, swapped, delay_symbols = tx[::-1], False, -delay_symbols
    findings = Findings(
        sample_rate_gsps=rate_gsps,
        frequency_offset_mhz=1000 * clock.offset * rate_gsps,
        first_sample=clock.start + 2 * first * clock.step,
        clock_offset_ppm=1e6 * (clock.step / nominal - 1),
        conjugated=found.conjugated,
        swapped=swapped,
        looped=(first - starts[0]) // period != (stop - 1 - starts[0]) // period,
        pattern_delay_symbols=delay_symbols,
        symbols=stop - first,
    )
    return Capture((rx[::-1] if swapped else rx).astype(np.complex64), np.ascontiguousarray(tx)), findings


def _require_symbols(count: int) -> None:
    if count < _LEAST_SYMBOLS:
        raise FxdspError(
            f"Only {max(count, 0)} symbols are usable, and {_LEAST_SYMBOLS} are needed. Record for longer."
        )
