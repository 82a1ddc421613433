"""A span's loss, Kerr points and amplifier noise. Lengths are in km, times in ps, powers in W.

Fields are kept at `signal.launch_power_dbm`. The loss along a span and its power offset go into the weights
of its Kerr points, and into its amplifier's noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from fxdsp.config.link import LIGHT_SPEED_NM_PER_PS, Fibre, Link
from fxdsp.config.signal import Signal
from fxdsp.support.arrays import ComplexArray, FloatArray

MANAKOV_FACTOR = 8 / 9
PLANCK_J_S = 6.62607015e-34
_MOD_LOG_FACTOR = 0.4


@dataclass(frozen=True, eq=False)
class KerrPoints:
    """Where in a span the Kerr phase is applied, and how much of it, in rad/W."""

    position_km: FloatArray
    rad_per_w: FloatArray


def decay_per_km(span: Fibre) -> float:
    """The power attenuation in 1/km, with a floor that keeps the formulas finite on a lossless fibre."""
    return max(span.attenuation_db_per_km * math.log(10) / 10, 1e-7)


def _rad_per_w(span: Fibre, edges: FloatArray) -> FloatArray:
    alpha = decay_per_km(span)
    effective_km = -np.exp(-alpha * edges[:-1]) * np.expm1(-alpha * np.diff(edges)) / alpha
    return MANAKOV_FACTOR * span.gamma_per_w_km * 10 ** (span.power_offset_db / 10) * effective_km


def mod_log_points(span: Fibre, steps: int) -> KerrPoints:
    """Return modified-logarithmic steps (Zhang and Hayee), each with its Kerr point at its power centroid."""
    alpha = decay_per_km(span)
    rate = _MOD_LOG_FACTOR * alpha
    edges = -np.log1p(np.arange(steps + 1) / steps * math.expm1(-rate * span.span_length_km)) / rate
    length = np.diff(edges)
    return KerrPoints(edges[:-1] + 1 / alpha - length / np.expm1(alpha * length), _rad_per_w(span, edges))


def uniform_points(span: Fibre, steps: int) -> KerrPoints:
    """Return the paper's forward steps: equal, and asymmetric with the Kerr point first."""
    edges = np.linspace(0, span.span_length_km, steps + 1)
    return KerrPoints(edges[:-1], _rad_per_w(span, edges))


def backward_steps(link: Link, steps_per_span: int) -> tuple[FloatArray, FloatArray]:
    """Return the n + 1 dispersions β₂·L to undo, and the n Kerr weights between them, receiver first."""
    start, places, weights = 0.0, list[float](), list[float]()
    for span in link.fibres:
        points = mod_log_points(span, steps_per_span)
        places.extend(start + span.beta2_ps2_per_km * points.position_km)
        weights.extend(points.rad_per_w)
        start += span.beta2_ps2
    return np.diff([0.0, *places, start])[::-1], np.array(weights[::-1])


def span_phase_rad(span: Fibre, signal: Signal) -> float:
    """Return a span's mean Kerr phase."""
    return float(mod_log_points(span, 1).rad_per_w[0]) * signal.power_w


def noise_w_per_hz(link: Link, span: Fibre) -> float:
    """Return the noise density of a span's amplifier in one polarization, G·F·hν/2."""
    photon_j = PLANCK_J_S * 1e12 * LIGHT_SPEED_NM_PER_PS / link.wavelength_nm
    gain_db = span.span_loss_db - span.power_offset_db
    return 10 ** ((gain_db + span.noise_figure_db) / 10) * photon_j / 2 * link.amplifier_noise


def angular_frequencies(samples: int, sample_rate_thz: float) -> FloatArray:
    """Return the FFT grid in rad/ps."""
    return 2 * np.pi * np.fft.fftfreq(samples, 1 / sample_rate_thz)


def dispersion(beta2_ps2: float, omega: FloatArray) -> ComplexArray:
    """Return exp(+jβ₂Lω²/2), given β₂·L. Its negative undoes that dispersion."""
    return np.exp(0.5j * beta2_ps2 * omega**2)
