"""The tracker of the state of polarization (SOP): the small processor that runs `live.sop_program`.

Its pipeline fetches two operands, multiplies them, adds the product to a sum, and stores the sum.
"""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, sop_program
from fxdsp.live.blocks.arithmetic import requantize, saturate, truncate
from fxdsp.live.blocks.signals import Registers, new_registers
from fxdsp.live.design import LiveDesign
from fxdsp.live.sop_program import NO_TARGET, Instruction
from fxdsp.support.arrays import FloatArray
from fxdsp.support.simd import inlined

_INSTRUCTION = np.dtype([(name, int) for name in Instruction._fields])
_REGISTERS = np.dtype(
    [
        ("program_counter", int),
        ("left", float),
        ("right", float),
        ("sign", float),
        ("fetched_target", int),
        ("product", float),
        ("product_target", int),
        ("sum", float),
        ("sum_target", int),
        ("has_pending_rotation", bool),
    ]
)
_ONE = 2.0**formats.SOP_FRACTION_BITS
_TAP_SHIFT = formats.TAP_SHIFT + formats.FRACTION_BITS - formats.SOP_FRACTION_BITS
_ROTATION_SHIFT = formats.SOP_FRACTION_BITS - formats.ROTATION_FRACTION_BITS
_LASTING_VARIABLES = len(sop_program.STATE)


class SopTracker(NamedTuple):
    exact: bool
    program: Any
    """A record for each instruction."""
    registers: Registers
    operands: FloatArray
    """All that an instruction can read, but for the taps. The next three are parts of it."""
    settings: FloatArray
    locked: FloatArray
    variables: FloatArray
    pending_rotation: FloatArray
    """What the front end takes at its next epoch's end."""


def reset_sop_tracker(design: LiveDesign, exact: bool) -> SopTracker:
    program = sop_program.sop_program(design.equalizer_taps)
    inputs = np.zeros(sop_program.SETTING_COUNT + 1)
    operands = np.concatenate([inputs, program.constants, np.zeros(len(program.variables))])
    variables = operands[-len(program.variables) :]
    variables[0] = _ONE
    registers = new_registers(_REGISTERS)
    for name in ("fetched_target", "product_target", "sum_target"):
        registers[name] = NO_TARGET
    return SopTracker(
        exact=exact,
        program=np.array(list(program.instructions), _INSTRUCTION),
        registers=registers,
        operands=operands,
        settings=operands[: sop_program.SETTING_COUNT],
        locked=operands[sop_program.SETTING_COUNT : len(inputs)],
        variables=variables,
        pending_rotation=np.zeros(len(sop_program.ROTATION)),
    )


@inlined
def sop_tracker(state: SopTracker, tap_registers: FloatArray, locked: bool, epoch_ends: bool) -> None:
    is_on = state.settings[0] != 0
    if epoch_ends:
        state.registers.has_pending_rotation = is_on
        for k in range(len(state.pending_rotation)):
            part = truncate(state.variables[k], _ROTATION_SHIFT, state.exact)
            state.pending_rotation[k] = saturate(part, formats.SIGNAL_BITS)
    state.locked[0] = _ONE if locked else 0.0
    _execute(state, tap_registers)
    if not is_on:
        _restart(state)


@inlined
def _execute(state: SopTracker, tap_registers: FloatArray) -> None:
    """Advance the pipeline from its end backwards, so that each part still finds its old input."""
    registers = state.registers
    instruction = state.program[registers.program_counter]
    left = _fetch(state, tap_registers, instruction.left)
    right = _fetch(state, tap_registers, instruction.right)

    if registers.sum_target != NO_TARGET:
        result = requantize(registers.sum, formats.SOP_FRACTION_BITS, formats.SOP_BITS, state.exact)
        state.variables[registers.sum_target] = result
        registers.sum = 0.0
    registers.sum += registers.product
    registers.sum_target = registers.product_target

    registers.product = registers.sign * registers.left * registers.right
    registers.product_target = registers.fetched_target

    registers.left = left
    registers.right = right
    registers.sign = instruction.sign
    registers.fetched_target = instruction.target
    registers.program_counter = (registers.program_counter + 1) % len(state.program)


@inlined
def _fetch(state: SopTracker, tap_registers: FloatArray, address: int) -> float:
    if address < len(tap_registers):
        return truncate(tap_registers[address], _TAP_SHIFT, state.exact)
    return state.operands[address - len(tap_registers)]


@inlined
def _restart(state: SopTracker) -> None:
    registers = state.registers
    registers.program_counter = 0
    registers.left = registers.right = registers.product = registers.sum = 0.0
    registers.fetched_target = registers.product_target = registers.sum_target = NO_TARGET
    state.variables[:_LASTING_VARIABLES] = 0.0
    state.variables[0] = _ONE
