"""The power spectral density of training data, for the filters that must know what lies beside the band."""

from dataclasses import dataclass

import numpy as np
import scipy.signal

from fxdsp.support.arrays import ComplexArray, FloatArray

_BINS_A_SYMBOL_RATE = 256
_FLAT_BAND = 0.2
"""In symbol rates from the centre."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The density of one polarization at `frequencies` in symbol rates. Its mean is the samples' power."""

    frequencies: FloatArray
    density: FloatArray
    oversampling: float

    @classmethod
    def of(cls, field: ComplexArray, oversampling: float) -> "Spectrum":
        bins = min(round(_BINS_A_SYMBOL_RATE * oversampling), field.shape[-1])
        cycles, density = scipy.signal.welch(field, nperseg=bins, detrend=False, return_onesided=False)
        return cls(cycles * oversampling, density.reshape(-1, bins).mean(0), oversampling)

    def at(self, frequencies: FloatArray) -> FloatArray:
        """It repeats with the sample rate."""
        return np.interp(frequencies, self.frequencies, self.density, period=self.oversampling)

    @property
    def in_band(self) -> float:
        return float(self.density[abs(self.frequencies) < _FLAT_BAND].mean())

    def interference(self, frequencies: FloatArray, rolloff: float, noise: float) -> FloatArray:
        """Return what exceeds this relative noise outside the band: neighbours, and upsampled images."""
        relative = (self.at(frequencies) + self.at(-frequencies)) / (2 * self.in_band)
        leakage = 2 * self.oversampling / len(self.density)
        return np.maximum(relative - noise, 0) * (abs(frequencies) > (1 + rolloff) / 2 + leakage)
