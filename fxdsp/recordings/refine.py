"""Fine alignment against known symbols: frequency offset, timing and clock drift.

`field` has been through `linear_receiver`, with symbol n of `sent` near sample 2n. Every measure adds the
powers of the four correlations between received and sent polarizations, so none depends on their rotation.
"""

import numpy as np
import scipy.fft

from fxdsp.support.arrays import ComplexArray, FloatArray

_COHERENT_SYMBOLS = 256
_LAGS = np.arange(-16, 17)
_SEGMENTS = 16
_SIGNIFICANT = 5.0


def frequency_offset(field: ComplexArray, sent: ComplexArray) -> float:
    """Return the offset in cycles a symbol."""
    size = scipy.fft.next_fast_len(4 * sent.shape[1])
    spectra = (scipy.fft.fft(u[: 2 * len(s) : 2] * s.conj(), size) for u in field for s in sent)
    return float(np.fft.fftfreq(size)[np.argmax(sum(abs(spectrum) ** 2 for spectrum in spectra))])


def coupling(field: ComplexArray, sent: ComplexArray, lag: int = 0) -> FloatArray:
    """Return the correlation powers, (received, sent, pieces), over pieces too short for phase noise."""
    count = sent.shape[1] // _COHERENT_SYMBOLS * _COHERENT_SYMBOLS
    received = field.take(2 * np.arange(count) + lag, axis=1, mode="clip").reshape(2, -1, _COHERENT_SYMBOLS)
    return (
        abs(np.einsum("ipn,jpn->ijp", received, sent[:, :count].reshape(2, -1, _COHERENT_SYMBOLS).conj()))
        ** 2
    )


def timing(field: ComplexArray, sent: ComplexArray) -> tuple[float, float]:
    """Return (a, b) such that symbol n lies at sample 2n + a + 2n·b. A drift within the noise is 0.

    PMD spreads the correlation power evenly about the true delay, so its centre is found from the phase of a
    slow Fourier component.
    """
    power = np.array([coupling(field, sent, lag).sum((0, 1)) for lag in _LAGS.tolist()])
    taper = np.where(abs(_LAGS) == _LAGS[-1], 0.5, 1)
    component = (taper * np.exp(2j * np.pi * _LAGS / 16)) @ power
    groups = np.array_split(np.arange(len(component)), min(_SEGMENTS, len(component)))
    delays = np.unwrap([np.angle(component[group].sum()) for group in groups]) * 16 / (2 * np.pi)
    if len(groups) >= 6:
        centres = [2 * _COHERENT_SYMBOLS * (group.mean() + 0.5) for group in groups]
        (slope, offset), covariance = np.polyfit(centres, delays, 1, cov=True)
        if slope**2 > _SIGNIFICANT**2 * covariance[0, 0]:
            return float(offset), float(slope)
    return float(np.angle(component.sum()) * 16 / (2 * np.pi)), 0.0
