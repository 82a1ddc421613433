"""Feedforward timing recovery: the sampling phase, and the offset between the two ends' clocks.

Data-aided, each segment of the recording gives a delay τ from its estimated response, and a straight line

    τ(n) = delay + drift · n

gives the sampling phase and the sampling clock offset. Blind, the clock offset comes from the clock tone: the
band's two edges beat at the symbol rate, as in Godard's timing detector.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from fxdsp.config.signal import Signal
from fxdsp.importer.dsp.cfo_estimation import without_cfo
from fxdsp.importer.dsp.frame_sync import NoAlignment
from fxdsp.importer.dsp.front_end import FrontEnd
from fxdsp.importer.dsp.response_estimation import Response, estimate_response
from fxdsp.importer.patterns import Sent
from fxdsp.link.fibre import angular_frequencies, dispersion
from fxdsp.support.arrays import ComplexArray

_MOST_SEGMENTS = 16
_LEAST_SEGMENTS = 6
_SHORTEST_SEGMENT_SYMBOLS = 512
_LONGEST_SEGMENT_SYMBOLS = 2048
_GROWTH = 8
_SIGNIFICANT_SIGMAS = 5.0
"""A drift within this many standard errors of zero is taken for none."""

_MOST_CLOCK_OFFSET_PPM = 500
_LEAST_CLOCK_TONE = 8.0
"""The tone's power over the median of the bins that are searched."""
_NOISE_BINS = 20
"""The search is wider by this many bins, so that a short recording has a median too."""
_EDGE_MARGIN = 0.003
"""Each band edge is this much wider than the roll-off, in cycles a symbol."""
_ZERO_PADDING = 8


class Timing(NamedTuple):
    """`wander` is the RMS of the segments' delays about the straight line, in symbols."""

    front_end: FrontEnd
    wander: float


def without_delay_and_cfo(front_end: FrontEnd, response: Response) -> FrontEnd:
    """Remove the residual delay and CFO that one response shows."""
    start = front_end.start + 2 * front_end.step * response.residual().delay
    return without_cfo(replace(front_end, start=start), response.residual_cfo())


def growing_parts(part: range, whole: range) -> list[range]:
    """Return ever longer parts about `part`, up to `whole`: an estimate of the drift holds only nearby."""
    parts = [part]
    reach = len(part) * _GROWTH // 2
    while parts[-1] != whole:
        parts.append(range(max(whole.start, part.start - reach), min(whole.stop, part.stop + reach)))
        reach *= _GROWTH
    return parts


def recover_timing(front_end: FrontEnd, sent: Sent, part: range, explained: float) -> Timing:
    """Fit the straight line over `part`, and correct the front end by it and by the mean residual CFO.

    A segment whose fit explains less than half the share `explained` lacks the pattern, and is left out.
    """
    centres = []
    delays = []
    cfos = []
    for segment in _segments(part):
        response = estimate_response(front_end.compensated_field(segment), sent, segment)
        if response.explained > explained / 2:
            centres.append(segment.start + len(segment) / 2)
            delays.append(response.residual().delay)
            cfos.append(response.residual_cfo())
    if len(centres) < _LEAST_SEGMENTS:
        return Timing(front_end, wander=0.0)
    (drift, delay), covariance = np.polyfit(centres, delays, 1, cov=True)
    if drift**2 <= _SIGNIFICANT_SIGMAS**2 * covariance[0, 0]:
        drift = 0.0
        delay = np.mean(delays)
    retimed = replace(
        front_end, start=front_end.start + 2 * front_end.step * delay, step=front_end.step * (1 + drift)
    )
    residual_cfo = front_end.cfo * drift + np.mean(cfos)  # a longer symbol holds more of the same offset
    wander = np.std(np.array(delays) - drift * np.array(centres))
    return Timing(without_cfo(retimed, residual_cfo), float(wander))


def _segments(part: range) -> list[range]:
    """Return segments of one length, spread evenly over `part`."""
    length = max(len(part) // _MOST_SEGMENTS, _SHORTEST_SEGMENT_SYMBOLS)
    length = min(length, _LONGEST_SEGMENT_SYMBOLS, len(part))
    count = min(_MOST_SEGMENTS, len(part) // length)
    firsts = np.linspace(part.start, part.stop - length, count).astype(int)
    return [range(first, first + length) for first in firsts]


def blind_clock_offset(field: ComplexArray, beta2_ps2: float, signal: Signal) -> float:
    """Return the share by which a symbol is longer than two samples, from the clock tone's frequency."""
    samples = field.shape[-1]
    omega = angular_frequencies(samples, 2 * signal.symbol_rate_thz)
    spectrum = scipy.fft.fft(field) * dispersion(-beta2_ps2, omega)
    cycles = scipy.fft.fftfreq(samples, 0.5)
    half_width = signal.rolloff / 2 + _EDGE_MARGIN
    upper_edge = scipy.fft.ifft(np.where(abs(cycles - 0.5) < half_width, spectrum, 0))
    lower_edge = scipy.fft.ifft(np.where(abs(cycles + 0.5) < half_width, spectrum, 0))
    # All four pairs of polarizations count, since PMD moves the tone between them. At one sample a symbol,
    # the tone aliases to its offset from the nominal symbol rate.
    beats = (upper_edge[:, None] * lower_edge.conj())[..., ::2].reshape(4, -1)
    size = _ZERO_PADDING * samples
    offsets = scipy.fft.fftfreq(size)
    searched = np.flatnonzero(abs(offsets) < 1e-6 * _MOST_CLOCK_OFFSET_PPM + _NOISE_BINS / samples)
    tone = sum(abs(scipy.fft.fft(beat, size)[searched]) ** 2 for beat in beats)
    if np.max(tone) < _LEAST_CLOCK_TONE * np.median(tone):
        raise NoAlignment(
            "The recording shows no symbol clock. Check the sample rate, signal.symbol_rate_gbaud, "
            "signal.rolloff and the dispersion in [link], with any that was compensated elsewhere. Or give "
            "the sent symbols with --symbols."
        )
    return float(-offsets[searched[np.argmax(tone)]])
