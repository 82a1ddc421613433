"""A 2×2 equalizer and the carrier's phase, by least squares on the pilots and then on decisions.

`known`, (blocks, 2, n), has the pilots, and 0 for the payload. `rows`, (blocks, count, n), are the signals
whose weighted sum is to give the symbols.
"""

import math
from typing import NamedTuple

import numpy as np

from fxdsp.capture.carrier import Decider, averaged
from fxdsp.chain.equalizer import Regression
from fxdsp.support.arrays import ComplexArray, rms

_STEADY_PILOTS = 4
"""The lasers' phase counts as constant over so many, for the first estimate."""
_SMOOTHED_PILOTS = 3
_PILOT_ROUNDS = 5
_FINE_WINDOW = 64
_SAME_SCALE = 0.04


class PilotFit(NamedTuple):
    weights: ComplexArray
    cfo: float
    """In radians a symbol."""


class Sliced(NamedTuple):
    """The decisions with the pilots among them, the carrier's phasors, and the payload's slicer error."""

    decisions: ComplexArray
    carrier: ComplexArray
    slicer_mse: float
    pilot_mse: float


def fitted_to_pilots(rows: ComplexArray, known: ComplexArray, cfo: float, tracks_phase: bool) -> PilotFit:
    """Fit the weights and the phase in turn. The first weights need no phase, as in `first_weights`."""
    is_known = (known != 0).any(1)
    has_both = (known != 0).all(1)
    cfo_phasors = np.exp(1j * cfo * np.arange(known.shape[-1]))
    weights = _first_weights(rows, known * cfo_phasors, is_known)
    masks = [has_both] * 2 if (has_both == is_known).all() else list((known != 0).swapaxes(0, 1))
    regressions = [Regression.on(rows.swapaxes(0, 1)[None, :, mask]) for mask in masks]
    for _ in range(_PILOT_ROUNDS):
        wanted = known * cfo_phasors * pilot_carrier(weights @ rows / cfo_phasors, known, tracks_phase)
        weights = np.vstack(
            [regressions[p].weights(wanted[:, p][mask][None, None]) for p, mask in enumerate(masks)]
        )
    return PilotFit(weights, cfo)


def _first_weights(rows: ComplexArray, known: ComplexArray, is_known: np.ndarray) -> ComplexArray:
    """Each few pilots' correlations are one filter times their phase, so together they have rank one."""
    count = np.count_nonzero(is_known) // _STEADY_PILOTS * _STEADY_PILOTS
    at_pilots = rows.swapaxes(1, 2)[is_known][:count].reshape(-1, _STEADY_PILOTS, rows.shape[1])
    pilots = known.swapaxes(1, 2)[is_known][:count].reshape(-1, _STEADY_PILOTS, 2)
    correlations = (pilots.swapaxes(1, 2) @ at_pilots.conj()).reshape(len(pilots), -1)
    _, vectors = np.linalg.eigh(correlations.T @ correlations.conj())
    return np.asarray(vectors[:, -1].reshape(2, -1))


def pilot_carrier(symbols: ComplexArray, known: ComplexArray, tracks_phase: bool) -> ComplexArray:
    """Return one phasor for both polarizations, from the pilots in a triangular window or in a block."""
    spacing = known.size / np.count_nonzero(known)
    window = 2 * round(_SMOOTHED_PILOTS * max(spacing, _widest_gap(known)) / 2) if tracks_phase else 0
    products = (symbols * known.conj()).sum(1, keepdims=True)
    return np.exp(1j * np.angle(averaged(averaged(products, window), window)))


def _widest_gap(known: ComplexArray) -> int:
    return int(np.diff(np.flatnonzero((known[0] != 0).any(0)), prepend=0).max(initial=1))


def sliced_with_pilots(
    symbols: ComplexArray, known: ComplexArray, decider: Decider, cfo: float, tracks_phase: bool
) -> Sliced:
    """Recover the carrier from the pilots and then from decisions, so that it cannot slip, and decide."""
    is_pilot = known != 0
    cfo_phasors = np.exp(1j * cfo * np.arange(known.shape[-1]))
    carrier = cfo_phasors * pilot_carrier(symbols / cfo_phasors, known, tracks_phase)
    gains = (symbols / carrier * known.conj()).real.sum((0, 2)) / (abs(known) ** 2).sum((0, 2))
    symbols = symbols / np.maximum(gains, 1e-9)[:, None]

    def decided(derotated: ComplexArray) -> ComplexArray:
        return np.where(is_pilot, known, decider.nearest(derotated))

    window = _FINE_WINDOW if tracks_phase else 0
    for _ in range(2 if tracks_phase else 0):
        products = symbols / carrier * decided(symbols / carrier).conj()
        neighbours = averaged(products, window) - products / (window + 1)
        carrier = carrier * np.exp(1j * np.angle(neighbours))
    derotated = symbols / carrier
    decisions = decided(derotated)
    errors = abs(derotated - decisions) ** 2
    payload_errors = errors[~is_pilot] if not is_pilot.all() else errors
    return Sliced(decisions, carrier, float(payload_errors.mean()), float(errors[is_pilot].mean()))


def payload_scale(symbols: ComplexArray, known: ComplexArray, cfo: float, tracks_phase: bool) -> float:
    """Return the payload's RMS at the scale of the pilots, or 1 if it is that as far as can be told."""
    is_pilot = known != 0
    symbols = symbols * np.exp(-1j * cfo * np.arange(known.shape[-1]))
    pilots = (symbols / pilot_carrier(symbols, known, tracks_phase))[is_pilot]
    gain = np.vdot(known[is_pilot], pilots).real / np.vdot(known, known).real
    noise_power = rms(pilots - gain * known[is_pilot]) ** 2
    scale = math.sqrt(max(rms(symbols[~is_pilot]) ** 2 - noise_power, 1e-12)) / max(gain, 1e-9)
    uncertainty = 4 * math.sqrt(noise_power / np.vdot(known, known).real) / max(gain, 1e-9)
    return scale if abs(scale - 1) > _SAME_SCALE + uncertainty else 1.0
