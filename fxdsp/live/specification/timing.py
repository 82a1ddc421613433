"""The specification of the interpolator and of the loop that steers it."""

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.design import LiveDesign
from fxdsp.live.parts import Timing
from fxdsp.live.settings import Settings
from fxdsp.live.specification.arithmetic import Delay, ShiftRegister, requantize, saturate, truncate
from fxdsp.support.arrays import IntArray

_ONE_SAMPLE = 2**formats.POSITION_FRACTION_BITS


class Interpolator:
    def __init__(self, design: LiveDesign, timing: Timing) -> None:
        self._resampling = design.resampling
        self._table = np.array(timing.interpolator)
        self._phase_bits = timing.phase_bits
        self._outputs = np.arange(design.word_samples)
        self._window = ShiftRegister(4, self._resampling.window(timing.taps))
        self._oldest_row = -self._resampling.window(timing.taps)
        self._position = design.first_position
        self._gain_of_a_word = Delay(
            latencies.REGISTER, first=design.word_samples * self._resampling.nominal_step
        )
        self._start = Delay(latencies.INTERPOLATION)
        self.has_word = Delay(latencies.INTERPOLATION)
        self.word = Delay(latencies.INTERPOLATION, (4, design.word_samples))

    @property
    def start(self) -> float:
        """Where the word began, in the input's samples since reset."""
        return float(self._start.out / _ONE_SAMPLE)

    def step(self, samples: IntArray, step: int, correction: int) -> None:
        window = self._window.step(samples)
        is_due = self._position < self._resampling.due_below
        word = np.zeros_like(self.word.out)
        if is_due:
            phase_shift = formats.POSITION_FRACTION_BITS - self._phase_bits
            first, phase = np.divmod(
                truncate(self._position + step * self._outputs, phase_shift), len(self._table)
            )
            exact = (window[:, first[:, None] + np.arange(self._table.shape[1])] * self._table[phase]).sum(-1)
            word = requantize(exact, formats.FRACTION_BITS, formats.SIGNAL_BITS)
        self.word.step(word)
        self._start.step(self._oldest_row * _ONE_SAMPLE + self._position)
        self._position += is_due * int(self._gain_of_a_word.step(len(self._outputs) * step))
        self._position += int(self.has_word.step(is_due)) * correction - samples.shape[1] * _ONE_SAMPLE
        self._oldest_row += samples.shape[1]


class TimingRecovery:
    def __init__(self, design: LiveDesign, timing: Timing) -> None:
        self._timing = timing
        self._nominal_step = design.resampling.nominal_step
        self._gear = Delay(latencies.REGISTER, (len(formats.TIMING_FIELDS),))
        self._slopes = Delay(latencies.REGISTER, (2, 2, design.equalizer_taps - 2, 2))
        self._detected = Delay(latencies.TIMING_ERROR)
        self._group_delay = Delay(design.group_delay_words)
        self._anchor = Delay(latencies.REGISTER)
        self._error = Delay(latencies.REGISTER)
        self._clock_update = Delay(latencies.REGISTER)
        self.correction = Delay(latencies.REGISTER)
        self.clock_offset = 0
        self.sample_step = Delay(latencies.REGISTER, first=self._nominal_step)

    def step(
        self,
        gradient: IntArray,
        taps: IntArray,
        settings: Settings,
        *,
        stage: int,
        clears: bool,
        half_symbol_later: bool,
    ) -> None:
        gear = settings.timing_gears[stage]
        timing_mu_shift, clock_mu_shift, anchor_shift = self._gear.step(
            [getattr(gear, name) for name in formats.TIMING_FIELDS]
        )
        coarse_taps = truncate(taps, formats.TAP_BITS - formats.TIMING_TAP_BITS)
        slopes = self._slopes.step(coarse_taps[:, :, 2:] - coarse_taps[:, :, :-2])
        exact = (gradient[:, :, 1:-1] * slopes).sum()
        detected = self._detected.step(
            requantize(exact, formats.TIMING_ERROR_SHIFT, formats.TIMING_ERROR_BITS)
        )
        group_delay = self._group_delay.step(self._group_delay_of(taps))
        anchor = self._anchor.step(truncate(group_delay, anchor_shift - formats.ANCHOR_HEADROOM))
        error = self._error.step(saturate(detected - anchor, formats.TIMING_ERROR_BITS))

        correction = saturate(
            truncate(error, timing_mu_shift - formats.TIMING_HEADROOM), formats.TIMING_STEP_BITS
        )
        self.correction.step(self._nominal_step if half_symbol_later else correction)
        self.sample_step.step(self._nominal_step + truncate(self.clock_offset, formats.CLOCK_SHIFT))
        moved = self.clock_offset + self._clock_update.step(
            truncate(error, clock_mu_shift - formats.CLOCK_HEADROOM)
        )
        self.clock_offset = 0 if clears else int(np.clip(moved, -settings.clock_limit, settings.clock_limit))

    def _group_delay_of(self, taps: IntArray) -> IntArray:
        filters = truncate(taps, formats.TAP_SHIFT).swapaxes(2, 3)
        gain, moment = (
            requantize(filters @ weights, formats.MOMENT_SHIFT, formats.MOMENT_BITS)
            for weights in (self._timing.gain_weights, self._timing.moment_weights)
        )
        return requantize((gain * moment).sum(), formats.GROUP_DELAY_SHIFT, formats.GROUP_DELAY_BITS)
