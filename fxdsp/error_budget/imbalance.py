"""I/Q imbalance and skew, which add a mirror image: the conjugate of the same polarization, filtered.

The transmitter's image is that of the sent symbols. The receiver's is that of the dispersed and rotated field
at its input, so the two are told apart by where they have this plain shape.
"""

import numpy as np
import scipy.fft

from fxdsp.capture.meter import energy
from fxdsp.error_budget.trace import Fit, Trace, best_filtered, by_chance, strongest_lines
from fxdsp.support.arrays import ComplexArray, IntArray

_RECEIVER_LAGS = np.arange(-6, 7)
_TRANSMITTER_LAGS = np.arange(-1, 2)


def derivative(spectra: ComplexArray, samples_per_symbol: int) -> ComplexArray:
    """Return the change a symbol of the field that has these spectra."""
    omega = 2 * np.pi * scipy.fft.fftfreq(spectra.shape[-1], 1 / samples_per_symbol)
    return scipy.fft.ifft(spectra * (1j * omega).astype(np.complex64))


def static_image(trace: Trace) -> Fit:
    """Fit an image at the input that does not turn, which is what the chain's I/Q filter can cancel."""
    return _filtered_image(trace, [trace.signal.conj()], _RECEIVER_LAGS)


def receiver_image(trace: Trace) -> Fit:
    """Fit the image at the input. If a frequency offset was removed, the image turns at twice that."""
    image = trace.signal.conj()
    fits = [static_image(trace)]
    for shape in (trace.signal, derivative(scipy.fft.fft(trace.signal), trace.samples_per_symbol)):
        for product in (trace.error * shape).sum(0):
            [line] = strongest_lines(product, 1)
            height = abs(np.vdot(np.exp(1j * line), product)) ** 2 / max(energy(product), 1e-30)
            if height > by_chance(1) and abs(line[-1] - line[0]) > 1:
                fits.append(
                    _filtered_image(trace, [image * np.exp(1j * line).astype(np.complex64)], _RECEIVER_LAGS)
                )
    return max(fits, key=lambda fit: trace.evidence(fit.waveform))


def transmitter_image(trace: Trace, slopes: ComplexArray) -> Fit:
    """Fit the image at the symbols. A skew adds that of their `slopes`, the derivative of their waveform."""
    return _filtered_image(trace, [trace.signal.conj(), slopes.conj()], _TRANSMITTER_LAGS)


def _filtered_image(trace: Trace, images: list[ComplexArray], lags: IntArray) -> Fit:
    sources = np.stack(images, axis=2)
    each = [best_filtered(trace.error[:, p, None], sources[:, p], lags, trace.valid) for p in range(2)]
    return Fit(
        np.concatenate(each, axis=1), parameters=2 * len(images) * len(lags) / trace.samples_per_symbol
    )
