"""Measuring a receiver's input offline, where no loop has to lock, to find out why the receiver fell short.

It takes the design's corrections and its chain in floating point, and then estimates everything from a whole
stretch of samples at once: by the pilots if there is a frame, and blind if not.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from fxdsp.capture.carrier import Decider, fourth_power_offset
from fxdsp.capture.interpolation import resample
from fxdsp.capture.meter import Meter
from fxdsp.capture.resampling import sampled
from fxdsp.chain.blind import blind_equalizer, blind_slice
from fxdsp.chain.equalizer import Regression, lagged
from fxdsp.chain.frame_timing import FrameFinder, differential_products, matched_filtered
from fxdsp.chain.pilot_equalizer import fitted_to_pilots
from fxdsp.chain.stream import SamplesInMemory, run_chain
from fxdsp.config.signal import Signal
from fxdsp.fixed.engine import run_fixed
from fxdsp.fixed.follow import float_chain
from fxdsp.fixed.trace import input_counts
from fxdsp.importer.dsp.cfo_estimation import blind_cfo
from fxdsp.importer.dsp.frame_sync import NoAlignment
from fxdsp.importer.dsp.timing_recovery import blind_clock_offset
from fxdsp.live import formats, latencies
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import ComplexArray, IntArray, rms, to_components, to_field

EXAMINED_SYMBOLS = 2**17
LEAST_EXAMINED_SYMBOLS = 2**13
_EQUALIZED_SYMBOLS = 2**15
_GLIMPSED_PILOTS = 160
_GLIMPSED_SYMBOLS = 2**12
_CLEARLY_LESS = 0.6
_MOST_CFO = 0.45
"""Of the symbol rate."""
_SMALL_SIGNAL = 1e-2
_IMAGE_TAPS = 5
_EXTRA_TAPS = 4
_BLIND_WINDOW = 32
_BLIND_ROUNDS = 3
_FOURTH_POWER_GROUP = 16
_MOST_WALK_LAGS = 32
_LEAST_COHERENCE = 0.3
_OWN_PHASE_SHARE = 0.75
"""Of the noise on both polarizations of a pilot, what is left once its own phase is taken off."""


class Demodulated(NamedTuple):
    """The powers are against that of the symbols."""

    linewidth_khz: float
    """Of each of two equal lasers."""
    laser_noise: float
    """What those leave behind the receiver's carrier recovery, with the equalizer-enhanced phase noise."""
    image_noise: float
    rotation_noise: float
    """What a filter that stands still loses to the polarization's rotation."""
    rotation_krad_s: float
    other_noise: float


@dataclass(frozen=True)
class Examination:
    """`dc_share` is against the signal's RMS. `clock_ppm` is None if neither pilots nor a clock tone show."""

    level_db: float
    clipped_share: float
    dc_share: float
    offset_ghz: float
    rounding_noise: float
    kerr_share: float
    """How much of the chain's output its Kerr steps make."""
    clock_ppm: float | None = None
    demodulated: Demodulated | None = None


class _Timed(NamedTuple):
    """Symbol 0 lies at the sample `start`, and half a symbol lasts `step` samples."""

    start: float
    step: float
    first_place: int


class _Errors(NamedTuple):
    """The symbols and their errors where those are known, (2, n), in the carrier's phase."""

    symbols: ComplexArray
    errors: ComplexArray
    places: IntArray
    walk: float
    """The variance that the lasers add to the phase in one symbol."""
    noise_share: float
    """What the errors show of the noise."""
    cfo: float


def examined(design: LiveDesign, field: ComplexArray) -> Examination:
    """`field`, (2, n), is as `input_counts` takes it."""
    counts = input_counts(design.chain, field)
    dc = counts.values.mean(1, keepdims=True)
    corrected = to_field(_corrected(design, counts.values - dc))
    level = max(rms(corrected), 1e-3)
    wanted_level = _agc_level(design)
    corrected *= wanted_level / level * design.chain.input.lsb / design.chain.input_scale
    cfo = 2 * blind_cfo(_doubled(design, corrected), design.rolloff, _MOST_CFO)

    centred = _without_cfo(design, corrected, cfo)[:, : 2 * _EQUALIZED_SYMBOLS]
    chain_output = _through_chain(design, centred)
    found = Examination(
        level_db=20 * math.log10(level / wanted_level),
        clipped_share=float(np.mean(counts.saturated)) if counts.saturated is not None else 0.0,
        dc_share=rms(dc) / max(rms(counts.values - dc), 1e-3),
        offset_ghz=cfo * design.symbol_rate_gbaud,
        rounding_noise=_difference(design, _through_fixed_chain(design, centred), chain_output),
        kerr_share=_difference(design, _through_chain(design, centred, _SMALL_SIGNAL), chain_output),
    )
    # The first round's residual frequency offset makes the second one's filters fit.
    for _ in range(2):
        found, cfo = _with_symbols(design, found, corrected, cfo)
    return found


