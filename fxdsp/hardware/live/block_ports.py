"""What the ports of the back end's modules carry in a clock, read from the specification before it."""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.hardware.live import arithmetic, modules
from fxdsp.hardware.live.modules import Block
from fxdsp.live import formats, latencies
from fxdsp.live.settings import FrameSettings, MonitorSettings, Settings
from fxdsp.live.specification.back_end import BackEnd, BlindCarrier, FramedCarrier
from fxdsp.live.specification.timing import Interpolator, TimingRecovery
from fxdsp.support.arrays import IntArray, to_field


class Ports(NamedTuple):
    """A module's inputs in one enabled clock, and the outputs that stand before its edge."""

    inputs: dict[str, int]
    outputs: dict[str, int]


def packed(values: Any, bits: int) -> int:
    """Return values side by side, the first lowest."""
    return sum(int(value) % 2**bits << bits * place for place, value in enumerate(np.ravel(values)))


def tick_ports(end: BackEnd, tick: IntArray, settings: Settings) -> dict[Block, Ports]:
    """Of the modules that advance with each tick."""
    design = end.design
    matched = _signal(end.matched_filter.filtered.out)
    ports = {
        modules.MATCHED_FILTER: Ports({"in": packed(tick.T, design.chain.output.bits)}, {"out": matched})
    }
    if end.interpolator and end.timing_recovery:
        ports[modules.INTERPOLATOR] = _interpolator(end, end.interpolator, end.timing_recovery)
        ports[modules.HANDOVER] = _handover(end)
    if design.tracks_sop:
        ports[modules.SOP_TRACKER] = _sop_tracker(end, settings)
    return ports


def word_ports(end: BackEnd, settings: Settings) -> dict[Block, Ports]:
    """Of those that advance with each word."""
    if isinstance(end.carrier, BlindCarrier):
        ports = _blind_ports(end, end.carrier, settings)
    elif settings.frame:
        ports = _framed_ports(end, end.carrier, settings, settings.frame)
    if settings.monitor:
        ports[modules.SIGNAL_MONITOR] = _signal_monitor(end, settings.monitor)
    return ports


def _signal(values: IntArray) -> int:
    return packed(values.T, formats.SIGNAL_BITS)


def _phase(value: float) -> int:
    return packed(value, formats.PHASE_BITS)


def _named(source: Any, *names: str) -> dict[str, int]:
    return {name: int(getattr(source, name)) for name in names}


def _labels(end: BackEnd) -> int:
    return packed(end.design.labels(to_field(end.decisions.symbols.out)).T, end.design.label_bits)


def _gradient(end: BackEnd) -> int:
    return packed(end.lms_update.gradient.out.swapaxes(2, 3), arithmetic.gradient_bits(end.design))


def _steering(end: BackEnd, timing: TimingRecovery) -> dict[str, int]:
    bits = end.design.resampling.step_bits
    return {"step": packed(timing.sample_step.out, bits), "correction": packed(timing.correction.out, bits)}


def _interpolator(end: BackEnd, interpolator: Interpolator, timing: TimingRecovery) -> Ports:
    outputs = {"has_word": int(end.has_word)}
    if end.has_word:
        outputs["out"] = _signal(interpolator.word.out)
    return Ports({"in": _signal(end.matched_filter.filtered.out)} | _steering(end, timing), outputs)


def _handover(end: BackEnd) -> Ports:
    registers = end.handover_registers
    inputs = {"cfo": _phase(end.offer.cfo)} | _named(end.offer, "at_once", "slowly")
    outputs = {"pending_cfo": _phase(registers.pending_cfo), "applied_cfo": _phase(registers.applied_cfo)}
    if end.design.pilots:
        inputs |= _named(end.offer, "search_toggle")
        outputs |= _named(registers, "pending_toggle")
    return Ports(inputs, outputs)


def _sop_tracker(end: BackEnd, settings: Settings) -> Ports:
    inputs = {
        "taps": packed(end.lms_update.taps, formats.TAP_BITS),
        "settings": packed(settings.sop, formats.SOP_BITS),
        "locked": int(end.offer.slowly),
        "epoch_ends": int(end.handover_registers.epoch_ends),
    }
    rotation = end.handover.rotation
    is_on = 1
    return Ports(
        inputs, {"pending_rotation": packed([*rotation, is_on], formats.SIGNAL_BITS)} if rotation else {}
    )


