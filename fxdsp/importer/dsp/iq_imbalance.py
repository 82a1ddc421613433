"""Estimation of the receiver's I/Q imbalance, skew and DC, by a widely linear least-squares fit.

To first order, a Q channel with relative gain 1 + g, quadrature error φ and delay τ turns the field E into

    E + (jφ − g)/2 · E* + τ/2 · dE*/dt + dc

So E*, its derivative and a constant join the fit of the response, and their weights give g, φ, τ and dc.
Since the model is linear in the errors, the estimate is repeated on the corrected channels.

These errors are corrected before the carrier frequency offset is. Once that is removed, the mirror image E*
rotates at twice the offset, and no static filter can cancel it.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.fft

from fxdsp.importer.dsp.front_end import FrontEnd, mirror_image
from fxdsp.importer.dsp.response_estimation import Response, estimate_response
from fxdsp.importer.patterns import Sent
from fxdsp.support.arrays import ComplexArray, FloatArray, to_field

_LARGEST_UPDATE = 0.3
"""The limit on g, φ and τ in one round, to stay where the first-order model holds."""


def refine_imbalance(
    front_end: FrontEnd, sent: Sent, part: range, pmd_symbols: float
) -> tuple[FrontEnd, Response]:
    """Correct the channels and the dispersion by what is left of their errors. Returns the response too.

    The levels of x and y are made equal. A delay between them of up to `pmd_symbols` may be PMD, and stays.
    """
    channels = front_end.channels(front_end.widened(part))
    field = to_field(channels)
    image = mirror_image(channels)
    image_slope = _derivative(image) + 1j * front_end.centre * image
    signals = front_end.compensated(
        np.vstack([field, image, image_slope, front_end.constant(front_end.widened(part))]), part
    )
    response = estimate_response(signals[:2], sent, part, extra_regressors=lambda _: signals[2:])
    image_weights = response.extra_weights[:, :2].diagonal()
    derivative_weights = response.extra_weights[:, 2:4].diagonal()
    dc = response.extra_weights[:, 4]
    iq_gain, quadrature, iq_skew = np.clip(
        [-2 * image_weights.real, 2 * image_weights.imag, 2 * derivative_weights.real],
        -_LARGEST_UPDATE,
        _LARGEST_UPDATE,
    )

    log_levels = np.log(response.powers().sum(1)) / 2
    delays = response.receiver_delays(pmd_symbols)
    # A delay stays if the PMD explains it together with a skew of the transmitter that is only likely.
    is_skewed = np.ptp(response.receiver_delays(pmd_symbols / 2)) > pmd_symbols
    xy_skew = delays - delays.mean() if is_skewed else np.zeros(2)
    old = front_end.errors
    errors = replace(
        old,
        gains=old.gains * np.exp(_by_channel(log_levels - log_levels.mean(), iq_gain)),
        skews=old.skews + 2 * front_end.step * _by_channel(xy_skew, iq_skew),
        quadrature=old.quadrature + quadrature,
        dc=old.dc + np.column_stack([dc.real, dc.imag]).ravel(),
    )
    dispersion = front_end.dispersion + response.residual().dispersion
    return replace(front_end, errors=errors, dispersion=dispersion), response


def _derivative(field: ComplexArray) -> ComplexArray:
    """Return the change a symbol of a field at two samples a symbol."""
    spectrum = scipy.fft.fft(field, scipy.fft.next_fast_len(field.shape[1]))
    omega = (math.tau * scipy.fft.fftfreq(spectrum.shape[1], 0.5)).astype(np.float32)
    return scipy.fft.ifft(1j * omega * spectrum)[:, : field.shape[1]]


def _by_channel(common: FloatArray, q_minus_i: FloatArray) -> FloatArray:
    """Return values for XI, XQ, YI and YQ, from each polarization's mean and difference."""
    return (np.outer(q_minus_i, [-0.5, 0.5]) + common[:, None]).ravel()
