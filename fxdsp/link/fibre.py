"""A span's loss, dispersion and Kerr effect, and the amplified spontaneous emission (ASE) of its EDFA.

Lengths are in km, times in ps and powers in W. A Kerr point is where the split-step Fourier method (SSFM)
applies one step's nonlinear phase, (8/9)·γ·L_eff·(|x|² + |y|²), with L_eff = ∫ exp(−αz) dz over the step.

Fields are kept at `signal.launch_power_dbm`. The loss along a span and its power offset go into the weights
of its Kerr points, and into its amplifier's noise.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fxdsp.config.link import LIGHT_SPEED_NM_PER_PS, Fibre, Link
from fxdsp.config.signal import Signal
from fxdsp.support.arrays import ComplexArray, FloatArray

MANAKOV_FACTOR = 8 / 9
"""What is left of γ when the Kerr effect is averaged over the Poincaré sphere, in the Manakov equation."""
PLANCK_J_S = 6.62607015e-34
_MOD_LOG_FACTOR = 0.4
"""The K of `mod_log_points`. With 1, every step would have the same Kerr phase; with 0, the same length."""


@dataclass(frozen=True, eq=False)
class KerrPoints:
    """Where in a span the Kerr phase is applied, and how much of it, in rad/W."""

    position_km: FloatArray
    rad_per_w: FloatArray


class BackwardSteps(NamedTuple):
    """Digital backpropagation (DBP), receiver first: n + 1 dispersions β₂·L, with n Kerr steps between."""

    beta2_ps2: FloatArray
    rad_per_w: FloatArray


def decay_per_km(span: Fibre) -> float:
    """The power attenuation in 1/km, with a floor that keeps the formulas finite on a lossless fibre."""
    return max(span.attenuation_db_per_km * math.log(10) / 10, 1e-7)


def _rad_per_w(span: Fibre, edges: FloatArray) -> FloatArray:
    """Return (8/9)·γ·L_eff for the steps between `edges`, times the span's power offset."""
    alpha = decay_per_km(span)
    effective_km = -np.exp(-alpha * edges[:-1]) * np.expm1(-alpha * np.diff(edges)) / alpha
    return MANAKOV_FACTOR * span.gamma_per_w_km * 10 ** (span.power_offset_db / 10) * effective_km


def mod_log_points(span: Fibre, steps: int) -> KerrPoints:
    """Return modified-logarithmic steps (Zhang and Hayee), each with its Kerr point at its power centroid.

    Of N steps in a span of length L, step k starts at −ln(1 − (k/N)·(1 − exp(−KαL)))/(Kα). The centroid of a
    step of length h lies 1/α − h/(exp(αh) − 1) into it.
    """
    alpha = decay_per_km(span)
    rate = _MOD_LOG_FACTOR * alpha
    edges = -np.log1p(np.arange(steps + 1) / steps * math.expm1(-rate * span.span_length_km)) / rate
    length = np.diff(edges)
    return KerrPoints(edges[:-1] + 1 / alpha - length / np.expm1(alpha * length), _rad_per_w(span, edges))


def uniform_points(span: Fibre, steps: int) -> KerrPoints:
    """Return the paper's forward steps: equal, and asymmetric with the Kerr point first."""
    edges = np.linspace(0, span.span_length_km, steps + 1)
    return KerrPoints(edges[:-1], _rad_per_w(span, edges))


def backward_steps(link: Link, steps_per_span: int) -> BackwardSteps:
    """Return the dispersions and the Kerr weights that DBP has to undo."""
    accumulated_ps2 = 0.0
    at_points_ps2: list[float] = []
    rad_per_w: list[float] = []
    for span in link.fibres:
        points = mod_log_points(span, steps_per_span)
        at_points_ps2.extend(accumulated_ps2 + span.beta2_ps2_per_km * points.position_km)
        rad_per_w.extend(points.rad_per_w)
        accumulated_ps2 += span.beta2_ps2
    return BackwardSteps(np.diff([0.0, *at_points_ps2, accumulated_ps2])[::-1], np.array(rad_per_w[::-1]))


def span_phase_rad(span: Fibre, signal: Signal) -> float:
    """Return a span's mean Kerr phase."""
    return float(mod_log_points(span, 1).rad_per_w[0]) * signal.power_w


def noise_w_per_hz(link: Link, span: Fibre) -> float:
    """Return the ASE density of a span's EDFA in one polarization, G·F·hν/2, at gain G and noise figure F."""
    if not link.amplifier_noise:
        return 0.0
    photon_j = PLANCK_J_S * 1e12 * LIGHT_SPEED_NM_PER_PS / link.wavelength_nm
    gain_db = span.span_loss_db - span.power_offset_db
    return 10 ** ((gain_db + span.noise_figure_db) / 10) * photon_j / 2


def angular_frequencies(samples: int, sample_rate_thz: float) -> FloatArray:
    """Return the FFT grid in rad/ps."""
    return 2 * np.pi * np.fft.fftfreq(samples, 1 / sample_rate_thz)


def dispersion(beta2_ps2: float, omega: FloatArray) -> ComplexArray:
    """Return exp(+jβ₂Lω²/2), given β₂·L. Its negative undoes that dispersion."""
    return np.exp(0.5j * beta2_ps2 * omega**2)
