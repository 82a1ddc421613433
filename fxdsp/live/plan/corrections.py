"""The front end's corrections of the converters, from what the import and the training measured."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.signal

from fxdsp.capture.converters import Converters
from fxdsp.chain.model import Model
from fxdsp.fixed.design import FixedChain
from fxdsp.live import formats
from fxdsp.live.limits import SEARCHED_GHZ
from fxdsp.live.parts import MAX_CHANNEL_DELAY, MAX_IQ_TAPS, Corrections, Recording
from fxdsp.live.plan.filters import fractional_delays, pulse_spectrum
from fxdsp.live.settings import CorrectionSettings
from fxdsp.support.arrays import FloatArray, rms
from fxdsp.support.errors import FxdspError

_IDEAL = Converters(order=(0, 1, 2, 3), dc=(0,) * 4, gains=(1,) * 4, skews_ps=(0,) * 4, quadrature_deg=(0, 0))
_MARGIN_DB = 20.0
"""The filters' own error lies so far below the noise."""
_SPARE_SKEW_PS = 1.0
_MOST_SPARE_TAPS = 11
"""Even where no skew was measured, the filters are long enough for a host to correct so much."""
_MOST_SKEW_TAPS = 31
_DC_FIRST_SYMBOLS = 8
_DC_LAST_SYMBOLS = 1024
"""The DC is averaged over so many symbols times the SNR. The notch costs 4.3 dB over that number at most."""
_DC_LOOP_BEATS = 16
_DC_SIGMAS = 5


def with_corrections(model: Model, chain: FixedChain, lanes: int) -> tuple[Corrections, CorrectionSettings]:
    planner = _Planner(model, chain, lanes)
    return planner.corrections, planner.settings