def _equalizer(end: BackEnd, error: IntArray, controls: dict[str, int]) -> Ports:
    inputs = {
        "in": _signal(end.samples),
        "error": packed(error.T, formats.ERROR_BITS),
        "commit": int(end.tap_change is not None),
        "tap_change": packed(-1 if end.tap_change is None else end.tap_change, formats.TAP_CHANGE_BITS),
    }
    outputs = {
        "out": _signal(end.equalizer.equalized.out),
        "taps": packed(end.lms_update.taps, formats.TAP_BITS),
    }
    if end.design.timing:
        outputs["gradient"] = _gradient(end)
    return Ports(inputs | controls, outputs)


def _timing_recovery(
    end: BackEnd, timing: TimingRecovery, settings: Settings, controls: dict[str, int]
) -> Ports:
    inputs = {
        "gradient": _gradient(end),
        "taps": packed(end.lms_update.taps, formats.TAP_BITS),
        "stage": int(end.status.stage),
        "gears": packed([gear.packed for gear in settings.timing_gears], formats.TIMING_GEAR_BITS),
        "clock_limit": settings.clock_limit,
    }
    outputs = {"clock_offset": packed(timing.clock_offset, formats.CLOCK_BITS)}
    return Ports(inputs | controls, outputs | _steering(end, timing))


def _derotated(derotated: IntArray, phase_error: IntArray, name: str) -> dict[str, int]:
    return {name: _signal(derotated), "phase_errors": packed(phase_error, formats.PHASE_ERROR_BITS)}


def _decisions(end: BackEnd, derotated: IntArray, phase_error: IntArray) -> Ports:
    outputs = {
        "symbols": _signal(end.decisions.symbols.out),
        "labels": _labels(end),
        "mse": packed(end.decisions.mse, formats.MSE_BITS),
    }
    return Ports(_derotated(derotated, phase_error, "in"), outputs)


def _signal_monitor(end: BackEnd, settings: MonitorSettings) -> Ports:
    status = end.signal_monitor.status
    inputs = {"matched": _signal(end.samples), "los_below": settings.los_below}
    outputs = _named(status, "level", "loss_of_signal")
    if not end.design.pilots:
        inputs |= {"labels": _labels(end), "min_count": settings.min_count}
        outputs["counts"] = packed(status.counts, formats.CLASS_COUNT_BITS)
        outputs["covered"] = int(status.covered(settings))
    return Ports(inputs, outputs)


def _acquisition_settings(settings: Settings) -> dict[str, int]:
    stages = packed([stage.packed for stage in settings.stages], formats.STAGE_SETTINGS_BITS)
    return {"stage_settings": stages} | _named(settings, "lock_below", "lose_above")


def _blind_ports(end: BackEnd, carrier: BlindCarrier, settings: Settings) -> dict[Block, Ports]:
    controls = carrier.acquisition.controls
    detector = carrier.carrier_recovery.error_detector
    lms_controls = {"mu_shift": controls.equalizer_mu_shift} | _named(
        controls, "constrained", "search_starts"
    )
    ports = {
        modules.EQUALIZER: _equalizer(end, detector.equalizer_error.out, lms_controls),
        modules.CARRIER_RECOVERY: _carrier_recovery(end, carrier),
        modules.DECISIONS: _decisions(end, detector.derotated.out, detector.phase_error.out),
        modules.ACQUISITION: _acquisition(end, carrier, settings),
    }
    if end.timing_recovery:
        clears = {"clears": int(controls.reset_cfo)}
        ports[modules.TIMING_RECOVERY] = _timing_recovery(end, end.timing_recovery, settings, clears)
        fine_phase = end.decisions.fine_phase.out[0]
        ports[modules.DECISIONS].outputs["first_fine_phase"] = packed(fine_phase, formats.FRACTION_BITS)
        angle = packed(fine_phase, formats.PHASE_NOISE_FACTOR_BITS)
        ports[modules.PHASE_NOISE] = Ports(
            {"first": angle, "second": angle, "is_valid": 1},
            {"average": packed(carrier.phase_noise.average, formats.REGISTER_BITS)},
        )
    return ports


