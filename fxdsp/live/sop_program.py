"""The program of the SOP tracker, which derotates the receiver's input as its state of polarization moves.

If the input has been rotated by E, the equalizer must become W(ω) = C(ω)·E⁻¹·C(ω)⁻¹, where C is the chain's
linear response. That varies with ω, whereas a rotation at the transmitter, a carrier phase or a delay does
not. So the equalizer's shape, the rotations W(0)ᴴ·W(±ω₁) from the middle of the band to each side, measures E
alone. Weights turn those six angles into E's three, θ, and a second-order loop moves the rotator's matrix R:

    rate ← rate + k₂·θ        R ← R·(I + j·(k₁·θ + rate)·σ)        σ: the Pauli matrices

One multiplier does it all, one product a beat, by running this program over and over.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from fxdsp.live import formats, latencies

SIDE_OMEGA = math.pi / 3
"""ω₁ in radians a half symbol: a third of the symbol rate, which is inside the band at any roll-off."""
PAULI = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
AXES = range(len(PAULI))
SHAPE_ANGLES = 2 * len(PAULI)

GAINS = ("gain", "rate_gain")
"""k₁ and k₂. A first of 0 turns the tracker off."""
WEIGHTS = tuple(f"weight{axis}{column}" for axis in AXES for column in range(SHAPE_ANGLES + 1))
"""For each axis, a weight on each of the shape's angles, and then an offset."""
SETTING_COUNT = len(GAINS) + len(WEIGHTS)
ROTATION = ("a.re", "a.im", "b.re", "b.im")
STATE = (*ROTATION, *(f"rate{axis}" for axis in AXES))
"""The first variables, which last from run to run. After a reset the first is 1, and the others are 0."""
NO_TARGET = -1

_ENTRIES = ("00", "01", "10", "11")
"""Of a 2×2 matrix, as row and column."""
_PARTS = ("re", "im")


class Instruction(NamedTuple):
    """Add sign · left · right to the sum. Then store the sum in the variable `target`, if there is one."""

    left: int
    right: int
    sign: int
    target: int = NO_TARGET


@dataclass(frozen=True)
class Program:
    """`operands` names what an instruction can read: taps, settings, the lock, `constants`, `variables`."""

    instructions: tuple[Instruction, ...]
    constants: tuple[int, ...]
    variables: tuple[str, ...]
    operands: tuple[str, ...]


class _Term(NamedTuple):
    """±1 times two real operands. A number is named by its text, such as "0.5"."""

    sign: int
    left: str
    right: str = "1"


class _ComplexTerm(NamedTuple):
    """±1 or ±j, times a complex variable or its conjugate, times another if `right` names one."""

    factor: complex
    left: str
    right: str | None = None
    conjugate_left: bool = False


class _Assignment(NamedTuple):
    variable: str
    terms: list[_Term]


@cache
def sop_program(taps: int) -> Program:
    """Return the program for an equalizer with so many taps a filter."""
    assignments = [
        *_responses(taps),
        *_shape_angles(0, 1),
        *_shape_angles(1, -1),
        *_loop_filter(),
        *_rotate(),
    ]
    variables = tuple(dict.fromkeys([*STATE, *(assignment.variable for assignment in assignments)]))
    tap_names = [f"w{entry}[{k}].{part}" for entry in _ENTRIES for k in range(taps) for part in _PARTS]
    inputs = [*tap_names, *GAINS, *WEIGHTS, "locked"]
    terms = [term for assignment in assignments for term in assignment.terms]
    read = dict.fromkeys(["0", *(name for term in terms for name in (term.left, term.right))])
    constants = [name for name in read if name not in inputs and name not in variables]
    operands = (*inputs, *constants, *variables)
    return Program(
        instructions=_scheduled(assignments, operands, variables),
        constants=tuple(round(float(name) * 2**formats.SOP_FRACTION_BITS) for name in constants),
        variables=variables,
        operands=operands,
    )


def _scheduled(
    assignments: list[_Assignment], operands: tuple[str, ...], variables: tuple[str, ...]
) -> tuple[Instruction, ...]:
    """Put the terms in a row, and idle wherever one would read a sum that is still in the pipeline."""
    idle = Instruction(operands.index("0"), operands.index("0"), 1)
    instructions: list[Instruction] = []
    readable_from: dict[str, int] = {}
    for variable, terms in assignments:
        for term in terms:
            earliest = max(readable_from.get(term.left, 0), readable_from.get(term.right, 0))
            while len(instructions) < earliest:
                instructions.append(idle)
            instructions.append(Instruction(operands.index(term.left), operands.index(term.right), term.sign))
        instructions[-1] = instructions[-1]._replace(target=variables.index(variable))
        readable_from[variable] = len(instructions) + latencies.SOP_STORE
    return tuple(instructions)


def _real(variable: str, *terms: _Term) -> list[_Assignment]:
    return [_Assignment(variable, list(terms))]


