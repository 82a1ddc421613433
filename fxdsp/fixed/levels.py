"""Choosing a node's full scale from data: rounding noise against clipping.

The weights and shares here were chosen by experiment.
"""

from dataclasses import dataclass

import numpy as np
import scipy.special

from fxdsp.capture.dataset import Dataset
from fxdsp.chain.chain import Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.support.arrays import ComplexArray, FloatArray

_SYMBOLS = 2**15
_CANDIDATES = np.linspace(1.5, 12, 421)
"""The full scales to choose from, over a component's `spread`."""
_GAUSSIAN_EIGHTH_MOMENT = 105
_OUTLIER_SPREADS = 4
_OUTLIER_DISCOUNT = 50
_CLIPPING_WEIGHT = 2.0
"""Clipping hits the strongest samples, where the Kerr steps that follow amplify an error most."""
_HEADROOM_SHARE = 0.12
"""Shaping's gain buys headroom: the mean error may rise by this times the share of noise that it removed."""
_MORE_A_BIT = 0.2
_MOST_HEADROOM_SHARE = 0.7
"""Beyond 10 bits rounding hardly matters, and a single clipped peak would be most of the penalty."""


@dataclass(frozen=True, eq=False)
class Level:
    """The size of a signal's real components.

    `spread` is the deviation of the Gaussian with the same eighth moment, which describes the tail better
    than the RMS does. `clipping` is the error power at each candidate scale, over `spread`².
    """

    rms: float
    spread: float
    clipping: FloatArray

    @classmethod
    def of(cls, field: ComplexArray) -> "Level":
        parts = np.abs(np.ascontiguousarray(field).view(field.real.dtype))
        rms = max(float(np.sqrt(np.square(parts).mean())), 1e-30)
        eighth = np.square(np.square(np.square(parts / rms))).mean(axis=(0, 2)).max()
        spread = rms * max(float(eighth) / _GAUSSIAN_EIGHTH_MOMENT, 1e-8) ** 0.125
        k = _CANDIDATES
        # The mean of max(|x| − k, 0)² for a Gaussian x of unit variance.
        gaussian = (1 + k**2) * scipy.special.erfc(k / 2**0.5) - k * np.sqrt(2 / np.pi) * np.exp(-(k**2) / 2)
        # The data are too few to show a Gaussian tail, so they count only where they far exceed it.
        outliers = parts[parts > _OUTLIER_SPREADS * spread] / spread
        observed = (np.maximum(outliers - k[:, None], 0) ** 2).sum(1) / parts.size
        return cls(rms, spread, gaussian + observed / _OUTLIER_DISCOUNT)

    def error(self, bits: int, share: float = 1.0) -> FloatArray:
        """Return the error power for each candidate scale.

        Rounding to steps of Δ adds Δ²/12, and half of that is out of band. Shaped rounding leaves only a
        `share` of the rest.
        """
        return share * (_CANDIDATES / 2 ** (bits - 1)) ** 2 / 24 + _CLIPPING_WEIGHT * self.clipping

    def scale(self, bits: int, share: float = 1.0) -> int:
        """Return the index of the candidate to use: the best, or with shaping one a little above it.

        Near the best, the clipping error comes from a few rare peaks, so it scatters widely between captures.
        """
        error = self.error(bits, share)
        spent = min(_HEADROOM_SHARE + _MORE_A_BIT * max(bits - 10, 0), _MOST_HEADROOM_SHARE) * (1 - share)
        return int(np.flatnonzero(error <= error.min() * (1 + spent))[-1])

    def lsb(self, bits: int, share: float = 1.0) -> float:
        """Return the value of one count."""
        return float(_CANDIDATES[self.scale(bits, share)]) * self.spread / 2 ** (bits - 1)


def measure_levels(chain: Chain, data: Dataset) -> list[Level]:
    """Return the level of the chain's input and of each block's output."""
    field = data.rx[: data.blocks_for(_SYMBOLS)]
    levels = [Level.of(field)]
    for block in chain.blocks:
        field = FastChain(Chain((block,))).forward(block.values, field)
        levels.append(Level.of(field))
    return levels