def _carrier_recovery(end: BackEnd, carrier: BlindCarrier) -> Ports:
    detector = carrier.carrier_recovery.error_detector
    inputs = {
        "in": _signal(end.equalizer.equalized.out),
        "applied_cfo": _phase(end.handover_registers.applied_cfo),
    }
    names = ("phase_mu_shift", "cfo_mu_shift", "cma", "searching", "search_starts", "reset_cfo")
    outputs = _derotated(detector.derotated.out, detector.phase_error.out, "derotated")
    outputs["equalizer_error"] = packed(detector.equalizer_error.out.T, formats.ERROR_BITS)
    outputs["cfo"] = _phase(carrier.carrier_recovery.cfo)
    return Ports(inputs | _named(carrier.acquisition.controls, *names), outputs)


def _acquisition(end: BackEnd, carrier: BlindCarrier, settings: Settings) -> Ports:
    """At version 3 it also holds the hand-over."""
    controls = carrier.acquisition.controls
    inputs = _acquisition_settings(settings)
    inputs |= {
        "mse": packed(end.decisions.mse, formats.MSE_BITS),
        "cfo": _phase(carrier.carrier_recovery.cfo),
    }
    if settings.monitor:
        inputs["has_data"] = int(end.signal_monitor.status.has_data(settings.monitor))
    outputs = _named(carrier.acquisition, "stage", "losses", "locked")
    outputs |= _named(controls, "cma", "searching", "constrained", "search_starts", "reset_cfo")
    outputs["mu_shifts"] = packed(
        list(_named(controls, *formats.MU_SHIFT_NAMES).values()), formats.MU_SHIFT_BITS
    )
    if end.design.timing:
        inputs["applied_cfo"] = _phase(end.handover_registers.applied_cfo)
        outputs["hands_over"] = int(end.offer.at_once)
    else:
        outputs |= _handover(end).outputs
    return Ports(inputs, outputs)


def _framed_ports(
    end: BackEnd, carrier: FramedCarrier, settings: Settings, frame_settings: FrameSettings
) -> dict[Block, Ports]:
    controls = carrier.acquisition.controls
    phases = carrier.pilot_carrier
    lms_controls = {
        "mu_shift": controls.equalizer_mu_shift,
        "constrained": 0,
        "search_starts": int(controls.fills),
    }
    lms_controls |= {
        "pilot_age": carrier.frame_counter.place.pilot_age,
        "valid": packed(carrier.frame_counter.valid, 1),
    }
    search_inputs = {"in": _signal(end.samples)} | _named(controls, "fills", "correlates")
    ports = {
        modules.EQUALIZER: _equalizer(end, carrier.pilot_detector.error.out, lms_controls),
        modules.FRAME_SEARCH: Ports(search_inputs, _peak(carrier)),
        modules.FRAME_COUNTER: _frame_counter(end, carrier, frame_settings),
        modules.PILOT_DETECTOR: _pilot_detector(end, carrier),
        modules.PILOT_CARRIER: _pilot_carrier(end, carrier),
        modules.PILOT_CFO: _pilot_cfo(end, carrier),
        modules.DECISIONS: _decisions(end, phases.derotated.out, phases.phase_error.out),
        modules.FRAME_ACQUISITION: _frame_acquisition(end, carrier, settings, frame_settings),
    }
    if end.timing_recovery:
        timing_controls = _named(controls, "clears", "half_symbol_later")
        ports[modules.TIMING_RECOVERY] = _timing_recovery(end, end.timing_recovery, settings, timing_controls)
    return ports


def _peak(carrier: FramedCarrier) -> dict[str, int]:
    size, sample = carrier.frame_search.peak.out.tolist()
    return {"peak_size": size, "peak_sample": sample}


def _pilot_place(carrier: FramedCarrier) -> dict[str, int]:
    counter = carrier.frame_counter
    return _named(counter.place, "pilot_age", "pilot") | {"valid": packed(counter.valid, 1)}


