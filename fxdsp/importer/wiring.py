"""Measuring the four channels against the sent symbols: their order, polarity, gain, skew and quadrature.

These faults are undone before the frequency offset is. Once that is removed, the mirror image that they cause
turns at twice the offset, and no static filter can cancel it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.fft

from fxdsp.importer.patterns import MOST_LAGS, Sent
from fxdsp.importer.response import OMEGA, Response, measure
from fxdsp.importer.sampler import Sampler, Wiring
from fxdsp.support.arrays import to_field
from fxdsp.support.errors import FxdspError

_PAIRINGS = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2))
_SKEWS = np.arange(-MOST_LAGS, MOST_LAGS, 1 / 32)
_LEAST_SHARE = 0.1
_LEAST_QUADRATURE = 0.6
_LARGEST_CHANGE = 0.3


def paired(sampler: Sampler, sent: Sent, part: range, names: Sequence[str]) -> Sampler:
    """Find which channels are the I and Q of one polarization, with Q's polarity and rough skew.

    Q's response is −j times I's, and the responses of x and y are orthogonal.
    """
    lanes = sampler.compensated(sampler.channels(sampler.widened(part)), part)
    response = measure(lanes, sent, part, np.conjugate)  # a real channel holds the mirror image too
    powers = response.powers().sum(1)
    if dead := [
        name for name, power in zip(names, powers, strict=True) if power < _LEAST_SHARE * powers.max()
    ]:
        raise FxdspError(
            f"There is little or none of the signal in {' and '.join(dead)}. Check the cables and the choice "
            "of channels. A receiver for one polarization is not enough: fxdsp needs I and Q of both."
        )
    unit = response.spectrum / np.sqrt(powers)[:, None, None]
    likeness = np.einsum("ijf,qjf->iqf", unit.conj(), unit) @ np.exp(
        1j * np.outer(OMEGA + sampler.offset, _SKEWS)
    )
    best = abs(likeness).argmax(-1)
    peaks = np.take_along_axis(likeness, best[..., None], -1)[..., 0]
    order = max(_PAIRINGS, key=lambda rows: abs(peaks[rows[0::2], rows[1::2]].imag).sum())
    pairs = (list(order[0::2]), list(order[1::2]))
    if abs(peaks[pairs].imag).min() < _LEAST_QUADRATURE:
        raise FxdspError(
            f"{', '.join(names)} are not the I and Q of two polarizations, in any order. Likely causes: a "
            "channel that is given twice; channels from different acquisitions; or a skew of over 8 symbols."
        )
    gains = np.column_stack([np.ones(2), -np.sign(peaks[pairs].imag)]).ravel()
    gains *= np.sqrt(powers / powers.mean())[list(order)]
    skews = np.outer(_SKEWS[best[pairs]], [-1, 1]).ravel() * sampler.step
    return replace(sampler, wiring=Wiring(order, gains, skews))


def refined(sampler: Sampler, sent: Sent, part: range, pmd_symbols: float) -> tuple[Sampler, Response]:
    """Correct the wiring and the dispersion by what is left of their faults. Returns the response it saw.

    To first order, a Q channel with relative gain 1 + g, quadrature error φ and delay τ adds
    (jφ − g)/2 times the conjugate field, and τ/2 times that conjugate's derivative.
    A delay between x and y of up to `pmd_symbols` is taken for PMD, and stays.
    """
    field = to_field(sampler.channels(sampler.widened(part)))
    spectrum = scipy.fft.fft(field.conj(), scipy.fft.next_fast_len(field.shape[1]))
    omega = (math.tau * scipy.fft.fftfreq(spectrum.shape[1], 0.5)).astype(np.float32)
    slope = scipy.fft.ifft(1j * omega * spectrum)[:, : field.shape[1]]
    lanes = sampler.compensated(np.vstack([field, field.conj(), slope, np.ones_like(field[0])]), part)
    response = measure(lanes[:2], sent, part, lambda _: lanes[2:])
    image, late, dc = (
        response.weights[:, :2].diagonal(),
        response.weights[:, 2:4].diagonal(),
        response.weights[:, 4],
    )
    gain, angle, skew = np.clip(
        [-2 * image.real, 2 * image.imag, 2 * late.real], -_LARGEST_CHANGE, _LARGEST_CHANGE
    )
    levels, delays = np.log(response.powers().sum(1)) / 2, response.lane_delays()
    apart = (delays - delays.mean()) * (np.ptp(delays) > pmd_symbols)
    wiring = sampler.wiring
    wiring = replace(
        wiring,
        gains=wiring.gains * np.exp(np.outer(gain, [-0.5, 0.5]) + (levels - levels.mean())[:, None]).ravel(),
        skews=wiring.skews + 2 * sampler.step * (np.outer(skew, [-0.5, 0.5]) + apart[:, None]).ravel(),
        quadrature=wiring.quadrature + angle,
        dc=wiring.dc + np.column_stack([dc.real, dc.imag]).ravel(),
    )
    dispersion = sampler.dispersion + response.delay_and_dispersion()[1]
    return replace(sampler, wiring=wiring, dispersion=dispersion), response


def conjugated(sampler: Sampler) -> Sampler:
    """Return the sampler that gives the conjugate field."""
    wiring, signs = sampler.wiring, np.array([1, -1, 1, -1])
    wiring = replace(wiring, gains=wiring.gains * signs, quadrature=-wiring.quadrature, dc=wiring.dc * signs)
    return replace(sampler, wiring=wiring, offset=-sampler.offset, dispersion=-sampler.dispersion)
