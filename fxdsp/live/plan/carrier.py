"""How far feed-forward carrier recovery averages: over pilots first, and then over decisions.

Each window weighs the noise, which it averages away, against the lasers' random walk, which it blurs. Two
lasers of linewidth Δν add a variance of q = 4π·Δν·T in a symbol. A phase from both polarizations of one
symbol has the variance r = 1 / (4·SNR).
"""

import math
from dataclasses import dataclass

import numpy as np

from fxdsp.config.schema import Config
from fxdsp.live import formats
from fxdsp.live.design import MAX_FINE_NEIGHBOURS
from fxdsp.live.parts import MAX_SMOOTHING_PILOTS
from fxdsp.live.plan.alphabet import Alphabet
from fxdsp.live.plan.frame_search import PilotGrid

ASSUMED_LINEWIDTH_KHZ = 200.0
"""Where the configuration states none."""
_LEAST_LINEWIDTH_KHZ = 50.0
_LEAST_NEIGHBOURS = 8
"""Dispersion smears the local oscillator's phase over more symbols than this, so fewer gain nothing."""
_WORTH_A_PILOT = 0.02
"""The smoothing takes one more on each side if that lowers its error by this share."""


@dataclass(frozen=True)
class CarrierPlanner:
    config: Config
    noise: float
    """Against the payload's power."""

    @property
    def _walk(self) -> float:
        stated_khz = self.config.transceiver.linewidth_khz or ASSUMED_LINEWIDTH_KHZ
        return 4e-6 * math.pi * max(stated_khz, _LEAST_LINEWIDTH_KHZ) / self.config.signal.symbol_rate_gbaud

    def smoothing(self, grid: PilotGrid) -> tuple[int, ...]:
        """Return the weights a of the phase steps, which minimize r·Σ w² + 2·P·q·Σ a².

        A step's weight is the sum of the weights w of all pilots beyond it.
        """
        noise = self.noise / 2 * float(np.mean(1 / (abs(grid.values) ** 2).sum(0)))
        best_error = math.inf
        best = np.zeros(1)
        for reach in range(1, MAX_SMOOTHING_PILOTS + 1):
            centre = -2 * np.eye(1, reach)
            sides = math.sqrt(2) * (np.eye(reach) - np.eye(reach, k=1))
            walk = math.sqrt(2 * grid.spacing * self._walk / noise) * np.eye(reach)
            system = np.vstack([centre, sides, walk])
            target = -np.eye(len(system))[0]
            weights = np.linalg.lstsq(system, target)[0]
            error = float(((system @ weights - target) ** 2).sum())
            if error > (1 - _WORTH_A_PILOT) * best_error:
                break
            best_error = error
            best = weights
        counts = np.round(best * 2**formats.SMOOTHING_FRACTION_BITS).astype(int)
        return tuple(np.minimum(counts, 2 ** (formats.SMOOTHING_FRACTION_BITS - 1) - 1).tolist())

    def fine_neighbours(self, alphabet: Alphabet) -> int:
        """A mean over ±n errs by r/(2n·s²) + q·n/6, where wrong decisions lower the detector's slope to s."""
        slope = max(alphabet.phase_detector_slope(self.noise), 0.1)
        best = math.sqrt(3 * self.noise / 4 / self._walk) / slope
        return min(max(round(best), _LEAST_NEIGHBOURS), MAX_FINE_NEIGHBOURS // 2)
