"""The import's check of its own result: a linear equalizer must recover both polarizations."""

import logging
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fxdsp.capture.meter import energy
from fxdsp.config.link import ps_per_nm
from fxdsp.config.schema import Config
from fxdsp.importer.patterns import Sent
from fxdsp.importer.response import TRACKER, least_squares, measure
from fxdsp.importer.sampler import Sampler
from fxdsp.support.arrays import ComplexArray, rms
from fxdsp.support.errors import FxdspError

_SYMBOLS = 2**14
_LAGS = 10
_UNSTEADY_DB = 1.5
_LEAST_DB, _POOR_DB, _UNEQUAL_DB = 4.0, 6.0, 3.0
"""An output that is half signal and half something else measures 3 dB."""
_DISPERSION_SHARE, _DISPERSION_SYMBOLS = 0.15, 0.5

log = logging.getLogger(__name__)


def equalized(sampler: Sampler, sent: Sent, part: range, fitted: slice, rolloff: float) -> ComplexArray:
    """Return estimates of these symbols, from a 2×2 filter at two samples a symbol fitted to some of them."""
    lags = min(_LAGS, sent.lags)
    field = sampler.equalizable(range(part.start - lags, part.stop + lags), rolloff)
    rows = sliding_window_view(field, 2 * len(part), axis=1)[..., ::2].reshape(-1, len(part))
    symbols, carrier = sent.symbols(part), measure(sampler.equalizable(part), sent, part).carrier
    targets = (symbols * carrier / rms(symbols)).astype(np.complex64)
    out = least_squares(rows[:, fitted], targets[:, fitted]) @ rows
    out = out * TRACKER.carrier(out, symbols).conj()
    overlap = (out * symbols.conj()).real[:, fitted].sum(1)
    return out * ((abs(symbols[:, fitted]) ** 2).sum(1) / overlap)[:, None]


def linear_esnr_db(sampler: Sampler, sent: Sent, part: range, rolloff: float) -> tuple[float, float]:
    """Return x's and y's eSNR, at whichever end of `part` it is lower, on symbols that were not fitted."""
    results = []
    for window in {part[:_SYMBOLS], part[-_SYMBOLS:]}:
        half = len(window) // 2
        estimates = equalized(sampler, sent, window, slice(half), rolloff)[:, half:]
        pairs = zip(estimates, sent.symbols(window[half:]), strict=True)
        results.append([10 * math.log10(energy(estimate) / energy(estimate - s)) for estimate, s in pairs])
    if (change := np.ptp(results, axis=0).max()) > _UNSTEADY_DB:
        log.warning(
            f"A linear equalizer does {change:.1f} dB worse at one end of the recording than at the other. "
            "A channel may have lost samples, or the signal changed. Cut the recording to its good part."
        )
    x, y = np.min(results, axis=0).tolist()
    return x, y


def check_esnr(esnr_db: tuple[float, float]) -> None:
    result = "A linear equalizer reaches {:.1f} dB on x and {:.1f} dB on y.".format(*esnr_db)
    unequal = abs(esnr_db[0] - esnr_db[1]) > _UNEQUAL_DB
    causes = (
        "partly wrong symbols for the weaker one, or a fault in its half of the transmitter or receiver"
        if unequal
        else "partly wrong symbols; a signal deep in noise or nonlinear distortion; or clipped channels"
    )
    if not min(esnr_db) >= _LEAST_DB:
        raise FxdspError(
            f"{result} Both need {_LEAST_DB:g} dB, so no capture was made. Likely causes: {causes}."
        )
    if unequal or min(esnr_db) < _POOR_DB:
        log.warning("%s Likely causes: %s.", result, causes)


def check_dispersion(beta2_ps2: float, config: Config) -> None:
    """Refuse a dispersion that is further from the stated one than a data sheet's error explains."""
    link = config.link
    spread = math.tau * config.signal.symbol_rate_thz**2
    allowed = max(_DISPERSION_SYMBOLS, config.model.lumped_taps / 4) / spread
    if abs(beta2_ps2 - link.total_beta2_ps2) <= _DISPERSION_SHARE * abs(link.total_beta2_ps2) + allowed:
        return
    found, stated = (ps_per_nm(value, link.wavelength_nm) for value in (beta2_ps2, link.total_beta2_ps2))
    spans = f", which is {link.spans * found / stated:z.1f} such spans" if stated else ""
    raise FxdspError(
        f"The recording has a dispersion of {found:z.0f} ps/nm{spans}, and the configuration "
        f"({link.summary}) has {stated:z.0f} ps/nm. Correct link.spans, the span length or the dispersion."
    )


def check_copy(sent: Sent, config: Config) -> None:
    if sent.copy_delay is not None and abs(sent.copy_delay) <= max(config.model.lumped_taps / 4, _LAGS):
        log.warning(
            f"y is a copy of x, only {abs(sent.copy_delay)} symbols apart. A filter that reaches so far can "
            "learn to make one from the other, and then fails on real traffic. Use a longer delay line."
        )
