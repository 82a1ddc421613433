"""Each block of the receiver alone: what its ports carry in every clock, by the fxpmath specification."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from fxdsp.hardware.live import modules
from fxdsp.hardware.live.modules import Block
from fxdsp.hardware.live.script import Script
from fxdsp.hardware.live.streams import all_stages
from fxdsp.live import formats, latencies
from fxdsp.live.blocks.back_end import BackEnd, BackEndOutput
from fxdsp.live.blocks.front_end import FrontEnd
from fxdsp.live.design import LiveDesign, MonitorSettings, Settings, Stage
from fxdsp.live.engine import LiveEngine, tap_parts
from fxdsp.live.specification import arithmetic, back_end, front_end
from fxdsp.live.specification.back_end import Wires
from fxdsp.support.arrays import ComplexArray, IntArray, to_components, to_field


class Ports(NamedTuple):
    """A module's inputs in one enabled clock, and the outputs that stand before its edge."""

    inputs: dict[str, int]
    outputs: dict[str, int]


def block_vectors(design: LiveDesign, source: IntArray) -> dict[Block, list[Ports]]:
    """Run the test of all stages on the engine, and let the specification follow each of its ends."""
    engine = LiveEngine(design)
    engine.front_end = front = _FollowedFrontEnd(design)
    engine.back_end = back = _FollowedBackEnd(design)
    all_stages(Script(design, source, engine))
    return {modules.FRONT_END: front.vectors} | back.vectors


def sincos_vectors() -> list[Ports]:
    """Look up every entry of the table, with random bits below the address."""
    table = arithmetic.Sincos()
    fraction_bits = formats.PHASE_BITS - formats.SINCOS_ADDRESS_BITS
    entries = 2**formats.SINCOS_ADDRESS_BITS
    addresses = np.arange(entries + latencies.SINCOS) % entries
    phases = (addresses << fraction_bits) + np.random.default_rng(0).integers(
        2**fraction_bits, size=len(addresses)
    )
    return [
        Ports({"phase": int(phase)}, {"out": _packed(table.step(phase), formats.SIGNAL_BITS)})
        for phase in phases
    ]


class _FollowedFrontEnd(FrontEnd):
    def __init__(self, design: LiveDesign) -> None:
        super().__init__(design, exact=True)
        self._design = design
        self._specification = front_end.FrontEnd(design)
        self.vectors: list[Ports] = []

    def __call__(
        self, samples: ComplexArray, rotation: tuple[Any, ...], cfo: float, settings: Settings
    ) -> ComplexArray:
        design = self._design
        applied_cfo = _packed(cfo, formats.PHASE_BITS)
        for beat in _split(samples, design.lanes):
            if self.vectors and len(self.vectors) % design.epoch_beats == 0:
                self.vectors[-1].inputs["pending_cfo"] = applied_cfo
            inputs = {
                "in": _packed(beat.T, design.chain.input.bits),
                "rotation": _packed(rotation, formats.SIGNAL_BITS),
                "pending_cfo": len(self.vectors),  # wrong, since only that of an epoch's last beat may count
                "agc_last_beat": settings.agc_last_beat,
                "agc_scale": settings.agc_scale,
                "agc_max_mu_shift": settings.agc_max_mu_shift,
            }
            outputs = {"gain": self._specification.agc.gain, "applied_cfo": applied_cfo}
            out = self._specification.step(beat, rotation, int(cfo), settings)
            outputs["out"] = _packed(out.T, design.chain.input.bits)
            self.vectors.append(Ports(inputs, outputs))
        return super().__call__(samples, rotation, cfo, settings)


class _FollowedBackEnd(BackEnd):
    def __init__(self, design: LiveDesign) -> None:
        super().__init__(design, exact=True)
        self._design = design
        self._specification = back_end.BackEnd(design)
        self.vectors: dict[Block, list[Ports]] = defaultdict(list)

    def __call__(
        self, samples: ComplexArray, settings: Settings, tap_change: ComplexArray | None = None
    ) -> BackEndOutput:
        design = self._design
        change = None if tap_change is None else tap_parts(tap_change)
        for word in _split(samples, design.word_samples):
            wires = self._specification.step(word, settings, change)
            ports = {
                modules.MATCHED_FILTER: _matched_filter(design, wires, word),
                modules.EQUALIZER: _equalizer(wires, change),
                modules.CARRIER_RECOVERY: _carrier_recovery(wires),
                modules.DECISIONS: _decisions(design, wires),
                modules.ACQUISITION: _acquisition(wires, settings),
            }
            if settings.monitor:
                ports[modules.SIGNAL_MONITOR] = _signal_monitor(design, wires, settings.monitor)
            if design.tracks_sop:
                ports[modules.SOP_TRACKER] = _sop_tracker(wires, settings)
            for block, values in ports.items():
                self.vectors[block].append(values)
            change = None
        return super().__call__(samples, settings, tap_change)


