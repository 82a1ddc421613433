"""The specification of the blocks that work on the pilots. A signal of theirs has a column for each slot."""

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import FrameControls
from fxdsp.live.specification.arithmetic import (
    Delay,
    ShiftRegister,
    Sincos,
    imaginary_part_of_correlation,
    nearest_point,
    requantize,
    saturate,
    times,
    truncate,
)
from fxdsp.live.specification.carrier import PhaseNoise
from fxdsp.support.arrays import IntArray

_CENTRE = formats.COHERENT_PILOTS
_HALF_TURN = 2 ** (formats.ANGLE_BITS - 1)


def wrapped(angle: IntArray) -> IntArray:
    return (angle + _HALF_TURN) % (2 * _HALF_TURN) - _HALF_TURN


def cordic(real: IntArray, imaginary: IntArray) -> IntArray:
    mirror = np.where(real < 0, -1, 1)
    real = real * mirror
    imaginary = imaginary * mirror
    angle = np.where(mirror < 0, _HALF_TURN, 0)
    for k, step_angle in enumerate(formats.cordic_angles()):
        sign = np.where(imaginary < 0, -1, 1)
        real, imaginary = real + sign * (imaginary >> k), imaginary - sign * (real >> k)
        angle = angle + sign * step_angle
    return wrapped(angle)


def pilot_lanes(design: LiveDesign, pilot_age: int) -> IntArray:
    """Return each slot's lane. That of a slot without a pilot is of no account."""
    ages = pilot_age + design.required_pilots.spacing * np.arange(design.pilot_slots.slots)
    return np.maximum(design.word_symbols - 1 - ages, 0)


class PilotHistory:
    """The latest pilots' columns, the newest first."""

    def __init__(self, *shape: int) -> None:
        self.kept = np.zeros(shape, np.int64)

    def step(self, columns: IntArray, valid: IntArray) -> IntArray:
        """Shift the valid columns in, and return the history as it was before."""
        kept = self.kept
        self.kept = np.concatenate([columns[..., : valid.sum()], kept], -1)[..., : kept.shape[-1]]
        return kept


class PilotSamples:
    def __init__(self, design: LiveDesign) -> None:
        self._design = design
        self._slots = design.pilot_slots.slots
        shape = (4, design.equalizer_taps, self._slots)
        self._valid = Delay(latencies.REGISTER, (self._slots,))
        self._selected = Delay(latencies.REGISTER, shape)
        self._history = PilotHistory(4, design.equalizer_taps, self._slots + _CENTRE)
        self._out = Delay(
            latencies.WINDOW_TO_PILOT_ERROR - latencies.REGISTER - latencies.SHIFT_REGISTER, shape
        )

    def step(self, under_taps: IntArray, pilot_age: int, valid: IntArray) -> IntArray:
        """Take what each symbol's taps meet, (4, symbols, taps), and give the same for each slot, later."""
        selected = self._selected.step(under_taps[:, pilot_lanes(self._design, pilot_age)].swapaxes(1, 2))
        history = self._history.step(selected, self._valid.step(valid))
        return np.asarray(self._out.step(history[..., _CENTRE:]).swapaxes(1, 2))


