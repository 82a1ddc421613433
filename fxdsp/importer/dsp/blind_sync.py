"""Synchronization without the sent symbols: decisions stand in for them, and are aligned like any others.

The steps are those of a blind receiver: the carrier frequency offset (CFO) from the spectrum's edges, the
dispersion from the signal's kurtosis, the clock from its tone, and then a blind equalizer and a slicer.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.capture.meter import Meter, edge_symbols
from fxdsp.chain.blind import Contrast, blind_cost, by_any_contrast, decisions_by
from fxdsp.chain.link_search import scan_dispersion
from fxdsp.config.schema import Config
from fxdsp.importer.dsp.cfo_estimation import blind_cfo
from fxdsp.importer.dsp.frame_sync import FrameSync
from fxdsp.importer.dsp.front_end import FrontEnd
from fxdsp.importer.dsp.timing_recovery import blind_clock_offset
from fxdsp.importer.patterns import Pattern, Sent
from fxdsp.support.arrays import ComplexArray

_DISPERSION_SAMPLES = 2**15
_CLOCK_SAMPLES = 2**20


def synchronize_blind(stated: FrontEnd, config: Config) -> FrameSync:
    """Decide on channels that are XI, XQ, YI and YQ in this order. Both Q may be inverted."""
    return by_any_contrast(config, partial(_synchronize_by, stated, config))


def _synchronize_by(stated: FrontEnd, config: Config, contrast: Contrast) -> FrameSync:
    signal = config.signal
    stated_beta2_ps2 = config.link.total_beta2_ps2
    cfo_cycles = blind_cfo(_derotated_field(stated, 0.0), signal.rolloff)
    field = _derotated_field(stated, cfo_cycles)

    # Inverted Q channels conjugate the field, which changes the sign of its dispersion.
    cost = blind_cost(config, Meter(signal.rolloff, edge_symbols(config)), contrast)
    start = field[None, :, :_DISPERSION_SAMPLES]
    as_recorded = scan_dispersion(start, config, cost)
    as_conjugated = scan_dispersion(start.conj(), config, cost)
    conjugated = as_conjugated.cost < as_recorded.cost and config.spread_symbols(stated_beta2_ps2) > 1
    sign = -1 if conjugated else 1
    beta2_ps2 = sign * stated_beta2_ps2 * (as_conjugated if conjugated else as_recorded).factor

    step = stated.step * (1 + blind_clock_offset(field[:, :_CLOCK_SAMPLES], beta2_ps2, signal))
    field = _derotated_field(replace(stated, step=step), cfo_cycles)
    capture = Capture(field.conj() if conjugated else field, np.ones_like(field[:, ::2]))
    decisions = decisions_by(config, capture, contrast, with_cfo=True)
    front_end = replace(
        stated,
        step=step,
        cfo=sign * 4 * np.pi * cfo_cycles,  # from cycles a sample to radians a symbol
        centre=sign * stated.centre,
        dispersion=stated.dispersion * decisions.dispersion_factor,
    )
    sent = Sent(Pattern(decisions.symbols[0], reading="decided blind"), starts=(0, 0))
    return FrameSync(front_end, sent, conjugated=False, part=range(capture.symbols))


def _derotated_field(front_end: FrontEnd, cfo_cycles: float) -> ComplexArray:
    """Return the whole field at two samples a symbol, less a CFO in cycles a sample."""
    whole = range(int(front_end.recording.shape[1] / front_end.step / 2))
    return replace(front_end, cfo=4 * np.pi * cfo_cycles).captured_field(whole)