def _frame_counter(end: BackEnd, carrier: FramedCarrier, settings: FrameSettings) -> Ports:
    controls = carrier.acquisition.controls
    counter = carrier.frame_counter
    inputs = {"peak_above": settings.peak_above, "forgets": int(controls.fills and not controls.correlates)}
    places = counter.place.position + np.arange(end.design.word_symbols)
    outputs = _named(counter, "peak", "is_late") | _named(counter.place, "position")
    outputs["starts"] = packed(places % end.design.required_pilots.frame_symbols == 0, 1)
    return Ports(inputs | _peak(carrier), outputs | _pilot_place(carrier))


def _angles(carrier: FramedCarrier, valid_name: str, age_name: str) -> dict[str, int]:
    detector = carrier.pilot_detector
    return {
        "angles": packed(detector.angles.out, formats.ANGLE_BITS),
        valid_name: packed(detector.valid_after(latencies.PILOT_ANGLE), 1),
        age_name: int(detector.pilot_age.out),
    }


def _pilot_detector(end: BackEnd, carrier: FramedCarrier) -> Ports:
    detector = carrier.pilot_detector
    inputs = {"in": _signal(end.equalizer.equalized.out)} | _named(carrier.acquisition.controls, "is_settled")
    outputs = {
        "error": packed(detector.error.out.T, formats.ERROR_BITS),
        "mse": packed(detector.mse, formats.MSE_BITS),
    }
    return Ports(inputs | _pilot_place(carrier), outputs | _angles(carrier, "angles_valid", "angles_age"))


def _latest_angles(end: BackEnd, carrier: FramedCarrier, prefix: str) -> dict[str, int]:
    phases = carrier.pilot_carrier
    angles = phases.angles.kept[: end.design.pilot_slots.cfo_history]
    return {
        f"{prefix}angles": packed(angles, formats.ANGLE_BITS),
        f"{prefix}valid": packed(phases.valid.out, 1),
    }


def _pilot_carrier(end: BackEnd, carrier: FramedCarrier) -> Ports:
    phases = carrier.pilot_carrier
    inputs = {"in": _signal(end.equalizer.equalized.out)} | _angles(carrier, "valid", "pilot_age")
    outputs = _derotated(phases.derotated.out, phases.phase_error.out, "derotated")
    return Ports(inputs, outputs | _latest_angles(end, carrier, "latest_"))


def _pilot_cfo(end: BackEnd, carrier: FramedCarrier) -> Ports:
    controls = carrier.acquisition.controls
    inputs = {
        "mu_shift": controls.cfo_mu_shift,
        "aliases": packed(controls.aliases, formats.ALIAS_BITS),
        "applied_cfo": _phase(end.handover_registers.applied_cfo),
    }
    outputs = {
        "cfo": _phase(carrier.pilot_cfo.cfo),
        "residual_cfo": _phase(carrier.pilot_cfo.residual_cfo.out),
        "phase_noise": packed(carrier.pilot_cfo.phase_noise.average, formats.REGISTER_BITS),
    }
    return Ports(
        inputs | _named(controls, "clears", "is_settled") | _latest_angles(end, carrier, ""), outputs
    )


def _frame_acquisition(
    end: BackEnd, carrier: FramedCarrier, settings: Settings, frame_settings: FrameSettings
) -> Ports:
    acquisition = carrier.acquisition
    evidence = end.evidence(carrier)
    inputs = _acquisition_settings(settings) | _named(frame_settings, "payload_below")
    inputs |= _named(evidence, "has_signal", "has_peak", "peak_is_late")
    inputs |= {
        "pilot_mse": packed(evidence.pilot_mse, formats.MSE_BITS),
        "slicer_mse": packed(evidence.slicer_mse, formats.MSE_BITS),
        "residual_cfo": _phase(evidence.residual_cfo),
    }
    outputs = _named(acquisition, "stage", "losses", "search_toggle") | _named(
        acquisition.findings, "payload_fits"
    )
    outputs |= _named(acquisition.controls, *acquisition.controls._fields)
    outputs["aliases"] = packed(acquisition.controls.aliases, formats.ALIAS_BITS)
    return Ports(inputs, outputs | {"hands_over": int(end.offer.at_once), "locked": int(end.offer.slowly)})