class PilotDetector:
    def __init__(self, design: LiveDesign) -> None:
        self._design = design
        self._pilots = design.required_pilots
        self._values = np.array(self._pilots.values).T
        self._slots = slots = design.pilot_slots.slots
        self._place = Delay(latencies.LONG_MAC, (2,))
        self._valid = ShiftRegister(slots, latencies.WINDOW_TO_PILOT_ERROR + latencies.LONG_MAC)
        self._pairs = Delay(latencies.REGISTER, (2, 4, slots))
        self._waiting_pairs = Delay(latencies.MAC, (2, 4, slots))
        self._products = Delay(latencies.MAC, (2, slots))
        self._pair_history = PilotHistory(2, 4, slots + _CENTRE)
        self._product_history = PilotHistory(2, slots + 2 * _CENTRE)
        self._centres = Delay(latencies.ADDER_TREE + latencies.CORDIC + latencies.SINCOS, (2, 4, slots))
        self._carrier = Sincos(slots)
        self._squared_errors = Delay(latencies.LONG_MAC, (2,))
        self._shrink = Delay(latencies.MAC + latencies.REGISTER, (2,))
        self.angles = Delay(latencies.ADDER_TREE + latencies.CORDIC, (slots,))
        self.pilot_age = Delay(latencies.LONG_MAC + latencies.PILOT_ANGLE)
        self.error = Delay(latencies.MAC, (4, slots))
        self.mse = np.zeros(2, np.int64)

    def valid_after(self, latency: int) -> IntArray:
        """Of the word that the equalizer gave so many clocks ago."""
        return self._valid.window[:, -latencies.LONG_MAC - latency]

    def step(
        self, equalized: IntArray, pilot_age: int, pilot: int, valid: IntArray, is_settled: bool
    ) -> None:
        """The three values of the frame counter belong to the word that is under the equalizer's taps."""
        self.pilot_age.step(pilot_age)
        pilot_age, pilot = self._place.step([pilot_age, pilot])
        known = self._values.take(pilot - np.arange(self._slots), axis=1, mode="wrap")
        pairs = self._pairs.step([equalized[:, pilot_lanes(self._design, pilot_age)], known])
        angles = self._measure_angles(pairs, is_settled)

        entering = self.valid_after(latencies.PILOT_PRODUCT - latencies.SHIFT_REGISTER)
        centres = self._pair_history.step(self._waiting_pairs.step(pairs), entering)[..., _CENTRE:]
        symbols, known = self._centres.step(centres * self.valid_after(latencies.PILOT_PRODUCT))
        carrier = self._carrier.step(angles << formats.PHASE_BITS - formats.ANGLE_BITS)
        shrink = requantize(
            self.mse * self._pilots.shrink_gain, self._pilots.shrink_shift, formats.SHRINK_BITS
        )
        kept_share = 2**formats.FRACTION_BITS - self._shrink.step(shrink * is_settled)
        exact = times(known, *carrier) - times(symbols, kept_share[:, None], 0)
        error = self.error.step(requantize(exact, formats.FRACTION_BITS, formats.ERROR_BITS))

        squares = self._squared_errors.step((error**2).reshape(2, -1).sum(1))
        if self.valid_after(latencies.PILOT_ERROR + latencies.LONG_MAC).any():
            self.mse = self.mse + squares - truncate(self.mse, self._pilots.mse_shift)
        self._valid.step(valid[:, None])

    def _measure_angles(self, pairs: IntArray, is_settled: bool) -> IntArray:
        symbols, known = pairs
        by_polarization = times(symbols, known[0::2], -known[1::2])
        exact = by_polarization[:2] + by_polarization[2:]
        products = self._products.step(
            requantize(exact, formats.PILOT_PRODUCT_SHIFT, formats.PILOT_PRODUCT_BITS)
        )
        entering = self.valid_after(latencies.PILOT_PRODUCT - latencies.SHIFT_REGISTER)
        history = self._product_history.step(products, entering)
        summed = [_CENTRE] if is_settled else range(2 * _CENTRE + 1)
        total = saturate(sum(history[:, age : age + self._slots] for age in summed), formats.PILOT_SUM_BITS)
        return np.asarray(self.angles.step(cordic(*total) * self.valid_after(latencies.PILOT_PRODUCT)))


