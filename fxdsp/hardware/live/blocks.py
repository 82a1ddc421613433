"""Each block of the receiver on its own: what its ports carry at every step, by the fxpmath specification."""

from collections import defaultdict
from typing import Any

import numpy as np

from fxdsp.hardware.live.registers import parts
from fxdsp.hardware.live.script import Script
from fxdsp.hardware.live.streams import all_stages
from fxdsp.live import design as d
from fxdsp.live import reference
from fxdsp.live.design import LiveDesign, Settings, Stage
from fxdsp.live.engine import LiveEngine, decisions
from fxdsp.live.steering import WORD_BITS
from fxdsp.support.arrays import ComplexArray, IntArray, to_components, to_field

Ports = dict[str, int]
Steps = dict[str, list[tuple[Ports, Ports]]]
"""For each module and step: the inputs, and the outputs that stand before the step."""


def block_steps(design: LiveDesign, source: IntArray) -> Steps:
    """Run the test of all stages, and let the specification follow each end of the engine."""
    engine, follower = LiveEngine(design), _Follower(design)
    front, back = engine.front, engine.back

    class Front:
        def __getattr__(self, name: str) -> Any:
            return getattr(front, name)

        def __call__(self, samples: ComplexArray, rotation: Any, frequency: float, settings: Settings) -> Any:
            follower.front(_counts(samples), rotation, int(frequency), settings)
            return front(samples, rotation, frequency, settings)

    class Back:
        def __getattr__(self, name: str) -> Any:
            return getattr(back, name)

        def __call__(self, samples: ComplexArray, settings: Settings, change: ComplexArray | None) -> Any:
            follower.back(_counts(samples), settings, change)
            return back(samples, settings, change)

    engine.front, engine.back = Front(), Back()  # type: ignore[assignment]
    all_stages(Script(design, source, engine))
    return follower.steps


def _counts(samples: ComplexArray) -> IntArray:
    return to_components(samples.T).astype(np.int64)


def _packed(values: Any, bits: int) -> int:
    """Return values side by side, the first lowest."""
    return sum(int(value) % 2**bits << bits * place for place, value in enumerate(np.ravel(values)))


class _Follower:
    def __init__(self, design: LiveDesign) -> None:
        self._design, self._front, self._back = design, reference.FrontEnd(design), reference.BackEnd(design)
        self.steps: Steps = defaultdict(list)

    def front(self, counts: IntArray, rotation: tuple[int, ...], frequency: int, settings: Settings) -> None:
        bits, steps = self._design.chain.input.bits, self.steps["front_end"]
        level = {name: value for name, value in settings if name.startswith("level_")}
        for beat in np.hsplit(counts, counts.shape[1] // self._design.lanes):
            if steps and len(steps) % self._design.epoch == 0:
                steps[-1][0]["offered"] = _packed(frequency, 32)
            # Only the offer in an epoch's last beat may count.
            inputs = {
                "in": _packed(beat.T, bits),
                "rotation": _packed(rotation, d.WIDTH),
                "offered": len(steps),
            }
            outputs = {"gain": self._front.gain, "frequency": _packed(frequency, 32)}
            outputs["out"] = _packed(self._front.step(beat, rotation, frequency, settings).T, bits)
            steps.append((inputs | level, outputs))

    def back(self, counts: IntArray, settings: Settings, change: ComplexArray | None) -> None:
        added = None if change is None else parts(change).reshape(*change.shape, 2)
        for word in np.hsplit(counts, counts.shape[1] // (2 * self._design.symbols)):
            self._note(word, settings, added)
            self._back.step(word, settings, added)
            added = None

    def _note(self, word: IntArray, settings: Settings, change: IntArray | None) -> None:
        design, back, r = self._design, self._back, self._back.pipeline
        filtered, equalized, turned = (
            _packed(r.get(own).T, d.WIDTH) for own in ("filtered", "equalized", "turned")
        )
        error, phase_errors = (
            _packed(r.get("error").T, d.ERROR_BITS),
            _packed(r.get("phase_error"), d.WIDTH + 5),
        )
        errors, frequency, assumed = (_packed(own, 32) for own in (back.errors, back.frequency, back.assumed))
        controls, symbols = back.controls(settings), r.get("refined", 1)
        tied, fresh = {"tied": int(controls.tied)}, {"fresh": int(controls.fresh)}
        modes = {name: int(getattr(controls, name)) for name in ("blind", "searching", "fresh", "restart")}
        changes = {
            "change": int(change is not None),
            "changes": _packed(-1 if change is None else change, d.CHANGE_BITS),
        }
        limits = {"lock_below": settings.lock_below, "lose_above": settings.lose_above}
        all_gears = _packed([own.packed for own in settings.stages], 31)
        ports = {
            "matched_filter": ({"in": _packed(word.T, design.chain.output.bits)}, {"out": filtered}),
            "equalizer": (
                {"in": filtered, "error": error, "gear": controls.equalizer_gear, **tied, **fresh, **changes},
                {"out": equalized, "taps": _packed(back.taps, d.TAP_BITS)},
            ),
            "carrier_recovery": (
                {
                    "in": equalized,
                    "phase_gear": controls.phase_gear,
                    "frequency_gear": controls.frequency_gear,
                    "assumed": assumed,
                    **modes,
                },
                {"turned": turned, "error": error, "phase_errors": phase_errors, "frequency": frequency},
            ),
            "decisions": (
                {"in": turned, "phase_errors": phase_errors},
                {
                    "symbols": _packed(symbols.T, d.WIDTH),
                    "labels": _packed(decisions(design, to_field(symbols)).T, design.label_bits),
                    "errors": errors,
                },
            ),
            "acquisition": (
                {"all_gears": all_gears, "errors": errors, "frequency": frequency, **limits},
                {
                    "stage": int(back.stage),
                    "losses": int(back.losses),
                    "offered": _packed(back.offered, 32),
                    "assumed": assumed,
                    **modes,
                    **tied,
                },
            ),
        }
        if design.spare:  # without, the gears follow their input within the step
            ports["acquisition"][1]["gears"] = _packed(controls[:3], 5)
        if design.steers:
            inputs = {
                "taps": _packed(back.taps, d.TAP_BITS),
                "settings": _packed(settings.steering, WORD_BITS),
            }
            inputs |= {"locked": int(back.stage is Stage.LOCKED), "epoch_ends": int(back.epoch_ends)}
            offer = back.rotation and {"offer": _packed([*back.rotation, 1], d.WIDTH)}
            ports["steering"] = (inputs, offer or {})
        for name, own in ports.items():
            self.steps[name].append(own)
