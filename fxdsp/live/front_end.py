"""The front end, compiled: a rotation with the level's gain in it, then the frequency offset's removal."""

from typing import Any

import numpy as np

from fxdsp.live import design as d
from fxdsp.live.design import LiveDesign, Settings
from fxdsp.live.words import RING, both_floored, both_rounded, floored, phasor, squared, wrapped
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.simd import kernel

_STATE = ("beat", "phase", "gain", "timer", "sum", "count")
_LEVEL = ("power", "total", "due", "error", "error_due", "change", "change_due", "jumped", "step")


class FrontEnd:
    """Takes samples, (n, 2), in whole beats, and gives what the chain gets in the same beats."""

    def __init__(self, design: LiveDesign, exact: bool) -> None:
        self._design, self._exact = design, exact
        self.state: Any = np.zeros(1, [(name, float) for name in _STATE])
        self.state["gain"], self.state["count"] = 2**d.GAIN_FRACTION, d.FIRST_LEVEL_COUNT
        self._level = np.zeros(RING, [(name, float) for name in _LEVEL])
        self._samples = np.zeros((3, RING, design.lanes, 2), complex)
        self._rows, self._rotations = np.zeros((RING, 2), complex), np.tile(_row(d.NO_ROTATION), (RING, 1))
        self._phases = np.zeros((RING, 2))

    def __call__(
        self, samples: ComplexArray, rotation: tuple[int, ...], frequency: float, settings: Settings
    ) -> ComplexArray:
        """Remove `frequency`, which is what the back end offered for this epoch."""
        design, out = self._design, np.empty_like(samples)
        formats = (design.chain.input.bits, design.level_bits, design.spare, d.settling_beats(design.spare))
        level = (settings.level_beats, settings.level_scale, settings.level_gear)
        memory = (self.state, self._level, self._samples, self._rotations, self._rows, self._phases)
        _run(samples, out, *memory, _row(rotation), frequency, formats, level, self._exact)
        return out


def _row(rotation: tuple[int, ...]) -> ComplexArray:
    return np.array(rotation, float).view(complex)


@kernel
def _run(
    samples: ComplexArray,
    out: ComplexArray,
    states: Any,
    level: Any,
    held: ComplexArray,
    rotations: ComplexArray,
    rows: ComplexArray,
    phases: FloatArray,
    rotation: ComplexArray,
    frequency_removed: float,
    formats: tuple[int, int, int, int],
    settings: tuple[int, int, int],
    exact: bool,
) -> None:
    (bits, level_bits, spare, settling), (level_beats, level_scale, level_gear) = formats, settings
    state, inputs, turned, results, lanes = states[0], held[0], held[1], held[2], held.shape[2]
    fine = bits + d.GUARD_BITS
    for first in range(0, len(samples), lanes):
        beat = int(state.beat)
        now, then, later = beat % RING, (beat + 1) % RING, (beat + 2) % RING
        (a, b), (phase, frequency), power = rows[now], phases[now], 0.0
        for lane in range(lanes):
            x, y = inputs[now, lane]
            pair = (a * x + b * y, np.conj(a) * y - np.conj(b) * x)
            back = np.conj(phasor(phase + lane * frequency, exact))
            for p in range(2):
                inputs[then, lane, p] = samples[first + lane, p]
                turned[later, lane, p] = both_rounded(
                    pair[p], d.ROTATION_FRACTION - d.GUARD_BITS, fine, exact
                )
                own = turned[now, lane, p]
                power += squared(both_floored(own, fine - level_bits, exact))
                results[later, lane, p] = both_rounded(own * back, d.FRACTION + d.GUARD_BITS, bits, exact)
                out[first + lane, p] = results[now, lane, p]
        for k in range(2):
            rotations[(beat + spare) % RING, k] = rotation[k]
            rows[then, k] = both_floored(rotations[now, k] * state.gain, d.GAIN_FRACTION, exact)
        phases[later, 0], phases[later, 1] = state.phase, frequency_removed
        state.phase = wrapped(state.phase + lanes * frequency_removed)

        old, new, judged = level[now], level[then], level[(beat + 1 + spare) % RING]
        level[(beat + 2 + spare) % RING].power = power
        total = state.sum + old.power * (state.timer >= settling)
        new.total, new.due = min(total, 2.0**d.LEVEL_TOTAL_BITS - 1), state.timer >= level_beats
        state.sum, state.timer = (0.0, 0.0) if new.due else (new.total, state.timer + 1)
        measured = floored(old.total * level_scale * 2.0**-d.LEVEL_SHIFT, exact)
        judged.error, judged.error_due = (
            max(2**d.LEVEL_FRACTION - measured, -(2.0**d.LEVEL_FRACTION)),
            old.due,
        )
        new.change, new.change_due = state.gain * old.error, old.error_due
        new.jumped, step = abs(old.error) > d.LEVEL_JUMP, 0.0
        if old.change_due:
            count, gear = 0 if old.jumped else int(state.count), 0
            while gear < level_gear and count + 1 >> gear + 1:
                gear += 1
            step = floored(old.change / (2 << d.LEVEL_FRACTION + gear), exact)
            state.count = 0 if old.jumped else min(count + 1, 127)
        level[(beat + spare) % RING].step = step
        state.gain = min(max(state.gain + level[now].step, d.LEAST_GAIN), 2**d.GAIN_BITS - 1)
        state.beat += 1
