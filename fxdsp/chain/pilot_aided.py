"""A coherent receiver that knows only the pilots, and whose decisions on the payload are trained on."""

from dataclasses import replace

import numpy as np
import scipy.fft

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import head, split
from fxdsp.capture.frame import Frame
from fxdsp.capture.meter import Meter
from fxdsp.chain.blind import Decisions, decider_for, require_modulation
from fxdsp.chain.equalizer import Regression, equalizer_taps, lagged, response
from fxdsp.chain.frame_timing import FrameFinder, differential_products, matched_filtered
from fxdsp.chain.link_search import backpropagated, dispersion_factors, estimate_link, scaled_link
from fxdsp.chain.pilot_equalizer import PilotFit, fitted_to_pilots, payload_scale, sliced_with_pilots
from fxdsp.config.schema import Config
from fxdsp.link.fibre import angular_frequencies, dispersion
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, rms
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import serial_libraries

MOST_WRONG_WITH_PILOTS = 0.35
"""The pilots hold the equalizer and the phase, so the share of wrong decisions may be larger than blind."""
_FITTING_SYMBOLS = 2**16
_SCANNING_SYMBOLS = 2**14
_LEAST_PILOTS = 96
_LEAST_TAPS = 25
_PILOTS_A_TAP = 24
_LEAST_PILOT_TAPS = 5
_DECISION_DIRECTED_ITERATIONS = 4
_LEAST_INDEPENDENCE = 0.05
_MOST_PILOT_NOISE = 0.5
"""Against the pilots' power."""
_SCORED_LAGS = range(-2, 3)


