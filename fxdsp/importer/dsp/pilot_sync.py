"""Synchronization from a frame's pilots alone: decisions stand in for the payload, and are aligned as usual.

The frame's differential correlation picks the channels' pairing, the dispersion and the clock. The pilots
then set an equalizer and the carrier's phase.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from fxdsp.capture.capture import Capture
from fxdsp.capture.frame import Frame
from fxdsp.chain.frame_timing import FrameFinder, Peak, matched_filtered
from fxdsp.chain.link_search import LinkFactors, dispersion_factors, scaled_link
from fxdsp.chain.pilot_aided import pilot_decisions
from fxdsp.config.schema import Config
from fxdsp.importer.dsp.cfo_estimation import blind_cfo
from fxdsp.importer.dsp.channel_order import PAIRINGS
from fxdsp.importer.dsp.frame_sync import FrameSync, NoAlignment
from fxdsp.importer.dsp.front_end import PIECE_SYMBOLS, ChannelErrors, FrontEnd, mirror_image
from fxdsp.importer.patterns import Pattern, Sent
from fxdsp.link.fibre import angular_frequencies, dispersion
from fxdsp.support.arrays import ComplexArray, to_field
from fxdsp.support.threads import pieces

_CFO_SYMBOLS = 2**15
_Y_POLARITIES = (1, -1)
_CLEAR_SCORE = 3.0
"""A peak so far above the threshold ends the search."""


class _Candidate(NamedTuple):
    front_end: FrontEnd
    finder: FrameFinder
    is_conjugated: bool
    """Whether the frame is."""
    peak: Peak


def synchronize_by_pilots(stated: FrontEnd, frame: Frame, config: Config) -> FrameSync:
    finder = FrameFinder(frame)
    whole = stated.symbols
    searched = whole[max(len(whole) - finder.segment_symbols, 0) // 2 :][: finder.segment_symbols]
    found = _search(stated, frame, config, searched)

    front_end = found.front_end
    rolloff = config.signal.rolloff
    fields = (
        front_end.compensated_field(whole[piece], rolloff) for piece in pieces(len(whole), PIECE_SYMBOLS)
    )
    matched = np.hstack([matched_filtered(field, rolloff) for field in fields])
    timing = found.finder.followed(matched, 2 * (searched.start - whole.start), found.peak)

    # The first whole symbol of the frame that the recording holds becomes symbol 0.
    first_place = math.ceil(timing.shift / 2)
    step = front_end.step / (1 - timing.drift)
    start = front_end.start + 2 * whole.start * front_end.step + (2 * first_place - timing.shift) * step
    front_end = replace(front_end, start=start, step=step, cfo=front_end.cfo / (1 - timing.drift))
    part = range(front_end.symbols.stop)

    channels = front_end.channels(part)
    known = found.finder.frame.repeated(first_place, len(part))
    factor = front_end.dispersion / stated.dispersion if stated.dispersion else 1.0
    samples, image = (
        front_end.derotated(signal, part) for signal in (to_field(channels), mirror_image(channels))
    )
    if factor < 0:  # backpropagation needs the link's own sign
        samples, image, known = samples.conj(), image.conj(), known.conj()
    link = scaled_link(config, LinkFactors(abs(factor), 1.0))
    decisions = pilot_decisions(link, Capture(samples, known), image[None])
    symbols = decisions.symbols[0].conj() if factor < 0 else decisions.symbols[0]
    front_end = replace(front_end, dispersion=front_end.dispersion * decisions.dispersion_factor)
    sent = Sent(Pattern(symbols, reading="decided with the pilots"), starts=(0, 0))
    # Only the decisions are taken over: the channels' order is estimated again from them.
    return FrameSync(replace(front_end, errors=ChannelErrors()), sent, found.is_conjugated, part)


def _search(stated: FrontEnd, frame: Frame, config: Config, searched: range) -> _Candidate:
    """Try each pairing of the channels, and both signs of YQ, of the dispersion and of the frame."""
    finders = [FrameFinder(frame), FrameFinder(Frame(frame.symbols.conj()))]
    factors = dispersion_factors(config)
    has_sign = config.spread_symbols(config.link.total_beta2_ps2) > 0.5
    trials = np.concatenate([factors, -factors]) if has_sign else factors
    threshold = finders[0].threshold(len(PAIRINGS) * len(_Y_POLARITIES) * len(finders) * len(trials))
    candidates = []
    for order in PAIRINGS:
        for polarity in _Y_POLARITIES:
            errors = ChannelErrors(order, gains=np.array([1.0, 1, 1, polarity]))
            front_end = _with_coarse_cfo(replace(stated, errors=errors), config)
            widened = front_end.widened(searched)
            spectrum = scipy.fft.fft(
                matched_filtered(front_end.captured_field(widened), config.signal.rolloff)
            )
            for factor in trials:
                trial = replace(front_end, dispersion=factor * stated.dispersion)
                matched = _compensated(spectrum, trial)[:, 2 * front_end.reach : -2 * front_end.reach]
                for is_conjugated, finder in zip((False, True), finders, strict=True):
                    candidates.append(_Candidate(trial, finder, is_conjugated, finder.peak(matched)))
        best = max(candidates, key=lambda candidate: candidate.peak.score)
        if best.peak.score > _CLEAR_SCORE * threshold:
            break
    if best.peak.score < threshold:
        raise NoAlignment(
            "The pilots were not found in the recording. Check them, the sample rate, "
            "signal.symbol_rate_gbaud and the dispersion in [link]. Leave them out to decide blind."
        )
    return best


def _with_coarse_cfo(front_end: FrontEnd, config: Config) -> FrontEnd:
    field = to_field(front_end.channels(front_end.symbols[:_CFO_SYMBOLS]))
    return replace(front_end, cfo=4 * np.pi * blind_cfo(field, config.signal.rolloff))


def _compensated(spectrum: ComplexArray, front_end: FrontEnd) -> ComplexArray:
    omega = angular_frequencies(spectrum.shape[-1], 2)
    return scipy.fft.ifft(spectrum * dispersion(-front_end.dispersion, omega))
