"""Measuring the signal's roll-off β, from the power of the response between the sent symbols and the input.

That response has no noise floor and no neighbours in it. Its power is fitted with

    RC_β(f) · (a + b·f² + c·f⁴ + d·f) + e

in which the polynomial takes up the front ends' low-passes. A steep optical filter fits no roll-off well.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from fxdsp.capture.meter import energy
from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.chain.baselines import undo_dispersion
from fxdsp.error_budget.excerpt import View
from fxdsp.support.arrays import ComplexArray, FloatArray

_BANDS = 256
"""Over two symbol rates."""
_LEAST_SYMBOLS = 128
"""Shorter blocks do not resolve the band's edge."""
_FINE_GRID = 2**12
_TRIALS = np.round(np.concatenate([np.arange(0, 0.1, 0.005), np.arange(0.1, 1.001, 0.01)]), 3)
_LEAST_IMPROVEMENT = 0.3
"""What a better fit must explain, over what it leaves."""


class WrongRolloff(NamedTuple):
    """A signal's `actual` roll-off, behind a matched filter for the `stated` one."""

    stated: float
    actual: float

    def folded_response(self, count: int) -> FloatArray:
        """Return the response from the symbols to their estimates. It would be 1 if the two matched."""
        both = root_raised_cosine(count, 2, self.stated) * root_raised_cosine(count, 2, self.actual)
        return both[:count] + both[count:]

    def interference(self, symbols: ComplexArray) -> ComplexArray:
        """Return the intersymbol interference that the mismatch adds to these symbols."""
        folded = self.folded_response(symbols.shape[-1])
        return scipy.fft.ifft(scipy.fft.fft(symbols) * (folded / folded.mean() - 1).astype(np.float32))

    @property
    def interference_power(self) -> float:
        folded = self.folded_response(_FINE_GRID)
        return float(folded.var() / folded.mean() ** 2)

    @property
    def lost_signal(self) -> float:
        """The share of the signal's power that the matched filter misses."""
        return float(1 - self.folded_response(_FINE_GRID).mean() ** 2)

    def __str__(self) -> str:
        return f"the signal's is about {self.actual:g}, and {self.stated:g} is stated"


def wrong_rolloff(view: View, least_power: float) -> WrongRolloff | None:
    """Return the signal's roll-off, if it is not the stated one, and that adds at least this much error."""
    excerpt = view.excerpt
    stated = excerpt.meter.rolloff
    count = excerpt.tx.shape[-1]
    if count < _LEAST_SYMBOLS:
        return None
    bands = min(_BANDS, count // 2)
    starts = np.arange(bands) * 2 * count // bands
    sizes = np.diff([*starts, 2 * count])

    def by_band(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, axis=-1) / sizes

    field = undo_dispersion(excerpt.at_two_samples(view.rx), excerpt.config.at_rate(2))
    sent = np.tile(scipy.fft.fft(excerpt.tx * view.carrier * excerpt.valid), 2)
    received = scipy.fft.fft(field * np.repeat(excerpt.valid, 2))
    cross = np.moveaxis(by_band(np.einsum("bin,bjn->ijn", sent, received.conj())), -1, 0)
    gram = np.moveaxis(by_band(np.einsum("bin,bjn->ijn", sent, sent.conj())), -1, 0)
    gram += 1e-6 * abs(gram).max() * np.eye(2)
    power = (abs(np.linalg.solve(gram, cross)) ** 2).sum((1, 2))
    cycles = by_band(scipy.fft.fftfreq(2 * count, 0.5))
    smooth = np.array([np.ones(bands), cycles, cycles**2, cycles**4])

    def misfit(rolloff: float) -> float:
        pulse: FloatArray = by_band(root_raised_cosine(count, 2, rolloff) ** 2)
        columns = np.vstack([smooth * pulse, np.ones(bands)]).T
        return float(energy(columns @ np.linalg.lstsq(columns, power)[0] - power))

    found = WrongRolloff(stated, float(min(_TRIALS, key=misfit)))
    is_better = misfit(stated) > (1 + _LEAST_IMPROVEMENT) * misfit(found.actual)
    return found if is_better and found.interference_power >= least_power else None
