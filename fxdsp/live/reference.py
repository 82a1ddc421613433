"""The specification of the front end and back end, in fxpmath. The kernels and the Verilog must equal it.

Each end is a machine that takes one step for each beat or word. In a step it reads its registers, and says
what they will hold a few steps later. Products and sums are exact integers; every rounding and every
limit is fxpmath's. Signals are real arrays, with rows for xi, xq, yi and yq, or for x and y.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from fxpmath import Fxp
from numpy.lib.stride_tricks import sliding_window_view

from fxdsp.chain.kinds import mirrored
from fxdsp.fixed.reference import EXACT_BITS, trace
from fxdsp.fixed.update import changes_over
from fxdsp.live import design as d
from fxdsp.live import steering
from fxdsp.live.back_end import Offer
from fxdsp.live.design import LiveDesign, Settings, Stage, phasor_table
from fxdsp.live.engine import Commit, Output, joined
from fxdsp.support.arrays import ComplexArray, IntArray, to_components, to_field

_TABLE = phasor_table()
_KEPT_STEPS = 8


def rounded(exact: Any, shift: int, bits: int, mode: str = "nearest_posinf") -> IntArray:
    """Shift right, round, and saturate to a signed word."""
    value = np.asarray(exact, np.int64) / 2.0**shift
    return np.asarray(Fxp(value, True, bits, 0, rounding=mode, overflow="saturate").val, np.int64)


def cut(exact: Any, shift: int) -> IntArray:
    """Drop low bits. A negative shift appends zeros."""
    return rounded(exact, shift, EXACT_BITS, "floor")


def times(signal: IntArray, re: Any, im: Any) -> IntArray:
    """Multiply rows of (i, q, i, q) by re + j·im."""
    i, q = signal[0::2], signal[1::2]
    return _interleaved(i * re - q * im, q * re + i * im)


def _interleaved(i: IntArray, q: IntArray) -> IntArray:
    return np.stack([i, q], 1).reshape(-1, *i.shape[1:])


def _phasors(phases: IntArray) -> IntArray:
    """Return the cosines and the sines."""
    return np.moveaxis(_TABLE[cut(phases, d.PHASE_BITS - d.TABLE_BITS) % len(_TABLE)], -1, 0)


class _Pipeline:
    """Registers by name. All are zero after a reset."""

    def __init__(self, **shapes: tuple[int, ...]) -> None:
        self.step, self._shapes = 0, shapes
        self._values: dict[int, dict[str, IntArray]] = defaultdict(dict)

    def put(self, name: str, steps: int, value: Any) -> None:
        self._values[self.step + steps][name] = np.asarray(value, np.int64)

    def get(self, name: str, ago: int = 0) -> Any:
        zeros = np.zeros(self._shapes.get(name, ()), np.int64)
        return self._values.get(self.step - ago, {}).get(name, zeros)

    def shift_in(self, name: str, value: IntArray) -> None:
        """Append to a window, whose oldest entries fall out."""
        self.put(name, 1, np.concatenate([self.get(name), value], -1)[..., value.shape[-1] :])

    def advance(self) -> None:
        self._values.pop(self.step - _KEPT_STEPS, None)
        self.step += 1


class FrontEnd:
    """Level control, the rotation and the frequency offset's removal."""

    def __init__(self, design: LiveDesign) -> None:
        beat = (4, design.lanes)
        self._design, self._r = (
            design,
            _Pipeline(input=beat, turned=beat, output=beat, row=(4,), phasor=(2, 1)),
        )
        self.gain, self._count = 2**d.GAIN_FRACTION, d.FIRST_LEVEL_COUNT
        self._phase = self._timer = self._sum = 0
        self._r.put("rotation", 0, d.NO_ROTATION)

    def step(self, beat: IntArray, rotation: tuple[int, ...], frequency: int, settings: Settings) -> IntArray:
        r, design = self._r, self._design
        bits, fine = design.chain.input.bits, design.chain.input.bits + d.GUARD_BITS
        r.put("input", 1, beat)
        r.put("rotation", design.spare, rotation)
        r.put("row", 1, cut(r.get("rotation") * self.gain, d.GAIN_FRACTION))
        ar, ai, br, bi = r.get("row")
        matrix = np.array([[ar, -ai, br, -bi], [ai, ar, bi, br], [-br, -bi, ar, ai], [bi, -br, -ai, ar]])
        r.put("turned", 2, rounded(matrix @ r.get("input"), d.ROTATION_FRACTION - d.GUARD_BITS, fine))
        r.put("phasor", 2, _phasors(self._phase + frequency * np.arange(design.lanes)))
        self._phase = (self._phase + frequency * design.lanes) % 2**d.PHASE_BITS
        cos, sin = r.get("phasor")
        r.put("output", 2, rounded(times(r.get("turned"), cos, -sin), d.FRACTION + d.GUARD_BITS, bits))
        r.put("power", 2 + design.spare, (cut(r.get("turned"), fine - design.level_bits) ** 2).sum())
        self._control_level(settings)
        output = r.get("output")
        r.advance()
        return np.asarray(output)

    def _control_level(self, settings: Settings) -> None:
        """After each block the gain takes a Newton step, divided by about the blocks since the last jump."""
        r, due, spare = self._r, self._timer >= settings.level_beats, self._design.spare
        power = r.get("power") if self._timer >= d.settling_beats(spare) else 0
        total = int(rounded(self._sum + power, 0, d.LEVEL_TOTAL_BITS + 1))
        self._sum, self._timer = (0, 0) if due else (total, self._timer + 1)
        r.put("total", 1, total)
        r.put("due", 3 + spare, due)
        measured = cut(r.get("total") * settings.level_scale, d.LEVEL_SHIFT)
        r.put("error", 1 + spare, max(2**d.LEVEL_FRACTION - measured, -(2**d.LEVEL_FRACTION)))
        r.put("change", 1, self.gain * r.get("error"))
        if r.get("due"):
            jumped = abs(r.get("error", 1)) > d.LEVEL_JUMP
            gear = 0 if jumped else min((self._count + 1).bit_length() - 1, settings.level_gear)
            r.put("step", spare, cut(r.get("change"), d.LEVEL_FRACTION + 1 + gear))
            self._count = 0 if jumped else min(self._count + 1, 127)
        self.gain = max(int(rounded(self.gain + r.get("step"), 0, d.GAIN_BITS + 1)), d.LEAST_GAIN)


