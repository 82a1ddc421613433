"""Following the timing and the frequency offset through a whole recording."""

from dataclasses import replace

import numpy as np

from fxdsp.importer.patterns import Sent
from fxdsp.importer.response import Response, measure
from fxdsp.importer.sampler import Sampler

_SEGMENTS, _LEAST_SEGMENTS = 16, 6
_SHORTEST, _LONGEST = 512, 2048
_GROWTH = 8
_SIGNIFICANT = 5.0


def retimed(sampler: Sampler, response: Response) -> Sampler:
    """Remove the delay and the offset that one response shows."""
    delay = response.delay_and_dispersion()[0]
    return retuned(replace(sampler, start=sampler.start + 2 * sampler.step * delay), response.offset)


def retuned(sampler: Sampler, offset: float) -> Sampler:
    """Remove more frequency offset. Through the dispersion, it had looked like a delay."""
    delay = sampler.dispersion * offset
    return replace(sampler, offset=sampler.offset + offset, start=sampler.start - 2 * sampler.step * delay)


def widening(part: range, whole: range) -> list[range]:
    """Return ever longer stretches about `part`, up to `whole`: a drift is known only nearby."""
    stretches, reach = [part], len(part) * _GROWTH // 2
    while stretches[-1] != whole:
        stretches.append(range(max(whole.start, part.start - reach), min(whole.stop, part.stop + reach)))
        reach *= _GROWTH
    return stretches


def followed(sampler: Sampler, sent: Sent, part: range, explained: float) -> tuple[Sampler, float]:
    """Fit a straight line to the delays of segments. Returns their scatter about it too, in symbols.

    A drift within the noise is none. Segments that fit less than half as well as `explained` are left out.
    """
    length = min(max(len(part) // _SEGMENTS, _SHORTEST), _LONGEST, len(part))
    firsts = np.linspace(part.start, part.stop - length, min(_SEGMENTS, len(part) // length)).astype(int)
    rows = []
    for first in firsts:
        segment = range(first, first + length)
        response = measure(sampler.equalizable(segment), sent, segment)
        if response.explained > explained / 2:
            rows.append((first + length / 2, response.delay_and_dispersion()[0], response.offset))
    if len(rows) < _LEAST_SEGMENTS:
        return sampler, 0.0
    centres, delays, offsets = np.array(rows).T
    (drift, delay), covariance = np.polyfit(centres, delays, 1, cov=True)
    if drift**2 <= _SIGNIFICANT**2 * covariance[0, 0]:
        drift, delay = 0.0, delays.mean()
    moved = replace(sampler, start=sampler.start + 2 * sampler.step * delay, step=sampler.step * (1 + drift))
    scatter = np.std(delays - drift * centres)
    return retuned(moved, sampler.offset * drift + offsets.mean()), float(scatter)
