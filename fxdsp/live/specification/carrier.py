"""The specification of carrier recovery: the detectors, the PLL, and the fine phase with the decisions."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fxdsp.live import formats, latencies
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import Controls
from fxdsp.live.specification.arithmetic import (
    Delay,
    ShiftRegister,
    Sincos,
    imaginary_part_of_correlation,
    interleaved,
    nearest_point,
    requantize,
    saturate,
    slicer,
    times,
    truncate,
)
from fxdsp.support.arrays import IntArray


class ErrorDetector:
    def __init__(self, design: LiveDesign) -> None:
        size = design.word_symbols
        self._design = design
        self._power = Delay(latencies.MAC, (2, size))
        self._waiting_symbols = Delay(latencies.DEROTATION, (4, size))
        self._waiting_carrier = Delay(latencies.DEROTATION, (2, 2, size))
        self.derotated = Delay(latencies.DEROTATION, (4, size))
        self.phase_error = Delay(latencies.PHASE_ERROR, (2, size))
        self.fourth_power = Delay(latencies.PHASE_ERROR, (4, size))
        self.equalizer_error = Delay(latencies.EQUALIZER_ERROR, (4, size))

    def step(self, symbols: IntArray, carrier: IntArray, cma: bool) -> None:
        design = self._design
        cos, sin = carrier
        product = times(symbols, cos, -sin)
        derotated = self.derotated.step(requantize(product, formats.FRACTION_BITS, formats.SIGNAL_BITS))
        squares = symbols[0::2] ** 2 + symbols[1::2] ** 2
        power = self._power.step(requantize(squares, formats.POWER_SHIFT, formats.POWER_BITS))
        earlier_symbols = self._waiting_symbols.step(symbols)
        earlier_carrier = self._waiting_carrier.step(carrier)

        is_corner = np.repeat((design.corner_above < power) & (power <= design.corner_up_to), 2, 0)
        if cma:
            corner = np.where(derotated < 0, -design.outer_level, design.outer_level)
            point = np.where(is_corner, corner, 0)
            error = times(earlier_symbols, saturate(design.cma_modulus - power, formats.SIGNAL_BITS), 0)
        else:
            point = slicer(design, derotated)
            error = times(point * design.point_unit - derotated, *earlier_carrier)
        self.equalizer_error.step(requantize(error, formats.FRACTION_BITS, formats.ERROR_BITS))
        self.phase_error.step(imaginary_part_of_correlation(derotated, point))
        self.fourth_power.step(np.where(is_corner, _signs_of_fourth_power(derotated), 0))


def _signs_of_fourth_power(signal: IntArray) -> IntArray:
    i, q = signal[0::2], signal[1::2]
    smaller = np.minimum(abs(i), abs(q))
    larger = np.maximum(abs(i), abs(q))
    near_axis = formats.TAN_22_5_DENOMINATOR * smaller < formats.TAN_22_5_NUMERATOR * larger
    even_octant = (i < 0) ^ (q < 0) ^ (abs(i) > abs(q))
    return interleaved(np.where(near_axis, 1, -1), np.where(even_octant, 1, -1))


class CfoDetector:
    def __init__(self, design: LiveDesign) -> None:
        self._window = ShiftRegister(4, design.word_symbols + formats.CFO_LAGS)
        self._error = Delay(latencies.REGISTER, (2, design.word_symbols))

    def step(self, fourth_power: IntArray) -> IntArray:
        window = self._window.step(fourth_power)
        weights = np.arange(1, formats.CFO_LAGS + 1)
        reference = sliding_window_view(window[:, :-1], formats.CFO_LAGS, -1) @ weights
        return self._error.step(imaginary_part_of_correlation(window[:, formats.CFO_LAGS :], reference))


class CarrierRecovery:
    def __init__(self, design: LiveDesign) -> None:
        self._symbols = design.word_symbols
        self.cfo = 0
        self._phases = np.full(2, design.first_phase)
        self._residual_cfo = Delay(latencies.REGISTER)
        self._carrier = Sincos(2, design.word_symbols)
        self.error_detector = ErrorDetector(design)
        self._cfo_detector = CfoDetector(design)
        self._phase_error_sums = Delay(latencies.LONG_ADDER_TREE, (2,))
        self._cfo_error_sum = Delay(latencies.LONG_ADDER_TREE)
        self._cfo_update = Delay(latencies.REGISTER)

    def step(self, symbols: IntArray, controls: Controls, applied_cfo: int) -> None:
        detector = self.error_detector
        phase_errors = self._phase_error_sums.step(detector.phase_error.out.sum(1))
        cfo_error = self._cfo_error_sum.step(self._cfo_detector.step(detector.fourth_power.out).sum())
        symbol_advance = 2 * self._residual_cfo.step(self.cfo - applied_cfo)
        carrier = self._carrier.step(self._phases[:, None] + symbol_advance * np.arange(self._symbols))
        detector.step(symbols, carrier, controls.cma)

        errors = formats.SAME_POLARIZATION_WEIGHT * phase_errors
        errors += formats.OTHER_POLARIZATION_WEIGHT * phase_errors[::-1]
        correction = truncate(errors, controls.phase_mu_shift - formats.PHASE_HEADROOM)
        self._phases = (self._phases + self._symbols * symbol_advance + correction) % 2**formats.PHASE_BITS
        if controls.search_starts:
            self._phases = np.zeros(2, np.int64)

        error = cfo_error if controls.searching else phase_errors.sum()
        update = self._cfo_update.step(truncate(error, controls.cfo_mu_shift - formats.CFO_HEADROOM))
        self.cfo = 0 if controls.reset_cfo else int(saturate(self.cfo + update, formats.CFO_BITS))


class Decisions:
    def __init__(self, design: LiveDesign) -> None:
        size = design.word_symbols
        self._design = design
        self._phase_errors = ShiftRegister(size + 2 * design.fine_neighbours)
        self.fine_phase = Delay(latencies.FINE_PHASE_SUM, (size,))
        self._waiting = ShiftRegister(4, latencies.FINE_PHASE * size + design.fine_neighbours)
        self._refined = Delay(latencies.COMPLEX_MULTIPLIER, (4, size))
        self._slicer_error = Delay(latencies.REGISTER, (4, size))
        self._squared_errors = Delay(latencies.LONG_MAC, (2,))
        self.mse = np.zeros(2, np.int64)
        self.symbols = Delay(latencies.REGISTER, (4, size))

    def step(self, derotated: IntArray, phase_error: IntArray) -> None:
        design = self._design
        spans = sliding_window_view(
            self._phase_errors.step(phase_error.sum(0)), 2 * design.fine_neighbours + 1
        )
        neighbours = spans.sum(1) - spans[:, design.fine_neighbours]
        angle = requantize(neighbours * design.fine_gain, formats.FINE_SHIFT, formats.FRACTION_BITS)
        waiting = self._waiting.step(derotated)[:, : design.word_symbols]
        product = times(waiting, 2**formats.FRACTION_BITS, -self.fine_phase.step(angle))
        refined = self._refined.step(requantize(product, formats.FRACTION_BITS, formats.SIGNAL_BITS))
        self.symbols.step(refined)

        error = saturate(refined - nearest_point(design, refined), formats.ERROR_BITS)
        squares = (self._slicer_error.step(error) ** 2).reshape(2, -1).sum(1)
        self.mse = self.mse + self._squared_errors.step(squares) - truncate(self.mse, design.mse_shift)


class PhaseNoise:
    def __init__(self) -> None:
        self._product = Delay(latencies.MAC)
        self._is_valid = Delay(latencies.MAC)
        self.average = 0

    def step(self, first: int, second: int, is_valid: bool) -> None:
        product = self._product.step(saturate(first * second, formats.PHASE_NOISE_PRODUCT_BITS))
        if self._is_valid.step(is_valid):
            self.average += int(product - truncate(self.average, formats.PHASE_NOISE_AVERAGE_SHIFT))
