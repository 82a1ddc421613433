"""The state machine of acquisition: it leads the loops through their stages, and judges the lock.

A lock needs a low MSE, and data by the signal monitor's judgement.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats
from fxdsp.live.blocks.signals import Registers, new_registers
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import Controls, Settings, Stage
from fxdsp.support.simd import inlined

_REGISTERS = np.dtype([("stage", int), ("timer", int), ("losses", int)])
_CONTROLS = np.dtype(list(Controls.__annotations__.items()))
_STAGE_SETTINGS = np.dtype([(name, int) for name in formats.STAGE_FIELDS])


class AcquisitionSettings(NamedTuple):
    stages: Any
    """A record for each stage, with the fields of `StageSettings`."""
    lock_below: int
    lose_above: int


class LockEvidence(NamedTuple):
    mse: float
    """The worse polarization's."""
    has_data: bool


class Acquisition(NamedTuple):
    handover_cfo: float
    registers: Registers
    controls: Registers


def acquisition_settings(settings: Settings) -> AcquisitionSettings:
    stages = [tuple(getattr(stage, name) for name in formats.STAGE_FIELDS) for stage in settings.stages]
    return AcquisitionSettings(np.array(stages, _STAGE_SETTINGS), settings.lock_below, settings.lose_above)


def reset_acquisition(design: LiveDesign) -> Acquisition:
    return Acquisition(
        handover_cfo=float(design.handover_cfo),
        registers=new_registers(_REGISTERS),
        controls=new_registers(_CONTROLS),
    )


@inlined
def acquisition(
    state: Acquisition, settings: AcquisitionSettings, residual_cfo: float, evidence: LockEvidence
) -> None:
    registers = state.registers
    stage = registers.stage
    locked = stage == Stage.LOCKED
    _set_controls(state.controls, stage, registers.timer, settings.stages[stage])

    may_lock = evidence.has_data and evidence.mse < settings.lock_below
    loses_lock = not evidence.has_data or evidence.mse > settings.lose_above
    stage_ends = loses_lock if locked else registers.timer >= settings.stages[stage].last_word
    if stage_ends:
        needs_handover = abs(residual_cfo) > state.handover_cfo
        registers.stage = _next_stage(stage, may_lock, needs_handover)
    if stage_ends and locked:
        registers.losses += 1
    registers.timer = 0 if stage_ends or locked else registers.timer + 1


@inlined
def controls_of(state: Acquisition) -> Controls:
    """Return what the loops get in this clock."""
    registers = state.controls
    return Controls(
        equalizer_mu_shift=registers.equalizer_mu_shift,
        phase_mu_shift=registers.phase_mu_shift,
        cfo_mu_shift=registers.cfo_mu_shift,
        cma=registers.cma,
        searching=registers.searching,
        constrained=registers.constrained,
        search_starts=registers.search_starts,
        reset_cfo=registers.reset_cfo,
    )


@inlined
def _set_controls(controls: Registers, stage: int, timer: int, settings: Registers) -> None:
    controls.equalizer_mu_shift = settings.equalizer_mu_shift
    controls.phase_mu_shift = settings.phase_mu_shift
    controls.cfo_mu_shift = settings.cfo_mu_shift
    controls.searching = stage >= Stage.CONSTRAINED_CMA and stage != Stage.LOCKED
    controls.cma = controls.searching or stage == Stage.CMA_PLL
    controls.constrained = stage == Stage.CONSTRAINED_CMA or stage == Stage.SECOND_CONSTRAINED_CMA
    controls.search_starts = controls.constrained and timer == 0
    controls.reset_cfo = stage == Stage.CONSTRAINED_CMA and timer == 0


@inlined
def _next_stage(stage: int, may_lock: bool, needs_handover: bool) -> int:
    if (stage == Stage.WARM_START or stage == Stage.DD_LMS) and may_lock:
        return Stage.LOCKED.value
    if stage == Stage.CMA and not needs_handover:
        return Stage.CMA_PLL.value
    if stage == Stage.SECOND_CMA or stage == Stage.LOCKED:
        return Stage.CMA_PLL.value
    return stage + 1