@dataclass(frozen=True)
class _Planner:
    model: Model
    chain: FixedChain
    lanes: int

    @property
    def corrections(self) -> Corrections:
        straight, cross = self._filters
        found = self.model.calibration.converters
        latest = int(self._whole_skews.max())
        if latest - self._whole_skews.min() > MAX_CHANNEL_DELAY or straight.shape[1] > MAX_IQ_TAPS:
            raise FxdspError("The channels' skews are too large for the receiver's front end to correct.")
        return Corrections(
            order=self._converters.order,
            delays=tuple((latest - self._whole_skews).tolist()),
            straight_taps=straight.shape[1],
            cross_taps=cross.shape[1],
            group_delay=latest + straight.shape[1] // 2,
            dc_first_mu_shift=self._dc_mu_shift(_DC_FIRST_SYMBOLS),
            recording=Recording(converters=found, scale=self._recorded_scale) if found else None,
        )

    @property
    def settings(self) -> CorrectionSettings:
        dc = np.zeros(4)
        dc[list(self._converters.order)] = np.array(self._converters.dc) * self._recorded_scale
        if self._converters is _IDEAL:
            dc[:] = self._trained_dc * self._counts_per_unit
        taps = np.round(np.hstack(self._filters) * 2**formats.IQ_TAP_FRACTION_BITS).astype(int)
        if abs(taps).max() >= 2 ** (formats.IQ_TAP_BITS - 1):
            raise FxdspError("The channels' gains differ too much for the receiver's front end to correct.")
        return CorrectionSettings(
            dc=tuple(np.round(dc * 2**formats.GUARD_BITS).astype(int).tolist()),
            dc_max_mu_shift=self._dc_mu_shift(_DC_LAST_SYMBOLS),
            iq_taps=tuple(taps.ravel().tolist()),
        )

    @property
    def _converters(self) -> Converters:
        return self.model.calibration.converters or _IDEAL

    @property
    def _trained_dc(self) -> FloatArray:
        """The training data's mean on each channel, where that is more than its symbols explain."""
        rx = self.model.calibration.rx
        means = rx.mean((0, 2), dtype=complex).view(float)
        scatter = rms(rx) / math.sqrt(self.model.calibration.tx.size)
        return np.where(abs(means) > _DC_SIGMAS * scatter, means, 0)

    @property
    def _counts_per_unit(self) -> float:
        """The chain's input counts for 1 in a capture."""
        return self.chain.input_scale / self.chain.input.lsb

    @cached_property
    def _recorded_scale(self) -> float:
        """The largest power of two at which no channel is nearer to clipping than the chain's input.

        So an ADC's counts go in with a shift alone.
        """
        if self._converters is _IDEAL:
            return self._counts_per_unit
        channel_rms = rms(self.model.calibration.rx) / math.sqrt(2)
        crest = self.chain.input.limits[1] / (channel_rms * self._counts_per_unit)
        peaks = abs(np.array(self._converters.dc)) + crest * channel_rms * abs(
            np.array(self._converters.gains)
        )
        return float(2 ** math.floor(math.log2(self.chain.input.limits[1] / peaks.max())))

    def _dc_mu_shift(self, symbols_per_snr: int) -> int:
        samples = (
            symbols_per_snr * 10 ** (self.model.esnr_db / 10) * self.model.config.model.samples_per_symbol
        )
        return min(math.ceil(math.log2(max(samples, _DC_LOOP_BEATS * self.lanes))), formats.DC_FRACTION_BITS)

    @property
    def _skews(self) -> FloatArray:
        """In samples of the chain."""
        return np.array(self._converters.skews_ps) * self.model.config.sample_rate_thz

    @property
    def _whole_skews(self) -> np.ndarray:
        return np.round(self._skews).astype(int)

    def _advancing(self, taps: int, fractions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return centred filters that advance by these fractions at any CFO, and each error ÷ its limit."""
        config = self.model.config
        oversampling = config.model.samples_per_symbol
        frequencies = np.linspace(0, oversampling / 2, 512)
        offset = SEARCHED_GHZ / config.signal.symbol_rate_gbaud
        limit = 10 ** (-(self.model.esnr_db + _MARGIN_DB) / 10)
        density = sum(
            pulse_spectrum(frequencies + shift, config.signal.rolloff) ** 2 for shift in (-offset, offset)
        )
        filters, errors = fractional_delays(
            taps, taps // 2 - fractions, frequencies / oversampling, np.asarray(density + limit)
        )
        return filters, errors / limit

    def _enough_taps(self, fractions: FloatArray, weights: FloatArray | float, most: int) -> int:
        """An error counts with its weight squared."""
        lengths = range(1, most + 1, 2)
        return next((n for n in lengths if (self._advancing(n, fractions)[1] * weights**2).mean() < 1), most)

    @cached_property
    def _filters(self) -> tuple[FloatArray, FloatArray]:
        """Return each output's filter on its own channel, and that on its partner, (4, taps)."""
        fractions = self._skews - self._whole_skews
        spare = np.array([min(_SPARE_SKEW_PS * self.model.config.sample_rate_thz / 2, 0.5)])
        taps = max(
            self._enough_taps(fractions, 1, _MOST_SKEW_TAPS), self._enough_taps(spare, 1, _MOST_SPARE_TAPS), 3
        )
        gains = self._counts_per_unit / self._recorded_scale / np.array(self._converters.gains)
        angles = np.radians(self._converters.quadrature_deg)

        straight = self._advancing(taps, fractions)[0] * gains[:, None]
        straight[1::2] /= np.cos(angles)[:, None]
        cross = np.zeros((4, self._enough_taps(fractions[0::2], np.tan(angles), taps)))
        cross[1::2] = (
            self._advancing(cross.shape[1], fractions[0::2])[0] * (-np.tan(angles) * gains[0::2])[:, None]
        )
        if self.chain.input_filter:
            return _followed_by(straight, cross, np.reshape(self.chain.input_filter, (4, 2, -1)))
        return straight, cross


def _followed_by(
    straight: FloatArray, cross: FloatArray, trained: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the same two filters for both corrections in a row. `trained` is [output][I or Q][tap]."""
    margin = (straight.shape[1] - cross.shape[1]) // 2
    cross = np.pad(cross, [(0, 0), (margin, margin)])
    outputs = np.arange(4)
    partners = outputs ^ 1
    on_own = trained[outputs, outputs % 2]
    on_partner = trained[outputs, partners % 2]

    def convolved(first: FloatArray, second: FloatArray) -> FloatArray:
        return np.asarray(scipy.signal.fftconvolve(first, second, axes=1))

    return (
        convolved(on_own, straight) + convolved(on_partner, cross[partners]),
        convolved(on_own, cross) + convolved(on_partner, straight[partners]),
    )