def _matched_filter(design: LiveDesign, wires: Wires, word: IntArray) -> Ports:
    return Ports({"in": _packed(word.T, design.chain.output.bits)}, {"out": _signal(wires.matched)})


def _equalizer(wires: Wires, tap_change: IntArray | None) -> Ports:
    inputs = {
        "in": _signal(wires.matched),
        "error": _packed(wires.equalizer_error.T, formats.ERROR_BITS),
        "mu_shift": wires.controls.equalizer_mu_shift,
        "commit": int(tap_change is not None),
        "tap_change": _packed(-1 if tap_change is None else tap_change, formats.TAP_CHANGE_BITS),
    }
    outputs = {"out": _signal(wires.equalized), "taps": _packed(wires.taps, formats.TAP_BITS)}
    return Ports(inputs | _controls(wires, "constrained", "search_starts"), outputs)


def _carrier_recovery(wires: Wires) -> Ports:
    inputs = {"in": _signal(wires.equalized), "applied_cfo": _packed(wires.applied_cfo, formats.PHASE_BITS)}
    inputs |= _controls(
        wires, "phase_mu_shift", "cfo_mu_shift", "cma", "searching", "search_starts", "reset_cfo"
    )
    outputs = {
        "derotated": _signal(wires.derotated),
        "equalizer_error": _packed(wires.equalizer_error.T, formats.ERROR_BITS),
        "phase_errors": _packed(wires.phase_error, formats.PHASE_ERROR_BITS),
        "cfo": _packed(wires.cfo, formats.PHASE_BITS),
    }
    return Ports(inputs, outputs)


def _decisions(design: LiveDesign, wires: Wires) -> Ports:
    inputs = {
        "in": _signal(wires.derotated),
        "phase_errors": _packed(wires.phase_error, formats.PHASE_ERROR_BITS),
    }
    outputs = {
        "symbols": _signal(wires.symbols),
        "labels": _packed(design.labels(to_field(wires.symbols)).T, design.label_bits),
        "mse": _packed(wires.mse, formats.MSE_BITS),
    }
    return Ports(inputs, outputs)


def _signal_monitor(design: LiveDesign, wires: Wires, settings: MonitorSettings) -> Ports:
    inputs = {
        "matched": _signal(wires.matched),
        "labels": _packed(design.labels(to_field(wires.symbols)).T, design.label_bits),
        "los_below": settings.los_below,
        "min_count": settings.min_count,
    }
    outputs = {
        "level": int(wires.monitor.level),
        "counts": _packed(wires.monitor.counts, formats.CLASS_COUNT_BITS),
        "loss_of_signal": int(wires.monitor.loss_of_signal),
        "covered": int(wires.monitor.covered(settings)),
    }
    return Ports(inputs, outputs)


def _acquisition(wires: Wires, settings: Settings) -> Ports:
    inputs = {
        "stage_settings": _packed([stage.packed for stage in settings.stages], formats.STAGE_SETTINGS_BITS),
        "mse": _packed(wires.mse, formats.MSE_BITS),
        "cfo": _packed(wires.cfo, formats.PHASE_BITS),
        "lock_below": settings.lock_below,
        "lose_above": settings.lose_above,
    }
    if settings.monitor:
        inputs["has_data"] = int(wires.monitor.has_data(settings.monitor))
    outputs = {
        "stage": int(wires.stage),
        "losses": wires.losses,
        "pending_cfo": _packed(wires.handover.cfo, formats.PHASE_BITS),
        "applied_cfo": _packed(wires.applied_cfo, formats.PHASE_BITS),
        "mu_shifts": _packed(list(_controls(wires, *formats.MU_SHIFT_NAMES).values()), formats.MU_SHIFT_BITS),
    }
    return Ports(
        inputs, outputs | _controls(wires, "cma", "searching", "constrained", "search_starts", "reset_cfo")
    )


def _sop_tracker(wires: Wires, settings: Settings) -> Ports:
    inputs = {
        "taps": _packed(wires.taps, formats.TAP_BITS),
        "settings": _packed(settings.sop, formats.SOP_BITS),
        "locked": int(wires.stage is Stage.LOCKED),
        "epoch_ends": int(wires.epoch_ends),
    }
    rotation = wires.handover.rotation
    is_on = 1
    return Ports(
        inputs, {"pending_rotation": _packed([*rotation, is_on], formats.SIGNAL_BITS)} if rotation else {}
    )


def _controls(wires: Wires, *names: str) -> dict[str, int]:
    return {name: int(getattr(wires.controls, name)) for name in names}


def _split(samples: ComplexArray, size: int) -> list[IntArray]:
    """Return samples, (n, 2), as the specification takes them: in parts of (4, size)."""
    return np.hsplit(to_components(samples.T).astype(np.int64), len(samples) // size)


def _signal(values: IntArray) -> int:
    return _packed(values.T, formats.SIGNAL_BITS)


def _packed(values: Any, bits: int) -> int:
    """Return values side by side, the first lowest."""
    return sum(int(value) % 2**bits << bits * place for place, value in enumerate(np.ravel(values)))
