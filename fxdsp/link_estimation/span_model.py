"""Backpropagation through one span, as a function of what is unknown about it.

A span takes the spectrum at the receiver to where the span lies, undoes its Kerr steps there, and returns
to the receiver. So without the Kerr effect it does nothing, and its parameters hardly affect another span's.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from fxdsp.config.link import Fibre
from fxdsp.config.signal import Signal
from fxdsp.link import fibre, pointwise
from fxdsp.support.arrays import ComplexArray, FloatArray

START, POWER, BETA2, RAMAN, DROOP = range(5)
DGD = slice(5, 8)
PDL = slice(8, 11)
PARAMETERS = 11
"""A span's parameters. With ω₀ the angular frequency at half the symbol rate, a change of 1 in any is large.

START  the dispersion from the span's start to the receiver, times ω₀²
POWER  the logarithm of its launch power over the stated one
BETA2  the logarithm of its β₂ over the stated one, which spreads its Kerr points
RAMAN  the logarithm of its Raman gain in decibels over the stated one, if it has any
DROOP  the nepers that the receiver's low-pass loses at ω₀
DGD    the PMD vector from the span to the receiver, times ω₀
PDL    the PDL vector likewise, in nepers of power
"""
_MOST_RAMAN_GAIN_DB = 50


def band_edge(signal: Signal) -> float:
    """Return ω₀ in rad/ps."""
    return math.pi * signal.symbol_rate_thz


@dataclass(frozen=True, eq=False)
class SpanModel:
    """Linear operators with a Kerr phase between each two, for spectra of unit power in each polarization."""

    operators: list[ComplexArray]
    rad_per_power: FloatArray

    @classmethod
    def of(
        cls, span: Fibre, parameters: FloatArray, signal: Signal, steps: int, coherency: ComplexArray
    ) -> "SpanModel":
        """`coherency`, (2, 2, n), is the channel's mean cross spectrum at the receiver."""
        omega = fibre.angular_frequencies(coherency.shape[-1], 2 * signal.symbol_rate_thz)
        edge = band_edge(signal)
        points = fibre.mod_log_points(replace(span, raman_gain_db=_raman_gain_db(span, parameters)), steps)
        beta2 = span.beta2_ps2_per_km * math.exp(parameters[BETA2])
        places = parameters[START] / edge**2 - beta2 * points.position_km[::-1]
        weights = -points.rad_per_w[::-1] * math.exp(parameters[POWER]) * signal.power_w / 2

        # The Jones matrix from the receiver to the span is exp((PDL − jω·DGD)·σ/2), to first order in PMD.
        exponent = parameters[PDL, None] / 2 - 1j * parameters[DGD, None] * omega / edge / 2
        there, back = _jones_and_inverse(exponent)
        gain = np.exp(parameters[DROOP] * np.minimum(abs(omega / edge), 1 + signal.rolloff) ** 2)
        power = np.einsum("ijn,jkn,ikn,n->", there, coherency, there.conj(), gain**2).real
        gain *= math.sqrt(np.trace(coherency).sum().real / power)
        # Each step's mean phase, 3 times its weight at unit power, is taken back.
        lines = [fibre.dispersion(-step, omega) for step in np.diff([0, *places, 0])]
        lines[1:] = [line * np.exp(-3j * weight) for line, weight in zip(lines[1:], weights, strict=True)]
        operators = [there * gain * lines[0], *lines[1:-1], back / gain * lines[-1]]
        flattened = [operator.reshape(-1, len(omega)) for operator in operators]
        return cls([np.ascontiguousarray(operator, np.complex64) for operator in flattened], weights)

    def __call__(self, spectrum: ComplexArray, tape: list[ComplexArray] | None = None) -> ComplexArray:
        """Return the new spectra, (blocks, 2, n). `tape` receives the field after each Kerr step."""
        spectrum = spectrum.copy()
        for operator, weight in zip(self.operators, self.rad_per_power, strict=False):
            pointwise.multiply(spectrum, operator)
            field = scipy.fft.ifft(spectrum, overwrite_x=True)
            pointwise.kerr(field, 1.0, float(weight))
            if tape is not None:
                tape.append(field)
            spectrum = scipy.fft.fft(field, overwrite_x=tape is None)
        pointwise.multiply(spectrum, self.operators[-1])
        return spectrum

    def adjoint(self, gradient: ComplexArray, tape: list[ComplexArray]) -> ComplexArray:
        """Take a gradient in the output to that in the input."""
        gradient = gradient.copy()
        pointwise.multiply(gradient, pointwise.conjugate_transpose(self.operators[-1]))
        steps = list(zip(self.operators, self.rad_per_power, tape, strict=False))
        for operator, weight, field in reversed(steps):
            flowing = scipy.fft.ifft(gradient, overwrite_x=True)
            weight = np.float32(weight)
            flowing += field * (2 * weight * (field.conj() * flowing).imag.sum(1, keepdims=True))
            phase = -weight * (field.real**2 + field.imag**2).sum(1, keepdims=True)
            gradient = scipy.fft.fft(flowing * (np.cos(phase) + 1j * np.sin(phase)), overwrite_x=True)
            pointwise.multiply(gradient, pointwise.conjugate_transpose(operator))
        return gradient


def _jones_and_inverse(vector: np.ndarray) -> tuple[ComplexArray, ComplexArray]:
    """Return exp(±v·σ), each (2, 2, n), for complex vectors v, (3, n), and the Pauli matrices σ."""
    size = np.sqrt((vector**2).sum(0) + 1e-30)
    first, second, third = vector * np.sinh(size) / size
    odd = np.array([[first, second - 1j * third], [second + 1j * third, -first]])
    even = np.eye(2)[..., None] * np.cosh(size)
    return even + odd, even - odd


def _raman_gain_db(span: Fibre, parameters: FloatArray) -> float:
    return min(span.raman_gain_db * math.exp(parameters[RAMAN]), _MOST_RAMAN_GAIN_DB)


def as_built(span: Fibre, parameters: FloatArray, beta2_ps2: float) -> Fibre:
    """Return the stated `span` with these parameters and this much dispersion."""
    beta2 = span.beta2_ps2_per_km * math.exp(parameters[BETA2])
    # The limits keep the span within what a configuration accepts, and the rounding keeps it readable.
    longest = min(499.0, 99 / max(span.attenuation_db_per_km, 1e-9))
    length = beta2_ps2 / beta2 if beta2 else span.span_length_km
    length = float(f"{min(max(length, 0.05 * span.span_length_km), longest):.5g}")
    offset = min(max(span.power_offset_db + 10 * parameters[POWER] / math.log(10), -40), 20)
    beta2 = round(beta2_ps2 / length, 5) if abs(beta2_ps2 / length) >= 1e-4 else 0.0
    return replace(
        span,
        span_length_km=length,
        beta2_ps2_per_km=beta2,
        power_offset_db=round(offset, 3),
        raman_gain_db=round(_raman_gain_db(span, parameters), 2),
    )
