"""The coarse CFO's detector, and how long and how hard its loop steers.

Near the right frequency the detector's mean is a slope times the offset, and one look has a noise σ. A loop
that corrects the share g of its error with each independent look is left with a variance of g·σ²/2. That must
put the result well inside the ±1/(2P) of the symbol rate that pilots P apart can measure.
"""

import math
from typing import NamedTuple

import numpy as np

from fxdsp.config.schema import Config
from fxdsp.live import formats, latencies
from fxdsp.live.limits import SEARCHED_GHZ
from fxdsp.live.parts import BandEdges
from fxdsp.live.plan.spectrum import Spectrum
from fxdsp.support.arrays import FloatArray

SYMBOL_RATE = 2 ** (formats.PHASE_BITS - 1)
"""As a CFO, in counts."""
_NARROW_EDGE_ROLLOFF = 0.2
_SUM_RMS = 28
"""The counts of a sum's real part, if the whole window lay in the band."""
_SIGMAS = 7
"""The pilots' range, over the result's noise."""
_DEAD_ZONE_SIGMAS = 2.5
_LOOP_BEATS = latencies.EDGE_ERROR + latencies.CFO_CONVERSION + latencies.SINCOS + latencies.NCO + 3
_MOST_GAIN_A_LOOK = 1 / 4
_RANGE_MARGIN = 1.25
_WIDEST_RANGE = 0.4
_LEAST_RANGE = 1 / 8
_SETTLING_TIME_CONSTANTS = 2.5


class CoarseSearch(NamedTuple):
    band_edges: BandEdges
    first_gear_beats: int
    first_mu_shift: int

    @property
    def beats(self) -> int:
        return (self.first_gear_beats << formats.COARSE_GEARS - 1) + _LOOP_BEATS


def coarse_search(config: Config, spectrum: Spectrum, lanes: int, spacing: int) -> CoarseSearch:
    """`spectrum` is that of the chain's input, in the counts of the top bits that the detector takes."""
    oversampling = config.model.samples_per_symbol
    window_symbols = 32 if config.signal.rolloff < _NARROW_EDGE_ROLLOFF else 16
    length = round(window_symbols * oversampling)
    lags = np.arange(length) - (length - 1) / 2
    largest = 2 ** (formats.EDGE_WEIGHT_BITS - 1) - 1
    weights = largest * np.cos(np.pi * lags / length) * np.exp(1j * np.pi * lags / oversampling)
    weights = np.round(weights.real) + 1j * np.round(weights.imag)
    in_band_rms = math.sqrt(spectrum.in_band * (weights.real**2).sum() / 2)
    shift = max(round(math.log2(in_band_rms / _SUM_RMS)), 0)

    def edge_powers(offset: float) -> FloatArray:
        """Of the upper and the lower edge, for a signal that lies so many symbol rates too high."""
        frequencies = np.linspace(-oversampling / 2, oversampling / 2, 4096, endpoint=False)
        phasors = np.exp(2j * np.pi * np.outer(frequencies / oversampling, lags))
        responses = abs(phasors @ np.column_stack([weights.conj(), weights])) ** 2 / 4**shift
        return np.asarray(spectrum.at(frequencies - offset) @ responses / len(frequencies))

    def mean_error(offset: float) -> float:
        upper, lower = edge_powers(offset) - edge_powers(-offset)
        return float(upper - lower) / 4

    probe = 1 / (4 * window_symbols)
    flat_error = 2 * spectrum.in_band * (abs(weights) ** 2).sum() / 4 / 4**shift
    slope = max(mean_error(probe) / probe, flat_error)  # no lower than if the edge were a symbol rate wide
    look_sigma = math.sqrt(2 * (edge_powers(0) ** 2).sum()) / 4 / slope
    looks_a_beat = min(2 * lanes / length, 1)
    wanted_sigma = 1 / (2 * spacing * _SIGMAS)

    gears = 2 ** (formats.COARSE_GEARS - 1)
    gain_a_look = min(gears * 2 * (wanted_sigma / look_sigma) ** 2, _MOST_GAIN_A_LOOK)
    gain_at_zero = slope * 2**formats.COARSE_HEADROOM / SYMBOL_RATE
    wanted_gain = min(gain_a_look * looks_a_beat, 1 / (2 * _LOOP_BEATS))
    mu_shift = min(max(math.ceil(math.log2(gain_at_zero / wanted_gain) - 0.25), 0), formats.MU_SHIFT_OFF)
    gain = gain_at_zero / 2**mu_shift

    # Far off, the error no longer grows with the offset, and the loop slews.
    searched = min(SEARCHED_GHZ / config.signal.symbol_rate_gbaud, _WIDEST_RANGE)
    offsets = np.linspace(probe, max(searched, probe), 8)
    speeds = np.maximum([mean_error(offset) for offset in offsets], slope * probe / 4) * gain / slope
    slewing_beats = searched * float(np.mean(1 / speeds))
    beats = max(slewing_beats + 1 / gain, _SETTLING_TIME_CONSTANTS / gain)
    sigma = look_sigma * math.sqrt(gain / looks_a_beat / gears / 2)
    edges = BandEdges(
        cosine=tuple(weights.real.astype(int).tolist()),
        sine=tuple(weights.imag.astype(int).tolist()),
        shift=shift,
        cfo_limit=round(SYMBOL_RATE * min(max(_RANGE_MARGIN * searched, _LEAST_RANGE), _WIDEST_RANGE)),
        dead_zone=round(SYMBOL_RATE * _DEAD_ZONE_SIGMAS * min(sigma, wanted_sigma)),
    )
    return CoarseSearch(edges, min(math.ceil(beats), 2**formats.COARSE_TIMER_BITS - 1), mu_shift)
