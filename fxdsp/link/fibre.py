"""A span's loss, dispersion and Kerr effect, and the amplified spontaneous emission (ASE) of its amplifiers.

Lengths are in km, times in ps and powers in W. A Kerr point is where the split-step Fourier method (SSFM)
applies one step's nonlinear phase, (8/9)·γ·L_eff·(|x|² + |y|²), with L_eff = ∫ exp(−αz) dz over the step.

Fields are kept at `signal.launch_power_dbm`. The loss along a span and its power offset go into the weights
of its Kerr points, and into its amplifier's noise.

A backward Raman pump of on-off gain G decays from the span's end at the rate αₚ. Undepleted, it gives

    P(z) = exp(−αz + ln G · (exp(αₚz) − 1) / (exp(αₚL) − 1))

which takes the place of exp(−αz) in every integral.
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
_PUMP_DECAY_PER_KM = 0.25 * math.log(10) / 10
"""0.25 dB/km, which is usual at 1450 nm."""
_RAMAN_EMISSION_FACTOR = 1.13
"""n_sp = 1/(1 − exp(−hΔν/kT)), at a Stokes shift of 13 THz and room temperature."""
_GRID_POINTS = 2049
"""Along a span, for the integrals that have no closed form."""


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


def relative_power(span: Fibre, km: FloatArray) -> FloatArray:
    """Return P(z), the power at these distances into a span over that at its start."""
    return np.exp(_raman_nepers(span, km) - decay_per_km(span) * km)


def _raman_nepers(span: Fibre, km: FloatArray) -> FloatArray:
    """Return the logarithm of the Raman gain from the span's start up to these distances."""
    shares = np.expm1(_PUMP_DECAY_PER_KM * km) / math.expm1(_PUMP_DECAY_PER_KM * span.span_length_km)
    return span.raman_gain_db * math.log(10) / 10 * shares


def _grid_km(span: Fibre) -> FloatArray:
    return np.linspace(0, span.span_length_km, _GRID_POINTS)


def _running_integral(values: FloatArray, over: FloatArray) -> FloatArray:
    """Return the trapezoidal integral up to each point."""
    return np.append(0.0, np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(over)))


def effective_km(span: Fibre, km: FloatArray) -> FloatArray:
    """Return L_eff = ∫ P(z) dz from the span's start up to these distances."""
    if not span.raman_gain_db:
        return -np.expm1(-decay_per_km(span) * km) / decay_per_km(span)
    grid = _grid_km(span)
    return np.interp(km, grid, _running_integral(relative_power(span, grid), grid))


def depth_km(span: Fibre, share: float) -> float:
    """Return how far into a span this share of its Kerr phase has come about."""
    if not span.raman_gain_db:
        return -math.log1p(share * math.expm1(-decay_per_km(span) * span.span_length_km)) / decay_per_km(span)
    grid = _grid_km(span)
    reached = effective_km(span, grid)
    return float(np.interp(share * reached[-1], reached, grid))


def _rad_per_w(span: Fibre, edges: FloatArray) -> FloatArray:
    """Return (8/9)·γ·L_eff for the steps between `edges`, times the span's power offset."""
    lengths_km = np.diff(effective_km(span, edges))
    return MANAKOV_FACTOR * span.gamma_per_w_km * 10 ** (span.power_offset_db / 10) * lengths_km


def mod_log_points(span: Fibre, steps: int) -> KerrPoints:
    """Return modified-logarithmic steps (Zhang and Hayee), each with its Kerr point at its power centroid.

    Of N steps in a span of length L, step k starts at −ln(1 − (k/N)·(1 − exp(−KαL)))/(Kα). The centroid of a
    step of length h lies 1/α − h/(exp(αh) − 1) into it.
    """
    if span.raman_gain_db:
        return _raman_points(span, steps)
    alpha = decay_per_km(span)
    rate = _MOD_LOG_FACTOR * alpha
    edges = -np.log1p(np.arange(steps + 1) / steps * math.expm1(-rate * span.span_length_km)) / rate
    length = np.diff(edges)
    return KerrPoints(edges[:-1] + 1 / alpha - length / np.expm1(alpha * length), _rad_per_w(span, edges))


def _raman_points(span: Fibre, steps: int) -> KerrPoints:
    """Follow the same rule for any profile: each step has an equal share of ∫ P(z)ᴷ dz."""
    grid = _grid_km(span)
    power = relative_power(span, grid)
    reached = _running_integral(power**_MOD_LOG_FACTOR, grid)
    edges = np.interp(np.linspace(0, reached[-1], steps + 1), reached, grid)
    moments = np.diff(np.interp(edges, grid, _running_integral(grid * power, grid)))
    centroids = np.clip(moments / np.diff(effective_km(span, edges)), edges[:-1], edges[1:])
    return KerrPoints(centroids, _rad_per_w(span, edges))


def uniform_points(span: Fibre, steps: int) -> KerrPoints:
    """Return the paper's forward steps: equal, and asymmetric with the Kerr point first."""
    edges = np.linspace(0, span.span_length_km, steps + 1)
    return KerrPoints(edges[:-1], _rad_per_w(span, edges))


def backward_steps(link: Link, steps_per_span: int) -> BackwardSteps:
    """Return the dispersions and the Kerr weights that DBP has to undo."""
    at_points_ps2: list[float] = []
    rad_per_w: list[float] = []
    for span, start_ps2 in zip(link.fibres, link.accumulated_beta2_ps2, strict=False):
        points = mod_log_points(span, steps_per_span)
        at_points_ps2.extend(start_ps2 + span.beta2_ps2_per_km * points.position_km)
        rad_per_w.extend(points.rad_per_w)
    dispersions_ps2 = np.diff([0.0, *at_points_ps2, link.total_beta2_ps2])
    return BackwardSteps(dispersions_ps2[::-1], np.array(rad_per_w[::-1]))


def span_phase_rad(span: Fibre, signal: Signal) -> float:
    """Return a span's mean Kerr phase."""
    return float(mod_log_points(span, 1).rad_per_w[0]) * signal.power_w


def noise_w_per_hz(link: Link, span: Fibre) -> float:
    """Return the ASE density that a span adds in one polarization.

    Its EDFA adds G·F·hν/2, at gain G and noise figure F. Raman gain g(z) adds n_sp·hν·∫ g(z)/P(z) dz.
    """
    if not link.amplifier_noise:
        return 0.0
    photon_j = PLANCK_J_S * 1e12 * LIGHT_SPEED_NM_PER_PS / link.wavelength_nm
    gain_db = max(span.span_loss_db - span.raman_gain_db, 0) - span.power_offset_db
    photons = 10 ** ((gain_db + span.noise_figure_db) / 10) / 2
    if span.raman_gain_db:
        grid = _grid_km(span)
        emitted = _running_integral(1 / relative_power(span, grid), _raman_nepers(span, grid))[-1]
        photons += _RAMAN_EMISSION_FACTOR * float(emitted) * 10 ** (-span.power_offset_db / 10)
    return photons * photon_j


def angular_frequencies(samples: int, sample_rate_thz: float) -> FloatArray:
    """Return the FFT grid in rad/ps."""
    return 2 * np.pi * np.fft.fftfreq(samples, 1 / sample_rate_thz)


def dispersion(beta2_ps2: float, omega: FloatArray) -> ComplexArray:
    """Return exp(+jβ₂Lω²/2), given β₂·L. Its negative undoes that dispersion."""
    return np.exp(0.5j * beta2_ps2 * omega**2)
