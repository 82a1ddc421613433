"""The back end, compiled: matched filter, adaptive equalizer, carrier recovery, decisions and lock."""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import design as d
from fxdsp.live import steering
from fxdsp.live.design import LiveDesign, Settings, Stage
from fxdsp.live.words import (
    RING,
    both_floored,
    both_rounded,
    floored,
    limited,
    phasor,
    rounded,
    squared,
    wrapped,
)
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray
from fxdsp.support.simd import inlined, kernel

_STATE = ("word", "stage", "timer", "frequency", "offered", "assumed", "losses")
_MACHINE, _LASTING = 10, len(steering.STATE)
_CONTROLS = 7
"""What takes `spare` words to reach the loops: the stage, whether it starts, three gears, the frequency's
offset from the front end's, and its next step."""


class _Constants(NamedTuple):
    symbols: int
    side: int
    outer: int
    parity: int
    modulus: int
    outer_power: int
    corner_limit: int
    fine_gain: int
    epoch_words: int
    far: int
    slew: int
    average_shift: int
    leak_shift: int
    lock_below: int
    lose_above: int
    first_variable: int
    spare: int
    gradient_words: int


class Offer(NamedTuple):
    """What the back end leaves for the front end at the end of an epoch. Only steering gives a rotation."""

    frequency: Any = 0
    rotation: tuple[Any, ...] | None = None