class PilotCarrier:
    def __init__(self, design: LiveDesign) -> None:
        self._design = design
        self._slots = slots = design.pilot_slots
        size = design.word_symbols
        self._entering = Delay(latencies.REGISTER, (2, slots.slots))
        self._entering_valid = Delay(latencies.REGISTER, (slots.slots,))
        self._last_angle = 0
        self._pilot_age = Delay(latencies.PILOT_HISTORY)
        self._steps = PilotHistory(slots.step_history)
        self._phases = Delay(latencies.PILOT_PHASE - latencies.PILOT_HISTORY, (size,))
        self._carrier = Sincos(size)
        waiting_words = latencies.PILOT_CARRIER - latencies.DEROTATION
        self._waiting = ShiftRegister(4, waiting_words * size + slots.pilots.lookahead_symbols)
        self.angles = PilotHistory(slots.angle_history)
        self.valid = Delay(latencies.PILOT_HISTORY, (slots.slots,))
        self.derotated = Delay(latencies.DEROTATION, (4, size))
        self.phase_error = Delay(latencies.PHASE_ERROR, (2, size))

    def step(self, equalized: IntArray, angles: IntArray, valid: IntArray, pilot_age: int) -> None:
        count = valid.sum()
        earlier = np.append(angles[1:], 0)
        earlier[max(count - 1, 0)] = self._last_angle
        if count:
            self._last_angle = angles[0]
        new_angles, new_steps = self._entering.step([angles, wrapped(angles - earlier)])
        entering = self._entering_valid.step(valid)
        self.valid.step(valid)
        smoothed = self._smoothed(
            self.angles.step(new_angles, entering), self._steps.step(new_steps, entering)
        )
        cos, sin = self._carrier.step(
            self._phases.step(self._interpolated(smoothed, self._pilot_age.step(pilot_age)))
        )

        waiting = self._waiting.step(equalized)[:, : self._design.word_symbols]
        product = times(waiting, cos, -sin)
        derotated = self.derotated.step(requantize(product, formats.FRACTION_BITS, formats.SIGNAL_BITS))
        unit_bits = self._design.point_unit.bit_length() - 1
        point = requantize(nearest_point(self._design, derotated), unit_bits, formats.POINT_BITS)
        self.phase_error.step(imaginary_part_of_correlation(derotated, point))

    def _smoothed(self, angles: IntArray, steps: IntArray) -> IntArray:
        """At the ends of the intervals, the oldest first."""
        weights = self._slots.pilots.smoothing
        ends = self._slots.oldest_end - np.arange(self._slots.intervals + 1)
        exact = sum(weight * (steps[ends - 1 - m] - steps[ends + m]) for m, weight in enumerate(weights))
        return wrapped(angles[ends] + requantize(exact, formats.SMOOTHING_FRACTION_BITS, formats.ANGLE_BITS))

    def _interpolated(self, smoothed: IntArray, pilot_age: int) -> IntArray:
        slots = self._slots
        places = [
            slots.lane_place(lane) + slots.in_intervals(int(pilot_age)) for lane in range(slots.word_symbols)
        ]
        interval, fraction = np.divmod(places, 2**formats.INTERVAL_FRACTION_BITS)
        phases = (smoothed[interval] << formats.INTERVAL_FRACTION_BITS) + wrapped(np.diff(smoothed))[
            interval
        ] * fraction
        return np.asarray(phases << formats.PHASE_BITS - formats.ANGLE_BITS - formats.INTERVAL_FRACTION_BITS)


class PilotCfo:
    def __init__(self, design: LiveDesign) -> None:
        self._pilots = design.required_pilots
        self._expected_step = Delay(latencies.REGISTER)
        self._error_sum = Delay(latencies.REGISTER + latencies.LONG_ADDER_TREE)
        self._update = Delay(latencies.REGISTER)
        self._changes = Delay(latencies.REGISTER, (2,))
        self._has_pilots = Delay(latencies.REGISTER)
        self.phase_noise = PhaseNoise()
        self.residual_cfo = Delay(latencies.REGISTER)
        self.cfo = 0

    def step(self, angles: IntArray, valid: IntArray, controls: FrameControls, applied_cfo: int) -> None:
        in_a_spacing = 2 * self._pilots.spacing * self.residual_cfo.step(self.cfo - applied_cfo)
        expected = self._expected_step.step(
            wrapped(truncate(in_a_spacing, formats.PHASE_BITS - formats.ANGLE_BITS))
        )
        errors = wrapped(-np.diff(angles[: len(valid) + 1]) - expected)
        error_sum = self._error_sum.step((errors * valid).sum())
        update = int(truncate(error_sum, controls.cfo_mu_shift - formats.PILOT_CFO_HEADROOM))
        if controls.cfo_mu_shift == formats.MU_SHIFT_OFF:
            update = 0
        if controls.aliases:
            update = controls.aliases * self._pilots.alias_cfo
        moved = saturate(self.cfo + self._update.step(update), formats.CFO_BITS)
        self.cfo = 0 if controls.clears else int(moved)

        lag = formats.PHASE_NOISE_PILOTS
        changes = wrapped(-np.diff(angles[: 2 * lag + 1 : lag]) - lag * expected)
        newest, before = self._changes.step(truncate(changes, formats.PHASE_NOISE_ANGLE_SHIFT))
        self.phase_noise.step(
            newest, newest + 2 * before, self._has_pilots.step(valid.any()) and controls.is_settled
        )
