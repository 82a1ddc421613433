"""The import's checks of its result. Above all, a linear equalizer must recover both polarizations.

That equalizer is a 2×2 MIMO filter at two samples a symbol, fitted by least squares behind CD compensation,
and followed by data-aided carrier phase recovery.
"""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from fxdsp.capture.capture import Capture
from fxdsp.capture.meter import edge_symbols, energy
from fxdsp.config.link import ps_per_nm
from fxdsp.config.schema import Config
from fxdsp.importer.dsp.front_end import FrontEnd
from fxdsp.importer.dsp.response_estimation import PHASE_ESTIMATOR, estimate_response, least_squares
from fxdsp.importer.patterns import Sent
from fxdsp.link.fibre import angular_frequencies, dispersion
from fxdsp.support.arrays import ComplexArray, rms
from fxdsp.support.errors import FxdspError

_WINDOW_SYMBOLS = 2**14
_EQUALIZER_REACH_SYMBOLS = 10
_LEAST_ESNR_DB = 4.0
"""An output that is half signal and half something else measures 3 dB."""
_POOR_ESNR_DB = 6.0
_MOST_XY_DIFFERENCE_DB = 3.0
_MOST_END_DIFFERENCE_DB = 1.5
_DATA_SHEET_CD_ERROR = 0.15
"""As a share of the stated dispersion."""
_HARMLESS_SPREAD_SYMBOLS = 0.5

log = logging.getLogger(__name__)


class LinearEsnr(NamedTuple):
    """The eSNR of each polarization behind the linear equalizer."""

    x_db: float
    y_db: float


def equalized(front_end: FrontEnd, sent: Sent, part: range, fitted: slice, rolloff: float) -> ComplexArray:
    """Return unbiased estimates of these symbols, from an equalizer that is fitted to some of them."""
    reach = min(_EQUALIZER_REACH_SYMBOLS, sent.lags)
    field = front_end.compensated_field(range(part.start - reach, part.stop + reach), rolloff)
    tap_inputs = sliding_window_view(field, 2 * len(part), axis=1)[..., ::2].reshape(-1, len(part))
    symbols = sent.symbols(part)
    carrier = estimate_response(front_end.compensated_field(part), sent, part).carrier
    targets = (symbols * carrier / rms(symbols)).astype(np.complex64)
    out = least_squares(tap_inputs[:, fitted], targets[:, fitted]) @ tap_inputs
    out = out * PHASE_ESTIMATOR.carrier(out, symbols).conj()
    overlap = (out * symbols.conj()).real[:, fitted].sum(1)
    gains = (abs(symbols[:, fitted]) ** 2).sum(1) / overlap
    return out * gains[:, None]


def linear_esnr(front_end: FrontEnd, sent: Sent, part: range, rolloff: float) -> LinearEsnr:
    """Return the eSNR at whichever end of `part` it is lower, on symbols that were not fitted."""
    by_end = []
    for window in {part[:_WINDOW_SYMBOLS], part[-_WINDOW_SYMBOLS:]}:
        half = len(window) // 2
        estimates = equalized(front_end, sent, window, slice(half), rolloff)[:, half:]
        by_end.append(list(map(_esnr_db, estimates, sent.symbols(window[half:]))))
    difference_db = np.ptp(by_end, axis=0).max()
    if difference_db > _MOST_END_DIFFERENCE_DB:
        log.warning(
            f"A linear equalizer does {difference_db:.1f} dB worse at one end of the recording than at the "
            "other. A channel may have lost samples, or the signal changed. Cut the recording to its good "
            "part."
        )
    return LinearEsnr(*np.min(by_end, axis=0).tolist())


def _esnr_db(estimates: ComplexArray, symbols: ComplexArray) -> float:
    return 10 * math.log10(energy(estimates) / energy(estimates - symbols))