def _complex(variable: str, *terms: _ComplexTerm) -> list[_Assignment]:
    """Multiply complex terms out into a real and an imaginary sum."""
    real: list[_Term] = []
    imaginary: list[_Term] = []
    for term in terms:
        left_parts = {f"{term.left}.re": 1, f"{term.left}.im": -1j if term.conjugate_left else 1j}
        right_parts = {f"{term.right}.re": 1, f"{term.right}.im": 1j} if term.right else {"1": 1}
        for left, left_unit in left_parts.items():
            for right, right_unit in right_parts.items():
                unit = complex(term.factor * left_unit * right_unit)
                if unit.imag:
                    imaginary.append(_Term(round(unit.imag), left, right))
                else:
                    real.append(_Term(round(unit.real), left, right))
    return _real(f"{variable}.re", *real) + _real(f"{variable}.im", *imaginary)


def _responses(taps: int) -> list[_Assignment]:
    """middle = Σ wₖ, cos = Σ wₖ·cos(ω₁k) and sin = Σ wₖ·sin(ω₁k), with k counted from the centre tap."""
    phases = [SIDE_OMEGA * (k - taps // 2) for k in range(taps)]
    waves = {
        "middle": [1.0] * taps,
        "cos": [round(math.cos(phase), 6) for phase in phases],
        "sin": [round(math.sin(phase), 6) for phase in phases],
    }
    assignments = []
    for name, weights in waves.items():
        for entry in _ENTRIES:
            for part in _PARTS:
                terms = [
                    _Term(1 if weight > 0 else -1, f"w{entry}[{k}].{part}", f"{abs(weight):g}")
                    for k, weight in enumerate(weights)
                    if weight
                ]
                assignments += _real(f"{name}{entry}.{part}", *terms)
    return assignments


def _shape_angles(side: int, sign: int) -> list[_Assignment]:
    """With T = W(0)ᴴ·W(sign·ω₁), the shape's angle about the axis σ is Im(tr(σ·T)·tr(T)*)."""
    assignments = []
    for entry in _ENTRIES:
        terms = [_ComplexTerm(1, f"cos{entry}"), _ComplexTerm(-sign * 1j, f"sin{entry}")]
        assignments += _complex(f"side{entry}", *terms)
    for entry in _ENTRIES:
        row = entry[0]
        column = entry[1]
        terms = [_ComplexTerm(1, f"middle{k}{row}", f"side{k}{column}", conjugate_left=True) for k in "01"]
        assignments += _complex(f"t{entry}", *terms)
    matrices = {"trace": np.eye(2)} | {f"pauli{axis}": PAULI[axis] for axis in AXES}
    for name, matrix in matrices.items():
        terms = [_ComplexTerm(matrix[row, column], f"t{column}{row}") for row, column in np.argwhere(matrix)]
        assignments += _complex(name, *terms)
    for axis in AXES:
        assignments += _real(
            f"shape{len(AXES) * side + axis}",
            _Term(1, f"pauli{axis}.im", "trace.re"),
            _Term(-1, f"pauli{axis}.re", "trace.im"),
        )
    return assignments


def _loop_filter() -> list[_Assignment]:
    """θ from the shape, and the integrator on it. Both are zero while the receiver is not locked."""
    assignments = []
    for axis in AXES:
        weighted = [_Term(1, f"weight{axis}{k}", f"shape{k}") for k in range(SHAPE_ANGLES)]
        assignments += _real(f"angle{axis}", *weighted, _Term(1, f"weight{axis}{SHAPE_ANGLES}"))
    for axis in AXES:
        assignments += _real(f"angle{axis}", _Term(1, f"angle{axis}", "locked"))
    for axis in AXES:
        assignments += _real(
            f"rate{axis}", _Term(1, f"rate{axis}", "locked"), _Term(1, f"angle{axis}", "rate_gain")
        )
    return assignments


def _rotate() -> list[_Assignment]:
    """Multiply R = [[a, b], [−b*, a*]] by the small rotation [[c, d], [−d*, c*]].

    Re c = (3 − |a|² − |b|²) / 2 is a Newton step that brings R's gain back to 1.
    """
    assignments = _real("power", *(_Term(1, part, part) for part in ROTATION))
    for axis, part in enumerate(("c.im", "d.im", "d.re")):
        assignments += _real(part, _Term(1, f"angle{axis}", "gain"), _Term(1, f"rate{axis}"))
    assignments += _real("c.re", _Term(1, "1.5"), _Term(-1, "power", "0.5"))
    assignments += _complex(
        "next_a", _ComplexTerm(1, "a", "c"), _ComplexTerm(-1, "b", "d", conjugate_left=True)
    )
    assignments += _complex(
        "next_b", _ComplexTerm(1, "b", "c"), _ComplexTerm(1, "a", "d", conjugate_left=True)
    )
    for part in ROTATION:
        assignments += _real(part, _Term(1, f"next_{part}"))
    return assignments