def _corrected(design: LiveDesign, channels: np.ndarray) -> np.ndarray:
    shape = design.corrections
    settings = design.settings.corrections
    if not (shape and settings):
        return channels
    taps = np.reshape(settings.iq_taps, (4, -1)) / 2**formats.IQ_TAP_FRACTION_BITS
    corrected = np.zeros_like(channels)
    for output in range(4):
        for tap, (channel, age) in zip(taps[output], shape.sources(output), strict=True):
            corrected[output] += tap * np.roll(channels[channel], age)
    return corrected


def _agc_level(design: LiveDesign) -> float:
    """Return the RMS, in input counts, at which the AGC holds a complex sample."""
    settings = design.settings
    samples = design.lanes * (settings.agc_last_beat + 1 - latencies.AGC_SETTLING)
    one = 2 ** (formats.AGC_ERROR_FRACTION_BITS + formats.AGC_SCALE_SHIFT)
    top_bits_power = 2 * one / (4 * samples * settings.agc_scale)
    return math.sqrt(top_bits_power) * 2.0 ** (design.chain.input.bits - design.agc_sample_bits)


def _without_cfo(design: LiveDesign, field: ComplexArray, cfo: float) -> ComplexArray:
    """`cfo` is in cycles a symbol."""
    return field * np.exp(-2j * np.pi * cfo / design.chain.samples_per_symbol * np.arange(field.shape[1]))


def _through_chain(design: LiveDesign, field: ComplexArray, scale: float = 1.0) -> ComplexArray:
    samples = SamplesInMemory(scale * field[None], False, design.chain.oversampling)
    return np.asarray(run_chain(float_chain(design.chain), samples)[0] / scale)


def _through_fixed_chain(design: LiveDesign, field: ComplexArray) -> ComplexArray:
    chain = design.chain.model_copy(update={"input_filter": ()})
    return np.asarray(run_fixed(chain, SamplesInMemory(field[None], False, chain.oversampling)).out[0])


def _difference(design: LiveDesign, first: ComplexArray, second: ComplexArray) -> float:
    """Return its relative power behind the matched filter, without a common factor."""
    meter = Meter(design.rolloff, 0, 0, design.chain.oversampling)
    one, other = meter.detect(first), meter.detect(second)
    energies = np.vdot(one, one).real * np.vdot(other, other).real
    return float(1 - abs(np.vdot(one, other)) ** 2 / energies) if energies else 0.0


def _doubled(design: LiveDesign, field: ComplexArray) -> ComplexArray:
    """Return it at two samples a symbol."""
    samples, symbols = design.chain.oversampling.as_integer_ratio()
    periods = field.shape[1] // samples
    return sampled(scipy.fft.fft(field[:, : periods * samples]), 2 * periods * symbols)