class Steering:
    """The program's machine: it fetches two operands, multiplies them, adds and stores, a step each."""

    def __init__(self, design: LiveDesign) -> None:
        self._program, self._spare = steering.program(design.taps, design.spare), design.spare
        self._restart()

    def _restart(self) -> None:
        self._r, self._sum = _Pipeline(), 0
        self._variables = [2**steering.FRACTION] + [0] * (len(self._program.variables) - 1)

    @property
    def rotation(self) -> tuple[int, ...]:
        return tuple(rounded(self._variables[:4], steering.FRACTION - d.ROTATION_FRACTION, d.WIDTH, "floor"))

    def step(self, taps: IntArray, settings: tuple[int, ...], locked: bool) -> None:
        r, code = self._r, self._program
        coarse = cut(taps, d.TAP_SHIFT + d.FRACTION - steering.FRACTION).ravel()
        operands = [*coarse, *settings, locked << steering.FRACTION, *code.constants, *self._variables]
        a, b, sign, variable = code.steps[r.step % len(code.steps)]
        r.put("product", 2, sign * operands[a] * operands[b])
        r.put("last", 2, variable >= 0)
        r.put("store", 2 + self._spare, variable + 1)
        r.put("total", self._spare, self._sum + r.get("product"))
        self._sum = 0 if r.get("last") else self._sum + r.get("product")
        if store := r.get("store"):
            self._variables[store - 1] = int(rounded(r.get("total"), steering.FRACTION, steering.WORD_BITS))
        r.advance()
        if not settings[0]:
            self._restart()


class Controls(NamedTuple):
    """What a stage tells the loops. `fresh` starts a search, and `restart` the first of two."""

    equalizer_gear: int = 0
    phase_gear: int = 0
    frequency_gear: int = 0
    blind: bool = False
    searching: bool = False
    tied: bool = False
    fresh: bool = False
    restart: bool = False