def check_esnr(esnr: LinearEsnr) -> None:
    """Refuse a recording that the equalizer cannot recover, and warn about a poor one."""
    result = f"A linear equalizer reaches {esnr.x_db:.1f} dB on x and {esnr.y_db:.1f} dB on y."
    unequal = abs(esnr.x_db - esnr.y_db) > _MOST_XY_DIFFERENCE_DB
    causes = (
        "partly wrong symbols for the weaker one, or a fault in its half of the transmitter or receiver"
        if unequal
        else "partly wrong symbols; a signal deep in noise or nonlinear distortion; or clipped channels"
    )
    if not min(esnr) >= _LEAST_ESNR_DB:
        raise FxdspError(
            f"{result} Both need {_LEAST_ESNR_DB:g} dB, so no capture was made. Likely causes: {causes}."
        )
    if unequal or min(esnr) < _POOR_ESNR_DB:
        log.warning("%s Likely causes: %s.", result, causes)


def with_stated_dispersion(capture: Capture, beta2_ps2: float, config: Config) -> Capture:
    """Return a capture of this dispersion as it is, if a data sheet's error explains the difference.

    If all dispersion had been removed from the recording, the stated one is put back. Any other is refused.
    """
    link = config.link
    spread_symbols_per_ps2 = math.tau * config.signal.symbol_rate_thz**2
    harmless_ps2 = max(_HARMLESS_SPREAD_SYMBOLS, _lumped_reach_symbols(config)) / spread_symbols_per_ps2
    allowed_ps2 = _DATA_SHEET_CD_ERROR * abs(link.fibre_beta2_ps2) + harmless_ps2
    if abs(beta2_ps2 - link.total_beta2_ps2) <= allowed_ps2:
        return capture
    from fxdsp.link_estimation.fit import misplaced_dispersion
    from fxdsp.link_estimation.misplaced import ELSEWHERE

    misplaced = misplaced_dispersion(config, capture, beta2_ps2)
    if misplaced and (misplaced.at_transmitter or abs(beta2_ps2) > harmless_ps2):
        raise FxdspError(misplaced.advice)
    if misplaced:
        log.warning(
            "%s So the stated dispersion is put back, and a model of this capture is for samples that still "
            "have it. To keep them as they are, set link.postdispersion_ps_per_nm = %.0f.",
            misplaced.evidence,
            misplaced.corrected.postdispersion_ps_per_nm,
        )
        samples = capture.rx.shape[-1]
        size = scipy.fft.next_fast_len(samples + 2 * edge_symbols(config))
        spectrum = scipy.fft.fft(capture.rx, size)
        spectrum *= dispersion(
            link.total_beta2_ps2, angular_frequencies(size, 2 * config.signal.symbol_rate_thz)
        )
        return replace(capture, rx=scipy.fft.ifft(spectrum, overwrite_x=True)[..., :samples], converters=None)
    found = ps_per_nm(beta2_ps2, link.wavelength_nm)
    stated = ps_per_nm(link.total_beta2_ps2, link.wavelength_nm)
    is_plain = link.fibre_beta2_ps2 and link.fibre_beta2_ps2 == link.total_beta2_ps2
    spans = f", which is {link.spans * found / stated:z.1f} such spans" if is_plain else ""
    raise FxdspError(
        f"The recording has a dispersion of {found:z.0f} ps/nm{spans}, and the configuration "
        f"({link.summary}) has {stated:z.0f} ps/nm. If the link is another, correct link.spans, the span "
        f"length or the dispersion. {ELSEWHERE}. Its value is then {found - stated:z.0f} more than now."
    )


def check_copy(sent: Sent, config: Config) -> None:
    """Warn if the polarizations carry one pattern, with too short a delay to decorrelate them."""
    reach = max(_lumped_reach_symbols(config), _EQUALIZER_REACH_SYMBOLS)
    if sent.copy_delay is not None and abs(sent.copy_delay) <= reach:
        log.warning(
            f"y is a copy of x, only {abs(sent.copy_delay)} symbols apart. A filter that reaches so far can "
            "learn to make one from the other, and then fails on real traffic. Use a longer delay line."
        )


def _lumped_reach_symbols(config: Config) -> float:
    """Half of the lumped filter's taps lie to each side, at two a symbol."""
    return config.model.lumped_taps / 4