def _with_symbols(
    design: LiveDesign, found: Examination, corrected: ComplexArray, cfo: float
) -> tuple[Examination, float]:
    """Add what needs the symbols' clock, and return a better frequency offset too."""
    signal = _doubled(design, _through_chain(design, _without_cfo(design, corrected, cfo)))
    image = _doubled(
        design, _through_chain(design, _without_cfo(design, corrected.conj(), cfo), _SMALL_SIGNAL)
    )
    timed = _timed_by_pilots(design, signal) if design.pilots else _timed_blind(design, signal)
    if timed is None or not rms(signal):
        return found, cfo
    count = min(
        int((signal.shape[1] - timed.start) / timed.step / 2), _EQUALIZED_SYMBOLS + 2 * design.edge_symbols
    )
    meter = Meter(design.rolloff, min(design.edge_symbols, count // 4))

    def rows(field: ComplexArray, taps: int) -> ComplexArray:
        retimed = to_field(resample(to_components(field), np.full(4, timed.start), timed.step, 2 * count))
        return lagged(retimed[None] / rms(signal), meter, taps)

    signal_rows = rows(signal, design.equalizer_taps + _EXTRA_TAPS)
    image_rows = rows(image, _IMAGE_TAPS)

    def looked_at(part: slice) -> tuple[Demodulated, float]:
        if design.pilots:
            errors = _pilots_errors(design, signal_rows[..., part], timed.first_place + meter.edge)
        else:
            errors = _decisions_errors(design, signal_rows[..., part])
        at_errors = (found_rows[0][:, errors.places] for found_rows in (signal_rows, image_rows))
        return _demodulated(design, errors, *at_errors), errors.cfo

    demodulated, residual_cfo = looked_at(slice(None))
    # A polarization that rotates fast defeats a filter that stands still, but not in a glimpse.
    glimpsed, _ = looked_at(
        slice(_GLIMPSED_PILOTS * design.pilots.spacing if design.pilots else _GLIMPSED_SYMBOLS)
    )
    if glimpsed.other_noise < _CLEARLY_LESS * demodulated.other_noise:
        rotation_noise = demodulated.rotation_noise + demodulated.other_noise - glimpsed.other_noise
        demodulated = glimpsed._replace(rotation_noise=rotation_noise)
    cfo += residual_cfo / math.tau
    offset_ghz = cfo * design.symbol_rate_gbaud
    return replace(
        found, offset_ghz=offset_ghz, clock_ppm=1e6 * (timed.step - 1), demodulated=demodulated
    ), cfo


def _timed_by_pilots(design: LiveDesign, signal: ComplexArray) -> _Timed | None:
    finder = FrameFinder(design.required_pilots.whole_frame)
    matched = matched_filtered(signal, design.rolloff)
    first_sample = max(matched.shape[1] // 2 - finder.segment_symbols, 0)
    peak = finder.peak(matched[:, first_sample:][:, : 2 * finder.segment_symbols])
    if peak.score < finder.threshold(1):
        return None
    timing = finder.followed(matched, first_sample, peak)
    first_place = math.ceil(timing.shift / 2)
    step = 1 / (1 - timing.drift)
    return _Timed((2 * first_place - timing.shift) * step, step, first_place)


def _timed_blind(design: LiveDesign, signal: ComplexArray) -> _Timed | None:
    pulse = Signal(symbol_rate_gbaud=design.symbol_rate_gbaud, rolloff=design.rolloff)
    try:
        return _Timed(0.0, 1 + blind_clock_offset(signal, 0.0, pulse), 0)
    except NoAlignment:
        return None


def _pilots_errors(design: LiveDesign, rows: ComplexArray, first_place: int) -> _Errors:
    """Each pilot gets its own phase, so that the lasers add nothing."""
    pilots = design.required_pilots
    count = rows.shape[-1]
    places = np.arange((pilots.offset - first_place) % pilots.spacing, count, pilots.spacing)
    known = np.zeros((2, count), complex)
    known[:, places] = pilots.whole_frame.repeated(first_place, count)[:, places]
    known /= design.point_unit * math.sqrt(design.symbol_power)

    centres = rows[0, rows.shape[1] // 4 :: rows.shape[1] // 2]
    steps = (differential_products(symbols, pilots.spacing) for symbols in (known, centres))
    cfo = float(np.angle(np.vdot(*steps))) / pilots.spacing
    at_pilots = rows[..., places]
    known = known[:, places]
    symbols = fitted_to_pilots(at_pilots, known[None], cfo * pilots.spacing, True).weights @ at_pilots[0]
    regression = Regression.on(at_pilots)
    for _ in range(_BLIND_ROUNDS):
        carrier = np.exp(1j * np.angle((symbols * known.conj()).sum(0)))
        symbols = regression.weights((known * carrier)[None]) @ at_pilots[0]
    symbols /= np.vdot(known * carrier, symbols).real / np.vdot(known, known).real
    walk = _walk(carrier[None]) / pilots.spacing
    noise_share = _OWN_PHASE_SHARE * (1 - rows.shape[1] / len(places))
    return _Errors(symbols, symbols - known * carrier, places, walk, noise_share, cfo)


def _decisions_errors(design: LiveDesign, rows: ComplexArray) -> _Errors:
    """The lasers show in the fourth powers, in which a phase counts four times."""
    points = design.constellation / math.sqrt(design.symbol_power)
    decider = Decider(points, np.full(len(points), 1 / len(points)))
    regression = Regression.on(rows)
    symbols = blind_equalizer(regression) @ rows
    cfo = fourth_power_offset(symbols)
    count = rows.shape[-1] // _FOURTH_POWER_GROUP * _FOURTH_POWER_GROUP
    fourth_powers = (symbols[0, :, :count] * np.exp(-1j * cfo * np.arange(count))) ** 4
    walk = _walk(fourth_powers.reshape(2, -1, _FOURTH_POWER_GROUP).mean(2)) / (16 * _FOURTH_POWER_GROUP)
    for _ in range(_BLIND_ROUNDS):
        sliced = blind_slice(symbols, decider, _BLIND_WINDOW, cfo)
        symbols = regression.weights(sliced.decisions * sliced.carrier) @ rows
    errors = (symbols - sliced.decisions * sliced.carrier)[0]
    return _Errors(symbols[0], errors, np.arange(rows.shape[-1]), walk, 1.0, cfo)


def _walk(phasors: ComplexArray) -> float:
    """Return the variance of a Wiener phase's step. Over k steps the coherence falls by exp(−k·that/2)."""
    lags = np.arange(1, _MOST_WALK_LAGS + 1)
    coherence = np.array([abs(np.mean(phasors[:, :-lag].conj() * phasors[:, lag:])) + 1e-300 for lag in lags])
    last = max(int(np.sum(np.minimum.accumulate(coherence) > _LEAST_COHERENCE * coherence[0])) - 1, 1)
    return max(2 * math.log(coherence[0] / coherence[last]) / last, 0.0)


def _demodulated(
    design: LiveDesign, found: _Errors, signal_rows: ComplexArray, image_rows: ComplexArray
) -> Demodulated:
    """The equalizer is fitted again beside the image, since the best one alone is a compromise with it."""
    time_rows = found.symbols * (found.places - found.places.mean()) / found.places.std()
    regression = Regression.on(np.vstack([signal_rows, image_rows, time_rows])[None])
    weights = regression.weights(found.errors[None])
    left = rms(found.errors - weights @ regression.rows[0]) ** 2
    by_chance = left / len(found.places)

    def explained(part: slice) -> float:
        rows = regression.rows[0, part]
        return max(rms(weights[:, part] @ rows) ** 2 - len(rows) * by_chance, 0) / found.noise_share

    rotation_noise = explained(slice(-2, None))
    symbols_a_second = 1e9 * design.symbol_rate_gbaud
    # The local oscillator has half of the walk q. Spread over N symbols, it adds a noise of about N·q/8.
    enhanced = found.walk * _spread_symbols(design) / 8
    blurred = found.walk * design.fine_neighbours / 6
    return Demodulated(
        linewidth_khz=1e-3 * found.walk * symbols_a_second / (4 * math.pi),
        laser_noise=enhanced + blurred,
        image_noise=explained(slice(len(signal_rows), -2)),
        rotation_noise=rotation_noise,
        rotation_krad_s=2e-3 * math.sqrt(rotation_noise) / found.places.std() * symbols_a_second,
        other_noise=max(left / found.noise_share - enhanced - (0 if design.pilots else blurred), left / 8),
    )


def _spread_symbols(design: LiveDesign) -> float:
    """Return the symbols over which the chain spreads a pulse evenly: √12 times their RMS."""
    meter = Meter(design.rolloff, 0, 0, design.chain.oversampling)
    impulse = np.zeros((2, 4 * design.chain.reach + 512), complex)
    impulse[0, impulse.shape[1] // 2] = 1 / design.chain.input_scale
    power = (abs(meter.detect(_through_chain(design, impulse, _SMALL_SIGNAL))) ** 2).sum(0)
    places = np.arange(len(power)) - np.average(np.arange(len(power)), weights=power)
    return math.sqrt(12 * np.average(places**2, weights=power))
