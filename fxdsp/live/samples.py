"""From a capture to the samples that a receiver's converters would give.

A receiver for an imported recording undoes that recording's converters. So it takes their raw samples, and a
capture that the import has already corrected gets their errors back.
"""

import logging
import math
from collections.abc import Callable

import numpy as np
import scipy.fft

from fxdsp.capture.resampling import continued
from fxdsp.chain.stream import Samples, SamplesInMemory, blank_like, resampled_to
from fxdsp.live.design import LiveDesign
from fxdsp.live.engine import LiveEngine
from fxdsp.live.limits import Limits
from fxdsp.live.parts import Recording
from fxdsp.live.reception import received
from fxdsp.support.arrays import ComplexArray, rms, to_components, to_field
from fxdsp.support.threads import pieces

_PIECE_SAMPLES = 2**18
_MARGIN_SAMPLES = 2**12
_LEVEL_SAMPLES = 2**16
_TRIAL_SYMBOLS = 2**14

log = logging.getLogger(__name__)


def receiver_input(design: LiveDesign, capture: Samples) -> Samples:
    """Return the samples at the chain's rate, and at the scale that `input_counts` takes."""
    is_corrected = getattr(capture, "converters", None) is not None
    samples = resampled_to(capture, design.chain.oversampling)
    recording = design.corrections.recording if design.corrections else None
    if recording is None:
        return samples
    if is_corrected:
        return _converted(samples, lambda field: as_recorded(design, field))

    raw_scale = recording.scale * design.chain.input.lsb / design.chain.input_scale
    recorded_level = rms(np.array(recording.converters.gains)) / design.chain.input_scale
    start = np.asarray(samples.rx[:1, :, :_LEVEL_SAMPLES])
    level = max(rms(start - start.mean(-1, keepdims=True)), 1e-300)
    if abs(math.log(level / recorded_level)) <= abs(math.log(level * design.chain.input_scale)) + math.log(2):
        return _converted(samples, lambda field: field * raw_scale)
    return _raw_or_corrected(design, samples, raw_scale * recorded_level * design.chain.input_scale)


def as_recorded(design: LiveDesign, field: ComplexArray) -> ComplexArray:
    """Give a cyclic field, (2, n), the errors of the converters that the design undoes."""
    recording = design.corrections.recording if design.corrections else None
    if recording is None:
        return field
    return _with_errors(recording, field, design) * design.chain.input.lsb / design.chain.input_scale


def _with_errors(recording: Recording, field: ComplexArray, design: LiveDesign) -> ComplexArray:
    """Return input counts."""
    converters = recording.converters
    channels = to_components(field).astype(float)
    angles = np.radians(converters.quadrature_deg)[:, None]
    channels[1::2] = channels[1::2] * np.cos(angles) + channels[0::2] * np.sin(angles)

    count = channels.shape[1]
    skews = np.array(converters.skews_ps) * design.symbol_rate_gbaud * design.chain.samples_per_symbol / 1000
    delays = np.exp(-2j * np.pi * np.outer(skews, scipy.fft.rfftfreq(count)))
    delayed = scipy.fft.irfft(scipy.fft.rfft(channels) * delays, count)
    recorded = delayed * np.array(converters.gains)[:, None] + np.array(converters.dc)[:, None]
    return to_field(recorded[np.argsort(converters.order)]) * recording.scale


def _converted(samples: Samples, convert: Callable[[ComplexArray], ComplexArray]) -> Samples:
    """Convert piece by piece, each with a margin of its neighbours."""
    blocks, _, length = samples.rx.shape
    result = blank_like(samples, length, samples.oversampling, periodic=samples.periodic, name="converted")
    for block in range(blocks):
        for part in pieces(length, _PIECE_SAMPLES):
            span = (part.start - _MARGIN_SAMPLES, part.stop + _MARGIN_SAMPLES)
            [field] = continued(samples.rx, slice(block, block + 1), *span, periodic=samples.periodic)
            result.rx[block, :, part] = convert(field)[:, _MARGIN_SAMPLES:-_MARGIN_SAMPLES]
    return result


def _raw_or_corrected(design: LiveDesign, samples: Samples, raw_scale: float) -> Samples:
    """Samples at the model's scale that do not say which they are get a trial of both."""
    readings: dict[str, Callable[[ComplexArray], ComplexArray]] = {
        "raw": lambda field: field * raw_scale,
        "already corrected": lambda field: as_recorded(design, field),
    }
    length = math.ceil((Limits(design).search_symbols + _TRIAL_SYMBOLS) * samples.oversampling)
    start = SamplesInMemory(np.asarray(samples.rx[:1, :, :length]), False, samples.oversampling)

    def snr_db(reading: str) -> float:
        reception = received(design, _converted(start, readings[reading]), lambda: LiveEngine(design))
        return reception.pilot_snr_db or reception.snr_db or -math.inf

    best = max(readings, key=snr_db)
    log.info(
        "The samples have the model's scale, and not the recording's. They do best when taken as %s.", best
    )
    return _converted(samples, readings[best])