def known_symbols(config: Config, frame: Frame, capture: Capture) -> ComplexArray:
    """Find the frame in a capture at two samples a symbol, and return its symbols in the shape of `tx`.

    Blocks that go on where the one before ended are searched as one. Otherwise each must show the frame.
    """
    finder = FrameFinder(frame)
    factors = dispersion_factors(config)
    omega = angular_frequencies(capture.rx.shape[-1], 2 * config.signal.symbol_rate_thz)
    filtered = scipy.fft.fft(matched_filtered(capture.rx, config.signal.rolloff), len(omega))

    def compensated(factor: float, blocks: slice) -> ComplexArray:
        spectra = filtered[blocks] * dispersion(-factor * config.link.total_beta2_ps2, omega)
        return np.hstack(scipy.fft.ifft(spectra))[:, : 2 * _SCANNING_SYMBOLS]

    first_blocks = slice(max(_SCANNING_SYMBOLS // capture.symbols, 1))
    scores = [finder.peak(compensated(factor, first_blocks)).score for factor in factors]
    factor = factors[np.argmax(scores)]
    joined = finder.peak(compensated(factor, first_blocks))
    peaks = [finder.peak(compensated(factor, slice(block, block + 1))) for block in range(capture.blocks)]
    threshold = finder.threshold(len(factors))
    if all(peak.score > threshold for peak in peaks):
        return np.array([frame.repeated(round(peak.shift / 2), capture.symbols) for peak in peaks])
    if joined.score > threshold:
        return frame.laid_over(np.zeros(capture.tx.shape, complex), round(joined.shift / 2))
    raise FxdspError(
        "The frame's pilots are not in this capture. Check [frame], the symbol rate and [link]. Each block "
        f"needs about {finder.segment_symbols // 2:,} symbols, unless it goes on where the one before ended."
    )


def pilot_decisions(config: Config, capture: Capture, image: ComplexArray | None = None) -> Decisions:
    """`capture.tx` has the pilots, and 0 for the payload. It has two samples a symbol.

    A recording also has a frequency offset left, and the `image` of its I/Q errors to cancel.
    """
    config = config.at_rate(2)
    decider = decider_for(config)
    with progress.task("Deciding with the pilots"), serial_libraries():
        scale = rms(capture.rx)
        capture = replace(capture, rx=capture.rx / scale)
        fitting = head(split(capture, config).training, _FITTING_SYMBOLS)
        meter = Meter.of(config, fitting)
        known = meter.inner(fitting.tx)
        _require_pilots(known)
        lag = FrameFinder(Frame(known[0])).lag
        scanned = head(fitting, _SCANNING_SYMBOLS)
        factors = estimate_link(config, scanned.rx, lambda field: -_frame_score(field, scanned, meter, lag))
        link = scaled_link(config, factors)

        fields = [backpropagated(capture.rx, link)]
        if image is not None:
            fields.append(backpropagated(image / scale, scaled_link(config, factors._replace(kerr=0.0))))
        starts = [field[: fitting.blocks, :, : fitting.rx.shape[-1]] for field in fields]
        tracks_phase = meter.phase_window > 0

        def rows_of(taps: int) -> ComplexArray:
            return np.concatenate([lagged(field, meter, taps) for field in starts], 1)

        taps = max(equalizer_taps(config), _LEAST_TAPS)
        pilot_taps = int(np.count_nonzero(known)) // (2 * len(fields) * _PILOTS_A_TAP)
        rows = rows_of(min(max(pilot_taps, _LEAST_PILOT_TAPS) | 1, taps))
        cfos = _trial_cfos(meter.detect(starts[0]), known, lag) if image is not None else [0.0]
        fit, payload_rms = _best_fit(config, rows, known, cfos, tracks_phase)
        known = known / payload_rms

        symbols = fit.weights @ rows
        regression = Regression.on(rows_of(taps))
        for _ in range(_DECISION_DIRECTED_ITERATIONS):
            sliced = sliced_with_pilots(symbols, known, decider, fit.cfo, tracks_phase)
            weights = regression.weights(sliced.decisions * sliced.carrier)
            symbols = weights @ regression.rows
        sliced = sliced_with_pilots(symbols, known, decider, fit.cfo, tracks_phase)
        if not sliced.pilot_mse < _MOST_PILOT_NOISE * rms(known[known != 0]) ** 2:
            raise FxdspError("No equalizer recovers the pilots. Check [frame], the symbol rate and [link].")
        payload = (symbols / sliced.carrier)[known == 0]
        require_modulation(payload / rms(payload), decider, config)

        everywhere = _equalized(fields, weights, replace(meter, edge=0))
        whole = sliced_with_pilots(everywhere, capture.tx / payload_rms, decider, fit.cfo, tracks_phase)
    return Decisions(whole.decisions, decider.wrong_share(sliced.pilot_mse), fit.cfo, factors.dispersion)


def _require_pilots(known: ComplexArray) -> None:
    count = np.count_nonzero(known, (0, 2)).min()
    if count < _LEAST_PILOTS:
        raise FxdspError(
            f"A polarization has only {count} known symbols to train on, and {_LEAST_PILOTS} are needed. "
            "Record for longer, or check that the frame has pilots on both."
        )
    x, y = known.swapaxes(0, 1).reshape(2, -1)
    if abs(np.vdot(x, y)) ** 2 > (1 - _LEAST_INDEPENDENCE) * np.vdot(x, x).real * np.vdot(y, y).real:
        raise FxdspError(
            "The known symbols are the same on both polarizations, so they cannot tell the two apart. "
            "Leave out [frame] to decide blind."
        )


def _frame_score(field: ComplexArray, capture: Capture, meter: Meter, lag: int) -> float:
    """Return how well the pilots show, within a symbol to each side."""
    expected = differential_products(meter.inner(capture.tx), lag)
    detected = (meter.detect(np.roll(field, shift, -1)) for shift in _SCORED_LAGS)
    return float(sum(abs(np.vdot(expected, differential_products(part, lag))) ** 2 for part in detected))


def _trial_cfos(symbols: ComplexArray, known: ComplexArray, lag: int) -> list[float]:
    """The pilots show the offset only up to whole turns in the lag."""
    angle = np.angle(np.vdot(differential_products(known, lag), differential_products(symbols, lag)))
    return [float(angle + 2 * np.pi * turns) / lag for turns in ((0, -1, 1) if lag > 1 else (0,))]


def _best_fit(
    config: Config, rows: ComplexArray, known: ComplexArray, cfos: list[float], tracks_phase: bool
) -> tuple[PilotFit, float]:
    """Return the fit that brings the payload nearest to its constellation, and the payload's RMS."""
    decider = decider_for(config)
    trials = []
    for cfo in cfos:
        fit = fitted_to_pilots(rows, known, cfo, tracks_phase)
        symbols = fit.weights @ rows
        scale = payload_scale(symbols, known, cfo, tracks_phase)
        sliced = sliced_with_pilots(symbols, known / scale, decider, cfo, tracks_phase)
        trials.append((sliced.slicer_mse + sliced.pilot_mse, fit, scale))
    _, fit, scale = min(trials, key=lambda trial: trial[0])
    return fit, scale


def _equalized(fields: list[ComplexArray], weights: ComplexArray, meter: Meter) -> ComplexArray:
    """Apply the weights of `lagged` rows to whole fields."""
    spectrum = np.zeros_like(fields[0], complex)
    for field, filters in zip(fields, np.split(weights, len(fields), 1), strict=True):
        matrices = response(filters.reshape(2, 2, -1), field.shape[-1])
        spectrum += np.einsum("ijn,bjn->bin", matrices, scipy.fft.fft(field))
    return np.asarray(meter.detect(scipy.fft.ifft(spectrum)))
