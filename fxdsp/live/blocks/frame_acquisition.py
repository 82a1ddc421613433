"""The state machine of acquisition with a frame: it finds the CFO and the frame, and judges the lock.

A lock needs a signal, a low MSE on the pilots, and a payload that fits the constellation. Pilots that fit
beside a payload that does not are the mark of a CFO that is wrong by whole turns a pilot spacing. So the
aliases +1, −1, +2 and −2 are tried before the search starts anew.
"""

from typing import NamedTuple

import numpy as np

from fxdsp.live import formats
from fxdsp.live.blocks.acquisition import AcquisitionSettings
from fxdsp.live.blocks.signals import Registers, new_registers
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import FrameControls, FrameStage
from fxdsp.support.arrays import FloatArray
from fxdsp.support.simd import inlined

_REGISTERS = np.dtype(
    [
        *((name, int) for name in ("stage", "timer", "losses", "aliases_tried")),
        *((name, bool) for name in ("search_toggle", "moves_frame")),
    ]
)
_CONTROLS = np.dtype(list(FrameControls.__annotations__.items()))
_FINDINGS = np.dtype(
    [(name, bool) for name in ("pilots_fit", "pilots_are_lost", "payload_fits", "needs_handover", "is_far")]
)


class FrameEvidence(NamedTuple):
    pilot_mse: FloatArray
    slicer_mse: FloatArray
    """Both of x and y."""
    payload_below: int
    has_signal: bool
    has_peak: bool
    peak_is_late: bool
    residual_cfo: float


class FrameAcquisition(NamedTuple):
    handover_cfo: float
    research_cfo: float
    payload_factor: float
    registers: Registers
    findings: Registers
    """What the evidence said a clock ago."""
    controls: Registers


def reset_frame_acquisition(design: LiveDesign) -> FrameAcquisition:
    pilots = design.required_pilots
    return FrameAcquisition(
        handover_cfo=float(design.handover_cfo),
        research_cfo=float(pilots.research_cfo),
        payload_factor=2.0**pilots.payload_shift,
        registers=new_registers(_REGISTERS),
        findings=new_registers(_FINDINGS),
        controls=new_registers(_CONTROLS),
    )


@inlined
def frame_acquisition(
    state: FrameAcquisition, settings: AcquisitionSettings, evidence: FrameEvidence
) -> None:
    registers = state.registers
    findings = state.findings
    stage = registers.stage
    locked = stage == FrameStage.LOCKED
    times_out = registers.timer >= settings.stages[stage].last_word
    finds_frame = stage == FrameStage.FRAME_SEARCH and evidence.has_peak
    stage_ends = findings.pilots_are_lost if locked else times_out or finds_frame
    may_try_alias = registers.aliases_tried < formats.ALIAS_TRIALS
    following = next_frame_stage(stage, findings, evidence.has_peak, registers.moves_frame, may_try_alias)
    tries_alias = stage_ends and stage == FrameStage.SETTLE and following == FrameStage.CFO_HANDOVER

    _set_controls(state.controls, stage, settings.stages[stage])
    state.controls.half_symbol_later = stage_ends and stage == FrameStage.PEAK_HOLD and evidence.peak_is_late
    state.controls.aliases = 0
    if tries_alias:
        registers.aliases_tried += 1
        state.controls.aliases = registers.aliases_tried * (1 if registers.aliases_tried % 2 else -1)
    if stage == FrameStage.RESTART or locked:
        registers.aliases_tried = 0
    if stage_ends:
        registers.stage = following
        registers.moves_frame = tries_alias or findings.is_far
        registers.search_toggle ^= following == FrameStage.RESTART
        registers.losses += locked
    registers.timer = 0 if stage_ends or locked else registers.timer + 1
    _judge(state, settings, evidence)


@inlined
def next_frame_stage(
    stage: int, findings: Registers, has_peak: bool, moves_frame: bool, may_try_alias: bool
) -> int:
    following = stage + 1
    if (stage == FrameStage.FRAME_SEARCH and not has_peak) or (
        stage == FrameStage.CONVERGE and not findings.pilots_fit
    ):
        following = FrameStage.RESTART.value
    elif stage == FrameStage.PULL_IN and not (findings.pilots_fit and findings.needs_handover):
        following = FrameStage.CONVERGE.value
    elif stage == FrameStage.CFO_HANDOVER and moves_frame:
        following = FrameStage.FILL.value
    elif stage == FrameStage.SETTLE and findings.pilots_fit and findings.payload_fits:
        following = FrameStage.LOCKED.value
    elif stage == FrameStage.SETTLE and findings.pilots_fit and may_try_alias:
        following = FrameStage.CFO_HANDOVER.value
    elif stage == FrameStage.SETTLE:
        following = FrameStage.RESTART.value
    elif stage == FrameStage.RESTART:
        following = FrameStage.COARSE_CFO.value
    elif stage == FrameStage.LOCKED:
        following = FrameStage.PULL_IN.value
    return following


@inlined
def _judge(state: FrameAcquisition, settings: AcquisitionSettings, evidence: FrameEvidence) -> None:
    findings = state.findings
    worse_mse = max(evidence.pilot_mse[0], evidence.pilot_mse[1])
    findings.pilots_fit = evidence.has_signal and worse_mse < settings.lock_below
    findings.pilots_are_lost = not evidence.has_signal or worse_mse > settings.lose_above
    findings.payload_fits = evidence.payload_below != 0
    for p in range(2):
        allowed = evidence.payload_below + evidence.pilot_mse[p] * state.payload_factor
        findings.payload_fits &= evidence.slicer_mse[p] < allowed
    findings.needs_handover = abs(evidence.residual_cfo) > state.handover_cfo
    findings.is_far = abs(evidence.residual_cfo) > state.research_cfo


@inlined
def _set_controls(controls: Registers, stage: int, settings: Registers) -> None:
    controls.equalizer_mu_shift = settings.equalizer_mu_shift
    controls.cfo_mu_shift = settings.cfo_mu_shift
    controls.fills = FrameStage.FILL <= stage <= FrameStage.PEAK_HOLD
    controls.correlates = stage == FrameStage.FRAME_SEARCH or stage == FrameStage.PEAK_HOLD
    controls.clears = stage == FrameStage.RESTART
    controls.is_settled = stage == FrameStage.SETTLE or stage == FrameStage.LOCKED


@inlined
def frame_controls_of(state: FrameAcquisition) -> FrameControls:
    """Return what the other blocks get in this clock."""
    registers = state.controls
    return FrameControls(
        equalizer_mu_shift=registers.equalizer_mu_shift,
        cfo_mu_shift=registers.cfo_mu_shift,
        fills=registers.fills,
        correlates=registers.correlates,
        half_symbol_later=registers.half_symbol_later,
        clears=registers.clears,
        aliases=registers.aliases,
        is_settled=registers.is_settled,
    )
