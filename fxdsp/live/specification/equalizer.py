"""The specification of the back end's filters: the matched filter, and the equalizer with its LMS update.

Taps are (output, input, tap, real or imaginary part).
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fxdsp.chain.kinds import mirrored
from fxdsp.live import formats, latencies
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import LmsControls
from fxdsp.live.specification.arithmetic import Delay, ShiftRegister, requantize, saturate, times, truncate
from fxdsp.live.specification.pilots import PilotSamples
from fxdsp.support.arrays import IntArray

_DITHER = formats.dither_table()


class MatchedFilter:
    def __init__(self, design: LiveDesign) -> None:
        self._pulse = mirrored(np.array(design.matched_taps))
        self._shift = design.matched_shift
        self._upsampling = design.resampling.upsampling
        self._window = ShiftRegister(4, design.matched_samples + len(self._pulse) - 1)
        self.filtered = Delay(latencies.MATCHED_FILTER_SUM, (4, design.matched_samples))

    def step(self, samples: IntArray) -> None:
        with_zeros = np.zeros_like(self.filtered.out)
        with_zeros[:, :: self._upsampling] = samples
        exact = sliding_window_view(self._window.step(with_zeros), len(self._pulse), -1) @ self._pulse
        self.filtered.step(requantize(exact, self._shift, formats.SIGNAL_BITS))


class _TapWindow:
    """The equalizer's shift register."""

    def __init__(self, design: LiveDesign) -> None:
        self._design = design
        self._window = ShiftRegister(4, design.word_samples + design.equalizer_taps - 1)

    def step(self, word: IntArray) -> IntArray:
        """Return what each symbol's taps meet, newest first: (4, symbols, taps)."""
        spans = sliding_window_view(self._window.step(word), self._design.equalizer_taps, -1)
        return spans[:, self._design.sample_parity :: 2, ::-1]


class Whitening:
    def __init__(self, design: LiveDesign) -> None:
        self._matrix = np.array(design.whitening)
        self._out = Delay(latencies.WHITENING, (2, 2, design.equalizer_taps, 2))

    def step(self, gradient: IntArray) -> IntArray:
        return self._out.step(self._matrix @ gradient)


class LmsUpdate:
    def __init__(self, design: LiveDesign) -> None:
        shape = (2, 2, design.equalizer_taps, 2)
        self._leak_shift = design.leak_shift
        self._first_taps = np.zeros(shape, np.int64)
        self._first_taps[:, :, design.equalizer_taps // 2, 0] = formats.TAP_ONE * np.eye(2, dtype=int)
        self.taps = self._first_taps
        self._word = 0
        self._waiting = Delay(latencies.WINDOW_TO_ERROR, (4, design.word_samples))
        self._window = _TapWindow(design)
        self._pilot_samples = PilotSamples(design) if design.pilots else None
        self.gradient = Delay(latencies.LONG_MAC, shape)
        self._whitening = Whitening(design)
        self._update = Delay(latencies.REGISTER, shape)

    def step(
        self,
        word: IntArray,
        error: IntArray,
        controls: LmsControls,
        tap_change: IntArray | None,
        pilots: tuple[int, IntArray] | None,
    ) -> None:
        """`pilots` are the frame counter's age and valid slots. The error then has a column a slot."""
        dithered = word + _DITHER[self._word % len(_DITHER)]
        self._word += 1
        coarse = requantize(dithered, formats.COARSE_SHIFT, formats.COARSE_BITS, "floor")
        if self._pilot_samples and pilots:
            samples = self._pilot_samples.step(self._window.step(coarse), *pilots)
        else:
            samples = self._window.step(self._waiting.step(coarse))
        gradient = self._whitening.step(self.gradient.step(_correlation(error, samples)))
        if controls.constrained:  # w_xx = w_yy*, and w_xy = −w_yx*
            across = gradient[::-1, ::-1] * [1, -1]
            gradient = gradient + across * np.array([[1, -1], [-1, 1]])[..., None, None]

        update = truncate(gradient, controls.mu_shift - formats.TAP_HEADROOM)
        if controls.mu_shift < formats.LEAKLESS_MU_SHIFT:
            update = update - truncate(self.taps, self._leak_shift)
        if tap_change is not None:
            update = tap_change << formats.TAP_CHANGE_SHIFT
        moved = saturate(self.taps + self._update.step(update), formats.TAP_BITS)
        self.taps = self._first_taps if controls.resets else moved


def _correlation(error: IntArray, samples: IntArray) -> IntArray:
    """Return the sum over the symbols of each output's error times each input's conjugate samples."""

    def sums(error_part: int, sample_part: int) -> IntArray:
        return np.einsum("ps,qsk->pqk", error[error_part::2], samples[sample_part::2])

    return np.stack([sums(0, 0) + sums(1, 1), sums(1, 0) - sums(0, 1)], -1)


class Equalizer:
    def __init__(self, design: LiveDesign) -> None:
        self._symbols = design.word_symbols
        self._window = _TapWindow(design)
        self.equalized = Delay(latencies.LONG_MAC, (4, design.word_symbols))

    def step(self, word: IntArray, taps: IntArray) -> None:
        samples = self._window.step(word)
        outputs = []
        for filters in truncate(taps, formats.TAP_SHIFT):
            products = times(samples, filters[:, None, :, 0], filters[:, None, :, 1])
            outputs.append(products.reshape(2, 2, self._symbols, -1).sum((0, 3)))
        self.equalized.step(requantize(np.concatenate(outputs), formats.FRACTION_BITS, formats.SIGNAL_BITS))
