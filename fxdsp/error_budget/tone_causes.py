"""Telling the tones at a receiver's input apart: a carrier leak, interleaving offsets, and any others.

M converters that take turns, each with its own offset, make tones at the multiples of 1/M of the sample rate.
"""

from dataclasses import dataclass

from fxdsp.error_budget.causes import Cause, Parts
from fxdsp.error_budget.tones import Tone, decibels, describe_tones, find_tones, fit_tones
from fxdsp.error_budget.trace import Fit, Trace

_WAYS = sorted({*range(2, 21), *(odd * 2**k for odd in (1, 3, 5) for k in range(2, 7)), 128, 256})
"""The numbers of interleaved converters that are tried."""
_FEW_WAYS = 8
_TOLERANCE_BINS = 0.3
_LEAST_SPACING = 20
"""Of a comb's lines, in tolerances. A denser comb would fit any tones."""
_LEAK_OVER_OFFSETS = 4.0
"""The offsets' mean is a tone at 0 Hz too. One this much stronger than their others is a leak."""


@dataclass(frozen=True)
class _Comb:
    """The frequencies k·`rate`/`ways` − `offset`, within a `tolerance`."""

    ways: int
    rate: float
    offset: float
    tolerance: float

    def line_of(self, tone: Tone) -> int | None:
        k = round((tone.cycles + self.offset) / self.rate * self.ways)
        return k if abs(self.cycles(k) - tone.cycles) < self.tolerance else None

    def cycles(self, k: int) -> float:
        return k * self.rate / self.ways - self.offset

    def support(self, tones: tuple[Tone, ...]) -> int:
        """Return how many tones it explains, if enough come in the pairs that a real channel gives."""
        lines = [k for k in map(self.line_of, tones) if k is not None]
        pairs = len({abs(k) for k in lines if k and -k in lines})
        is_sparse = self.rate / self.ways > _LEAST_SPACING * self.tolerance
        return len(lines) if is_sparse and pairs >= (1 if self.ways <= _FEW_WAYS else 2) else 0


def input_tones(trace: Trace, recorded_rate: float, gbaud: float, offset_cycles: float = 0.0) -> Parts:
    """Return the tones by cause.

    The samples were taken at `recorded_rate` samples a symbol, and then had the frequency offset removed.
    """
    found = find_tones(trace).tones
    tolerance = _TOLERANCE_BINS * trace.samples_per_symbol / int(trace.valid.sum())
    comb = max(
        (_Comb(ways, recorded_rate, offset_cycles, tolerance) for ways in _WAYS),
        key=lambda c: c.support(found),
    )
    offsets = [tone for tone in found if comb.line_of(tone) is not None] if comb.support(found) else []
    at_zero = [tone for tone in found if abs(tone.cycles) <= tolerance]
    strongest_offset = max((tone.power for tone in offsets if tone not in at_zero), default=0.0)
    leak = [
        tone for tone in at_zero if tone not in offsets or tone.power > _LEAK_OVER_OFFSETS * strongest_offset
    ]
    others = [tone for tone in found if tone not in at_zero and tone not in offsets]
    # Offsets that are too weak to stand out are fitted too, since their frequencies are known.
    lines = [comb.cycles(k) for k in range(-(comb.ways // 2), comb.ways // 2 + 1)] if offsets else []
    frequencies = {
        Cause.CARRIER_LEAK: [tone.cycles for tone in leak],
        Cause.TONES: [tone.cycles for tone in others],
        Cause.INTERLEAVING: [cycles for cycles in lines if abs(cycles) <= trace.samples_per_symbol / 2],
    }
    parts: Parts = []
    for cause, cycles in frequencies.items():
        if cycles:
            fitted = fit_tones(trace, cycles)
            trace = trace.without(fitted.waveform)
            detail = decibels(sum(tone.power for tone in fitted.tones))
            if cause is Cause.TONES:
                detail = describe_tones(fitted.tones, gbaud)
            elif cause is Cause.INTERLEAVING:
                detail = f"{comb.ways} a channel, {detail}"
            parts.append((cause, Fit(fitted.waveform, 2 * len(trace.error) * len(cycles), detail)))
    return parts