class BackEnd:
    """Takes the chain's output, (n, 2), in whole words. Gives their symbols, (n / 2, 2), and stages."""

    def __init__(self, design: LiveDesign, exact: bool) -> None:
        self._design, self._exact, symbols = design, exact, design.symbols
        self.state: Any = np.zeros(1, [(name, float) for name in _STATE])
        self.taps = np.zeros((2, 2, design.taps), complex)
        _centre(self.taps)
        self.errors = np.zeros(2)
        self._phases = np.full(2, float(design.first_phase))
        self._matched = np.array(design.matched, float)
        self._unfiltered = np.zeros((2 * len(design.matched) - 2, 2), complex)
        earlier = 2 * symbols * (design.matched_words + design.gradient_words) + design.taps - 1
        self._filtered = np.zeros((2, earlier, 2), complex)
        length = 2 ** (RING * symbols + 2 * d.NEIGHBOURS).bit_length()
        self._fields, self._values = np.zeros((8, length, 2), complex), np.zeros((5, length, 2))
        code = steering.program(design.taps, design.spare)
        self._steps = code.steps if design.steers else code.steps[:0]
        self._operands, self._machine = np.zeros(len(code.operands)), np.zeros(_MACHINE)
        self._first_variable = len(code.operands) - len(code.variables)
        self._operands[self._first_variable - len(code.constants) : self._first_variable] = code.constants
        self._operands[self._first_variable], self._steered = 2**steering.FRACTION, np.zeros(5)
        self._sums, self._controls = np.zeros((3, RING, 2)), np.zeros((RING, _CONTROLS))
        self._gradients = np.zeros((3, RING, *self.taps.shape), complex)
        self._whitening = np.array(design.whitening, float)

    @property
    def offer(self) -> Offer:
        rotation = tuple(self._steered[1:]) if self._steered[0] else None
        return Offer(self.state["offered"][0], rotation)

    @property
    def steering_variables(self) -> FloatArray:
        return self._operands[self._first_variable :]

    def __call__(
        self, samples: ComplexArray, settings: Settings, change: ComplexArray | None = None
    ) -> tuple[ComplexArray, IntArray]:
        """`change` takes the place of one update of the taps: the one `spare` words after the first."""
        design, count = self._design, len(samples)
        source, filtered = np.concatenate([self._unfiltered, samples]), np.empty((2, count, 2), complex)
        first = int(self.state["word"][0]) + design.matched_words - 1
        dither = np.repeat(design.dither(first + np.arange(count // 2 // design.symbols)), 2 * design.symbols)
        _match(source, self._matched, design.matched_shift, dither, filtered, self._exact)
        filtered = np.concatenate([self._filtered, filtered], 1)
        self._unfiltered, self._filtered = source[count:], filtered[:, count:]
        values = {"epoch_words": design.epoch // design.beats, "first_variable": self._first_variable} | dict(
            settings
        )
        self._operands[8 * design.taps :][: len(settings.steering)] = settings.steering
        program = (self._steps, self._operands, self._machine, self._steered)
        constants = _Constants(*(values.get(name, getattr(design, name, 0)) for name in _Constants._fields))
        gears = np.array([[value for _, value in stage] for stage in settings.stages])
        out, stages = np.empty((count // 2, 2), complex), np.empty(count // 2 // design.symbols, np.int8)
        loops = (self.state, self.taps, self._phases, self.errors)
        pipeline = (self._fields, self._values, self._sums, self._gradients, self._controls)
        added = self.taps[:0] if change is None else change * 2.0**d.CHANGE_SHIFT
        state = (*loops, *pipeline, added, self._whitening, *program)
        _run(filtered[0], filtered[1], out, stages, *state, constants, gears, self._exact)
        return out, stages


@kernel
def _match(
    source: ComplexArray, half: FloatArray, shift: int, dither: IntArray, out: ComplexArray, exact: bool
) -> None:
    """`out` gets the filtered samples, and then their top bits for the gradient."""
    reach = len(half) - 1
    for n in range(len(dither)):
        for p in range(2):
            re, im = half[0] * source[n + reach, p].real, half[0] * source[n + reach, p].imag
            for k in range(1, reach + 1):
                pair = source[n + reach - k, p] + source[n + reach + k, p]
                re, im = re + half[k] * pair.real, im + half[k] * pair.imag
            out[0, n, p] = both_rounded(complex(re, im), shift, d.WIDTH, exact)
            top = both_floored(out[0, n, p] + (1 + 1j) * dither[n] * exact, d.COARSE_SHIFT, exact)
            out[1, n, p] = complex(limited(top.real, d.COARSE_BITS), limited(top.imag, d.COARSE_BITS))


@kernel
def _centre(taps: ComplexArray) -> None:
    for p in range(2):
        for q in range(2):
            for k in range(taps.shape[2]):
                taps[p, q, k] = 2.0 ** (d.TAP_SHIFT + d.FRACTION) * (p == q and k == taps.shape[2] // 2)


@inlined
def _nearest(value: complex, c: _Constants) -> complex:
    """Return the nearest point, as odd whole numbers."""
    scale, top = c.side / (2 * d.REACH), float(c.outer)
    i, q = 2 * np.floor(value.real * scale) + 1, 2 * np.floor(value.imag * scale) + 1
    return complex(min(max(i, -top), top), min(max(q, -top), top))


@inlined
def _sign(positive: bool) -> float:
    return 1.0 if positive else -1.0


@inlined
def _fourth_power(value: complex) -> complex:
    """Return the signs of the parts of value⁴, with 13/32 for tan 22.5°."""
    i, q = abs(value.real), abs(value.imag)
    return complex(
        _sign(32 * min(i, q) < 13 * max(i, q)), _sign((value.real < 0) ^ (value.imag < 0) ^ (i > q))
    )


@inlined
def _geared(value: float, headroom: int, gear: int, exact: bool) -> float:
    return floored(value * ((1 << headroom) / (1 << gear)), exact)


@inlined
def _following(stage: int, timer: float, words: int, error: float, offset: float, c: _Constants) -> int:
    """Return the stage of the next word."""
    if stage == Stage.LOCKED:
        return Stage.PULL.value if error > c.lose_above else stage
    if timer < words:
        return stage
    if (stage == Stage.TRY or stage == Stage.DECIDE) and error < c.lock_below:
        return Stage.LOCKED.value
    if stage == Stage.FREE_AGAIN or (stage == Stage.FREE and abs(offset) <= c.far):
        return Stage.PULL.value
    return stage + 1


@inlined
def _steer(
    program: IntArray,
    operands: FloatArray,
    machine: FloatArray,
    steered: FloatArray,
    taps: ComplexArray,
    locked: bool,
    word: int,
    c: _Constants,
    exact: bool,
) -> None:
    """Take one step of the program. A variable's number is kept plus 1, so that 0 stores nothing."""
    count, length = 2 * taps.size, taps.shape[2]
    on, one = operands[count] != 0, float(1 << steering.FRACTION)
    if word % c.epoch_words == c.epoch_words - 1:
        steered[0] = on
        for k in range(4):
            part = operands[c.first_variable + k] / (1 << steering.FRACTION - d.ROTATION_FRACTION)
            steered[k + 1] = limited(floored(part, exact), d.WIDTH)
    place, a, b, sign, variable = int(machine[0]), machine[1], machine[2], machine[3], machine[4]
    product, due, total = machine[5], int(machine[6]), machine[7]
    operands[count + steering.SETTINGS] = one * locked
    for k in range(2):
        at = program[place, k]
        if at < count:
            tap = taps[at // (4 * length), at // (2 * length) % 2, at // 2 % length]
            tap = both_floored(tap, d.TAP_SHIFT + d.FRACTION - steering.FRACTION, exact)
            operands[at] = tap.imag if at % 2 else tap.real
        machine[1 + k] = operands[at]
    machine[0], machine[3], machine[4] = (place + 1) % len(program), program[place, 2], program[place, 3] + 1
    machine[5], machine[6], machine[7] = sign * a * b, variable, 0.0 if due else total + product
    result = total + product
    if c.spare:
        result, due, machine[8], machine[9] = machine[8], int(machine[9]), result, due
    if due:
        operands[c.first_variable + due - 1] = rounded(result, steering.FRACTION, steering.WORD_BITS, exact)
    if not on:
        for k in range(_MACHINE):
            machine[k] = 0
        for k in range(_LASTING):
            operands[c.first_variable + k] = one * (k == 0)


@kernel
def _run(
    filtered: ComplexArray,
    coarse: ComplexArray,
    out: ComplexArray,
    stages: IntArray,
    states: Any,
    taps: ComplexArray,
    phases: FloatArray,
    errors: FloatArray,
    fields: ComplexArray,
    values: FloatArray,
    sums: FloatArray,
    gradients: ComplexArray,
    controls: FloatArray,
    change: ComplexArray,
    whitening: FloatArray,
    program: IntArray,
    operands: FloatArray,
    machine: FloatArray,
    steered: FloatArray,
    c: _Constants,
    gears: IntArray,
    exact: bool,
) -> None:
    """A symbol's registers lie in rings, at the time at which they appear times `size`, plus its place."""
    state, size, mask, length = states[0], c.symbols, fields.shape[1] - 1, taps.shape[2]
    equalized, phasors, turned, wanted = fields[0], fields[1], fields[2], fields[3]
    fourths, refined, misses = fields[4], fields[5], fields[6]
    angles, powers, phase_errors, slips, fine = values[0], values[1], values[2], values[3], values[4]
    phase_sums, slip_sums, miss_sums = sums[0], sums[1], sums[2]
    raw, whitened, steps = gradients[0], gradients[1], gradients[2]
    unit, used = d.REACH // c.side, np.empty_like(taps)
    for w in range(len(stages)):
        word, stage = int(state.word), int(state.stage)
        now, then, ahead = word % RING, (word + 1) % RING, controls[(word + c.spare) % RING]
        summed, multiplied = (word + 1 + c.spare) % RING, (word + 2 + c.spare) % RING
        ahead[0], ahead[1], ahead[5] = stage, state.timer == 0, state.frequency - state.assumed
        for k in range(3):
            ahead[2 + k] = gears[stage, 1 + k]
        acting, starts, offset = int(controls[now, 0]), controls[now, 1] != 0, controls[now, 5]
        tap_gear, phase_gear, frequency_gear = (
            int(controls[now, 2]),
            int(controls[now, 3]),
            int(controls[now, 4]),
        )
        searching = acting >= Stage.TIED and acting < Stage.LOCKED
        blind, tied = searching or acting == Stage.PULL, acting == Stage.TIED or acting == Stage.TIED_AGAIN
        stages[w] = stage
        if len(program):
            _steer(program, operands, machine, steered, taps, stage == Stage.LOCKED, word, c, exact)
        for p in range(2):
            phase_sums[summed, p] = slip_sums[summed, p] = miss_sums[multiplied, p] = 0
            for q in range(2):
                for k in range(length):
                    used[p, q, k], raw[multiplied, p, q, k] = (
                        both_floored(taps[p, q, k], d.TAP_SHIFT, exact),
                        0,
                    )

        for s in range(size):
            at = word * size + s
            i, i1, i2, before = at & mask, at + size & mask, at + 2 * size & mask, at - 2 * size & mask
            oldest, dotted = 2 * (size * w + s) + c.parity + length - 1, at + (2 + c.spare) * size & mask
            newest = oldest + 2 * size * c.gradient_words
            for p in range(2):
                total = 0j
                for q in range(2):
                    for k in range(length):
                        total += used[p, q, k] * filtered[newest - k, q]
                equalized[dotted, p] = both_rounded(total, d.FRACTION, d.WIDTH, exact)
                angles[i1, p] = phases[p] + 2 * s * offset
                phasors[i1, p] = phasor(angles[i, p], exact)
                turned[i2, p] = both_rounded(
                    equalized[i, p] * np.conj(phasors[i, p]), d.FRACTION, d.WIDTH, exact
                )
                powers[i2, p] = rounded(squared(equalized[i, p]), d.POWER_SHIFT, d.WIDTH + 1, exact)

                z, outer = turned[i, p], c.outer_power < powers[i, p] <= c.corner_limit
                point = _nearest(z, c)
                if blind:
                    point = complex(_sign(z.real >= 0), _sign(z.imag >= 0)) * c.outer * outer
                    error = equalized[before, p] * limited(c.modulus - powers[i, p], d.WIDTH)
                else:
                    error = (point * unit - z) * phasors[before, p]
                wanted[at + 3 * size & mask, p] = both_rounded(error, d.FRACTION, d.ERROR_BITS, exact)
                phase_errors[i1, p] = z.imag * point.real - z.real * point.imag
                phase_sums[summed, p] += phase_errors[i, p]
                fourths[i2, p] = _fourth_power(z) * outer
                earlier = 0j
                if fourths[i, p]:
                    for lag in range(1, d.LAGS + 1):
                        earlier += (d.LAGS + 1 - lag) * fourths[at - lag & mask, p]
                slips[i1, p] = (fourths[i, p] * np.conj(earlier)).imag
                slip_sums[summed, p] += slips[i, p]

                z = turned[at - (4 + c.spare) * size - d.NEIGHBOURS & mask, p]
                z *= complex(2**d.FRACTION, -fine[i, 0])
                refined[i2, p] = both_rounded(z, d.FRACTION, d.WIDTH, exact)
                miss = refined[i, p] - _nearest(refined[i, p], c) * unit
                misses[i1, p] = complex(limited(miss.real, d.ERROR_BITS), limited(miss.imag, d.ERROR_BITS))
                miss_sums[multiplied, p] += squared(misses[i, p])
                out[w * size + s, p] = refined[at - size & mask, p]
            around, centre = 0.0, at - size - d.NEIGHBOURS
            for k in range(1, d.NEIGHBOURS + 1):
                for p in range(2):
                    around += phase_errors[centre - k & mask, p] + phase_errors[centre + k & mask, p]
            fine[dotted, 0] = rounded(around * c.fine_gain, d.FINE_SHIFT, d.FRACTION, exact)
            for q in range(2):
                for k in range(length):
                    for p in range(2):
                        raw[multiplied, p, q, k] += wanted[i, p] * np.conj(coarse[oldest - k, q])

        leak = (tap_gear < d.LEAKLESS_GEAR) / (1 << c.leak_shift)
        for p in range(2):
            for q in range(2):
                for k in range(length):
                    re, im = 0.0, 0.0
                    for j in range(length):
                        re, im = (
                            re + whitening[k, j] * raw[now, p, q, j].real,
                            im + whitening[k, j] * raw[now, p, q, j].imag,
                        )
                    whitened[(word + 1 + 2 * c.spare) % RING, p, q, k] = complex(re, im)
                    g, tap = whitened[now, p, q, k], taps[p, q, k]
                    if tied:
                        g += _sign(p == q) * np.conj(whitened[now, 1 - p, 1 - q, k])
                    steps[then, p, q, k] = complex(
                        _geared(g.real, d.TAP_HEADROOM, tap_gear, exact) - floored(tap.real * leak, exact),
                        _geared(g.imag, d.TAP_HEADROOM, tap_gear, exact) - floored(tap.imag * leak, exact),
                    )
                    if w == 0 and len(change):
                        steps[(word + c.spare) % RING, p, q, k] = change[p, q, k]
                    tap += steps[now, p, q, k]
                    taps[p, q, k] = complex(limited(tap.real, d.TAP_BITS), limited(tap.imag, d.TAP_BITS))
        fresh = tied and starts
        if fresh:
            _centre(taps)

        following = _following(stage, state.timer, gears[stage, 0], max(errors[0], errors[1]), ahead[5], c)
        for p in range(2):
            pull = _geared(
                5 * phase_sums[now, p] + 3 * phase_sums[now, 1 - p], d.PHASE_HEADROOM, phase_gear, exact
            )
            phases[p] = 0.0 if fresh else wrapped(phases[p] + 2 * size * offset + pull)
            errors[p] += miss_sums[now, p] - floored(errors[p] / (1 << c.average_shift), exact)
        if word % c.epoch_words == c.epoch_words - 1:
            state.assumed = state.offered
            if stage == Stage.JUMP:
                state.offered = state.frequency
            elif stage == Stage.LOCKED:
                state.offered += min(max(state.frequency - state.offered, -c.slew), c.slew)
        detected = slip_sums[now] if searching else phase_sums[now]
        ahead[6] = _geared(detected[0] + detected[1], d.LOOP_HEADROOM, frequency_gear, exact)
        restart = acting == Stage.TIED and starts
        state.frequency = 0.0 if restart else limited(state.frequency + controls[now, 6], d.FREQUENCY_BITS)
        state.losses += stage == Stage.LOCKED and following != stage
        state.timer = state.timer + 1 if following == stage and stage != Stage.LOCKED else 0.0
        state.stage, state.word = following, word + 1