class BackEnd:
    """The matched filter, the equalizer, carrier recovery, decisions, and the stages of acquisition."""

    def __init__(self, design: LiveDesign) -> None:
        size, self._design = design.symbols, design
        word, pair, taps = (4, size), (2, size), (2, 2, design.taps, 2)
        self.pipeline = _Pipeline(
            **dict.fromkeys(("equalized", "turned", "error", "refined", "miss"), word),
            **dict.fromkeys(("angle", "power", "phase_error", "slip"), pair),
            **dict.fromkeys(("phase_sum", "miss_sum"), (2,)),
            unfiltered=(4, 2 * size + 2 * len(design.matched) - 2),
            filtered=(4, 2 * size),
            **dict.fromkeys(("window", "coarse"), (4, 2 * size + design.taps - 1)),
            phasor=(2, *pair),
            fourth=word,
            fourths=(4, size + d.LAGS),
            both_errors=(size + 2 * d.NEIGHBOURS,),
            waiting=(4, (4 + design.spare) * size + d.NEIGHBOURS),
            gradient=taps,
            whitened=taps,
            tap_step=taps,
        )
        self._centred = np.zeros(taps, np.int64)
        self._centred[(0, 1), (0, 1), design.taps // 2, 0] = 2 ** (d.TAP_SHIFT + d.FRACTION)
        self.taps, self.errors = self._centred, np.zeros(2, np.int64)
        self._phases = np.full(2, design.first_phase)
        self.stage, self._timer, self._controls = Stage.TRY, 0, Controls()
        self.steering = Steering(design)
        self.rotation: tuple[int, ...] | None = None
        self.frequency = self.offered = self.assumed = self.losses = 0

    def step(self, word: IntArray, settings: Settings, tap_change: IntArray | None) -> IntArray:
        if self._design.steers:
            if self.epoch_ends:
                self.rotation = self.steering.rotation if settings.steering[0] else None
            self.steering.step(self.taps, settings.steering, self.stage is Stage.LOCKED)
        controls, self._controls = self.controls(settings), self._ordered(settings)
        self._equalize(word)
        self._detect(controls.blind)
        self._refine()
        self._adapt(controls, tap_change)
        self._follow(controls, settings)
        output = self.pipeline.get("refined", 1)
        self.pipeline.advance()
        return np.asarray(output)

    @property
    def epoch_ends(self) -> bool:
        return (self.pipeline.step + 1) * self._design.beats % self._design.epoch == 0

    def controls(self, settings: Settings) -> Controls:
        """Return what reaches the loops in this step."""
        return self._controls if self._design.spare else self._ordered(settings)

    def _ordered(self, settings: Settings) -> Controls:
        stage, gears, starts = self.stage, settings.stages[self.stage], self._timer == 0
        searching, tied = Stage.TIED <= stage < Stage.LOCKED, stage in (Stage.TIED, Stage.TIED_AGAIN)
        modes = (
            searching or stage is Stage.PULL,
            searching,
            tied,
            tied and starts,
            stage is Stage.TIED and starts,
        )
        return Controls(gears.equalizer, gears.phase, gears.frequency, *modes)

    def _nearest(self, signal: IntArray) -> IntArray:
        """Return the nearest point, as odd whole numbers."""
        design = self._design
        return np.clip(2 * cut(signal, design.unit.bit_length()) + 1, -design.outer, design.outer)

    def _under_taps(self, window: IntArray) -> IntArray:
        """Return what each symbol's taps meet, newest first: (4, symbols, taps)."""
        return sliding_window_view(window, self._design.taps, -1)[:, self._design.parity :: 2, ::-1]

    def _equalize(self, word: IntArray) -> None:
        r, design = self.pipeline, self._design
        r.shift_in("unfiltered", word)
        pulse = mirrored(np.array(design.matched))
        exact = sliding_window_view(r.get("unfiltered"), len(pulse), -1) @ pulse
        r.put("filtered", 2 + design.spare, rounded(exact, design.matched_shift, d.WIDTH))
        r.shift_in("window", r.get("filtered"))
        dithered = r.get("filtered") + design.dither(r.step)
        r.shift_in("coarse", rounded(dithered, d.COARSE_SHIFT, d.COARSE_BITS, "floor"))
        met, taps = self._under_taps(r.get("window")), cut(self.taps, d.TAP_SHIFT)
        products = [times(met, own[:, None, :, 0], own[:, None, :, 1]) for own in taps]
        exact = np.concatenate([own.reshape(2, 2, design.symbols, -1).sum((0, 3)) for own in products])
        r.put("equalized", 2 + design.spare, rounded(exact, d.FRACTION, d.WIDTH))
        r.put("offset", design.spare, self.frequency - self.assumed)
        r.put("angle", 1, self._phases[:, None] + 2 * r.get("offset") * np.arange(design.symbols))
        r.put("phasor", 1, _phasors(r.get("angle")))
        equalized, (cos, sin) = r.get("equalized"), r.get("phasor")
        r.put("turned", 2, rounded(times(equalized, cos, -sin), d.FRACTION, d.WIDTH))
        r.put("power", 2, rounded(equalized[0::2] ** 2 + equalized[1::2] ** 2, d.POWER_SHIFT, d.WIDTH + 1))

    def _detect(self, blind: bool) -> None:
        """Make the errors of the equalizer, the phase and the frequency."""
        r, design = self.pipeline, self._design
        turned, power = r.get("turned"), np.repeat(r.get("power"), 2, 0)
        outer = (design.outer_power < power) & (power <= design.corner_limit)
        if blind:
            point = np.where(turned < 0, -1, 1) * design.outer * outer
            error = times(r.get("equalized", 2), rounded(design.modulus - r.get("power"), 0, d.WIDTH), 0)
        else:
            point = self._nearest(turned)
            error = times(point * design.unit - turned, *r.get("phasor", 2))
        r.put("error", 3, rounded(error, d.FRACTION, d.ERROR_BITS))
        r.put("phase_error", 1, times(turned, point[0::2], -point[1::2])[1::2])
        r.put("phase_sum", 1 + design.spare, r.get("phase_error").sum(1))

        i, q = abs(turned[0::2]), abs(turned[1::2])
        cos = 32 * np.minimum(i, q) < 13 * np.maximum(i, q)
        sin = (turned[0::2] < 0) ^ (turned[1::2] < 0) ^ (i > q)
        r.put("fourth", 1, (2 * _interleaved(cos, sin) - 1) * outer)
        r.shift_in("fourths", r.get("fourth"))
        earlier = sliding_window_view(r.get("fourths")[:, :-1], d.LAGS, -1) @ np.arange(1, d.LAGS + 1)
        r.put("slip", 1, times(r.get("fourths")[:, d.LAGS :], earlier[0::2], -earlier[1::2])[1::2])
        r.put("slip_sum", 1 + design.spare, r.get("slip").sum())

    def _refine(self) -> None:
        """Take off the phase that a symbol's neighbours show. Its own error does not count."""
        r, design = self.pipeline, self._design
        r.shift_in("both_errors", r.get("phase_error").sum(0))
        windows = sliding_window_view(r.get("both_errors"), 2 * d.NEIGHBOURS + 1)
        around = windows.sum(1) - windows[:, d.NEIGHBOURS]
        r.put("fine", 2 + design.spare, rounded(around * design.fine_gain, d.FINE_SHIFT, d.FRACTION))
        exact = times(r.get("waiting")[:, : design.symbols], 2**d.FRACTION, -r.get("fine"))
        r.shift_in("waiting", r.get("turned"))
        r.put("refined", 2, rounded(exact, d.FRACTION, d.WIDTH))
        refined = r.get("refined")
        r.put("miss", 1, rounded(refined - self._nearest(refined) * design.unit, 0, d.ERROR_BITS))
        r.put("miss_sum", 2 + design.spare, (r.get("miss") ** 2).reshape(2, -1).sum(1))

    def _adapt(self, controls: Controls, change: IntArray | None) -> None:
        r, design, gear = self.pipeline, self._design, controls.equalizer_gear
        met = self._under_taps(r.get("coarse", design.gradient_words))
        error = r.get("error")
        sums = [np.einsum("ps,qsk->pqk", error[a::2], met[b::2]) for a in (0, 1) for b in (0, 1)]
        r.put("gradient", 2 + design.spare, np.stack([sums[0] + sums[3], sums[2] - sums[1]], -1))
        r.put("whitened", 1 + 2 * design.spare, np.array(design.whitening) @ r.get("gradient"))
        gradient = r.get("whitened")
        if controls.tied:  # each tap's matrix stays [[a, b], [−b*, a*]], so the outputs stay apart
            gradient = (
                gradient + gradient[::-1, ::-1] * [1, -1] * (2 * np.eye(2, dtype=int) - 1)[..., None, None]
            )
        r.put(
            "tap_step",
            1,
            cut(gradient, gear - d.TAP_HEADROOM)
            - cut(self.taps, design.leak_shift) * (gear < d.LEAKLESS_GEAR),
        )
        if change is not None:
            r.put("tap_step", design.spare, change << d.CHANGE_SHIFT)
        self.taps = self._centred if controls.fresh else rounded(self.taps + r.get("tap_step"), 0, d.TAP_BITS)

    def _follow(self, controls: Controls, settings: Settings) -> None:
        r, design, stage, following = self.pipeline, self._design, self.stage, self._next(settings)
        sums = r.get("phase_sum")
        # The two phases move mostly together, so that they settle on the same quarter turn.
        pull = cut(5 * sums + 3 * sums[::-1], controls.phase_gear - d.PHASE_HEADROOM)
        self._phases = (self._phases + 2 * design.symbols * r.get("offset") + pull) % 2**d.PHASE_BITS
        if controls.fresh:
            self._phases = np.zeros(2, np.int64)
        self.errors = self.errors + r.get("miss_sum") - cut(self.errors, design.average_shift)
        if self.epoch_ends:
            reach = {Stage.JUMP: 2**d.PHASE_BITS, Stage.LOCKED: design.slew}.get(stage, 0)
            self.assumed = self.offered
            self.offered += min(max(self.frequency - self.offered, -reach), reach)
        detected = r.get("slip_sum") if controls.searching else sums.sum()
        r.put("frequency_step", design.spare, cut(detected, controls.frequency_gear - d.LOOP_HEADROOM))
        moved = rounded(self.frequency + r.get("frequency_step"), 0, d.FREQUENCY_BITS)
        self.frequency = 0 if controls.restart else int(moved)
        self.losses += stage is Stage.LOCKED and following is not stage
        self._timer = self._timer + 1 if following is stage and stage is not Stage.LOCKED else 0
        self.stage = following

    def _next(self, settings: Settings) -> Stage:
        stage, error = self.stage, self.errors.max()
        if stage is Stage.LOCKED:
            return Stage.PULL if error > settings.lose_above else stage
        if self._timer < settings.stages[stage].words:
            return stage
        if stage in (Stage.TRY, Stage.DECIDE) and error < settings.lock_below:
            return Stage.LOCKED
        near = abs(self.frequency - self.assumed) <= self._design.far
        return Stage.PULL if stage is Stage.FREE_AGAIN or (stage is Stage.FREE and near) else Stage(stage + 1)


class Specification:
    """Both ends around the chain's own specification, from reset. It has the calls of `LiveEngine`."""

    def __init__(self, design: LiveDesign) -> None:
        self.design, self.settings = design, design.settings
        self.front, self.back = FrontEnd(design), BackEnd(design)
        self.beats = 0
        self._prepared = np.zeros((4, 0), np.int64)
        self._rotation: tuple[int, ...] = d.NO_ROTATION
        self._commits: list[tuple[int, Commit]] = []
        self._offers = [Offer(), Offer()]

    def commit(self, commit: Commit) -> None:
        self._commits.append((self.beats, commit))
        self._rotation = commit.rotation or self._rotation

    def __call__(self, samples: ComplexArray) -> Output:
        counts, size, parts = to_components(samples).astype(np.int64), self.design.lanes, list[Output]()
        while counts.shape[1]:
            count = (self.design.epoch - self.beats % self.design.epoch) * size
            parts.append(self._within_epoch(counts[:, :count]))
            counts = counts[:, count:]
        return joined(parts)

    def registers(self) -> dict[str, float]:
        back, front = self.back, {"GAIN": self.front.gain, "FREQUENCY": self.back.frequency}
        errors = dict(zip(("ERROR_X", "ERROR_Y"), back.errors, strict=True))
        return {
            "STAGE": back.stage,
            "LOSSES": back.losses,
            **front,
            "FRONT_FREQUENCY": self._offers[-2].frequency,
            **errors,
        }

    @property
    def taps(self) -> ComplexArray:
        return np.asarray(self.back.taps @ [1, 1j])

    def _within_epoch(self, counts: IntArray) -> Output:
        """The front end removes the frequency that the back end offered two epochs before."""
        design, (frequency, rotation) = self.design, self._offers[-2]
        beats = np.hsplit(counts, counts.shape[1] // design.lanes)
        prepared = np.hstack(
            [self.front.step(beat, rotation or self._rotation, frequency, self.settings) for beat in beats]
        )
        self._prepared = np.hstack([self._prepared, prepared])
        changes = {
            beat + design.change_words * design.beats: np.stack(
                [c.tap_change.real, c.tap_change.imag], -1
            ).astype(int)
            for beat, c in self._commits
        }
        words, stages = [], []
        for word in np.hsplit(self._filtered(counts.shape[1]), len(beats) // design.beats):
            stages.append(self.back.stage)
            words.append(self.back.step(word, self.settings, changes.get(self.beats)))
            self.beats += design.beats
        self._offers += [Offer(self.back.offered, self.back.rotation)] * (self.beats % design.epoch == 0)
        return Output(to_field(np.hstack(words)), np.array(stages), to_field(prepared))

    def _filtered(self, count: int) -> IntArray:
        chain = self.design.chain
        start = max(self._prepared.shape[1] - count - chain.lead_in - chain.delay, 0)
        start -= start % chain.period
        source = self._prepared[:, start:]
        commits = [(max(beat * self.design.lanes - start, 0), own.chain) for beat, own in self._commits]
        nodes = changes_over(chain, commits, source) if commits else trace(chain, source)
        return list(nodes)[-1].values[:, -count:]
