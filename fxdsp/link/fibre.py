"""A span's loss, Kerr points and amplifier noise. Lengths are in km, times in ps, powers in W.

Fields are kept at launch power: the loss along a span goes into the weights of its Kerr points.
"""

import math
from dataclasses import dataclass

import numpy as np

from fxdsp.config.link import LIGHT_SPEED_NM_PER_PS, Link
from fxdsp.config.schema import Config
from fxdsp.support.arrays import ComplexArray, FloatArray

MANAKOV_FACTOR = 8 / 9
PLANCK_J_S = 6.62607015e-34
_MOD_LOG_FACTOR = 0.4


@dataclass(frozen=True, eq=False)
class KerrPoints:
    """Where in a span the Kerr phase is applied, and how much of it, in rad/W."""

    position_km: FloatArray
    rad_per_w: FloatArray


def _alpha(link: Link) -> float:
    """The power attenuation in 1/km, with a floor that keeps the formulas finite on a lossless fibre."""
    return max(link.attenuation_db_per_km * math.log(10) / 10, 1e-7)


def _rad_per_w(link: Link, edges: FloatArray) -> FloatArray:
    alpha = _alpha(link)
    effective_km = -np.exp(-alpha * edges[:-1]) * np.expm1(-alpha * np.diff(edges)) / alpha
    return MANAKOV_FACTOR * link.gamma_per_w_km * effective_km


def mod_log_points(link: Link, steps: int) -> KerrPoints:
    """Return modified-logarithmic steps (Zhang and Hayee), each with its Kerr point at its power centroid."""
    alpha = _alpha(link)
    rate = _MOD_LOG_FACTOR * alpha
    edges = -np.log1p(np.arange(steps + 1) / steps * math.expm1(-rate * link.span_length_km)) / rate
    length = np.diff(edges)
    return KerrPoints(edges[:-1] + 1 / alpha - length / np.expm1(alpha * length), _rad_per_w(link, edges))


def uniform_points(link: Link, steps: int) -> KerrPoints:
    """Return the paper's forward steps: equal, and asymmetric with the Kerr point first."""
    edges = np.linspace(0, link.span_length_km, steps + 1)
    return KerrPoints(edges[:-1], _rad_per_w(link, edges))


def backward_steps(link: Link, steps_per_span: int) -> tuple[FloatArray, FloatArray]:
    """Return backpropagation's n + 1 lengths and the n Kerr weights between them, receiver first."""
    points = mod_log_points(link, steps_per_span)
    positions = (np.arange(link.spans)[:, None] * link.span_length_km + points.position_km).ravel()
    lengths = np.diff(positions, prepend=0, append=link.length_km)
    return lengths[::-1], np.tile(points.rad_per_w, link.spans)[::-1]


def span_phase_rad(config: Config) -> float:
    """Return the mean Kerr phase of one span."""
    return float(mod_log_points(config.link, 1).rad_per_w[0]) * config.signal.power_w


def noise_w_per_hz(link: Link) -> float:
    """Return one amplifier's noise density in one polarization, G·F·hν/2."""
    photon_j = PLANCK_J_S * 1e12 * LIGHT_SPEED_NM_PER_PS / link.wavelength_nm
    return 10 ** ((link.span_loss_db + link.noise_figure_db) / 10) * photon_j / 2 * link.amplifier_noise


def angular_frequencies(samples: int, sample_rate_thz: float) -> FloatArray:
    """Return the FFT grid in rad/ps."""
    return 2 * np.pi * np.fft.fftfreq(samples, 1 / sample_rate_thz)


def dispersion(link: Link, omega: FloatArray, length_km: float) -> ComplexArray:
    """Return exp(+jβ₂ω²z/2). A negative length undoes dispersion."""
    return np.exp(0.5j * link.beta2_ps2_per_km * length_km * omega**2)
