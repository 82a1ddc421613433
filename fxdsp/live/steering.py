"""Steering the front rotation, so that the chain keeps its gain while the input turns.

If the input has turned by E, the equalizer must be C(ω)·E⁻¹·C(ω)⁻¹, where C is the chain's linear response.
That varies with ω, and a rotation at the transmitter, a carrier phase or a delay does not. So the equalizer's
`shape`, how it turns between the band's middle and two sides, measures E alone. One multiplier works that out
and moves the rotation, by running `program` over and over, one product a word.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.chain.chain import Chain
from fxdsp.chain.equalizer import fit_equalizer
from fxdsp.chain.fast_chain import FastChain
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray

WORD_BITS, FRACTION = 24, 20
GAINS, SETTINGS = 2, 23
"""The registers: the gains on the angle and on its rate, then 3 rows of 6 weights and an offset."""
STATE = ("a.re", "a.im", "b.re", "b.im", "rate0", "rate1", "rate2")
"""The first variables, which last from run to run. After a reset the first is 1, and the others are 0."""
_SIDE, _FLOOR, _ANGLE_SCALE = math.pi / 3, 1e-4, 64
_WAIT = 2
"""The products between a sum's last one and the first that may use it, beside the design's `spare`."""
_PAULI = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])

Term = tuple[int, str, str]
"""A sign and the names of two operands."""


@dataclass(frozen=True, eq=False)
class Program:
    """`steps` has rows (operand, operand, sign, variable): add this product, then store the sum unless −1.

    The operands are numbered through the taps, the settings, the lock as 0 or 1, `constants` and `variables`.
    """

    steps: IntArray
    constants: tuple[int, ...]
    variables: tuple[str, ...]
    operands: tuple[str, ...]


@cache
def program(taps: int, spare: int) -> Program:
    sums, wait = _sums(taps), _WAIT + spare
    variables = tuple(dict.fromkeys([*STATE, *(name for name, _ in sums)]))
    inputs = [
        f"w{p}{q}[{k}].{part}" for p in "01" for q in "01" for k in range(taps) for part in ("re", "im")
    ]
    inputs += ["gain", "rate_gain", *(f"weight{row}{k}" for row in range(3) for k in range(7)), "locked"]
    used = ["0", *(name for _, terms in sums for term in terms for name in term[1:])]
    constants = [name for name in dict.fromkeys(used) if name not in (*inputs, *variables)]
    operands, steps, stored = [*inputs, *constants, *variables], list[tuple[int, ...]](), dict[str, int]()
    idle = (operands.index("0"), operands.index("0"), 1, -1)
    for name, terms in sums:
        for sign, a, b in terms:
            ready = max(stored.get(own, -wait - 1) for own in (a, b)) + wait + 1
            steps += [idle] * (ready - len(steps)) + [(operands.index(a), operands.index(b), sign, -1)]
        stored[name], steps[-1] = len(steps) - 1, (*steps[-1][:3], variables.index(name))
    values = tuple(round(float(name) * 2**FRACTION) for name in constants)
    return Program(np.array(steps), values, variables, tuple(operands))


def _sums(taps: int) -> list[tuple[str, list[Term]]]:
    sums: list[tuple[str, list[Term]]] = []
    entries, lags = [p + q for p in "01" for q in "01"], range(-(taps // 2), taps // 2 + 1)

    def real(name: str, *terms: Term) -> None:
        sums.append((name, list(terms)))

    def both(name: str, *products: tuple[complex, str, str, bool]) -> None:
        """Sum products of a factor ±1 or ±j, a complex value or its conjugate, and a complex value or "1"."""
        parts: tuple[list[Term], list[Term]] = ([], [])
        for factor, a, b, conjugate in products:
            for left, own in ((1, ".re"), (-1j if conjugate else 1j, ".im")):
                for right, other in ((1, ""),) if b == "1" else ((1, ".re"), (1j, ".im")):
                    unit = complex(factor * left * right)
                    parts[bool(unit.imag)].append((round(unit.real + unit.imag), a + own, b + other))
        sums.extend([(f"{name}.re", parts[0]), (f"{name}.im", parts[1])])

    for name, wave in (("middle", lambda _: 1), ("cos", math.cos), ("sin", math.sin)):
        weights = [round(wave(_SIDE * lag), 6) for lag in lags]
        for own in (f"{entry}{{}}.{part}" for entry in entries for part in ("re", "im")):
            terms = (
                (1 if weight > 0 else -1, "w" + own.format(f"[{k}]"), f"{abs(weight):g}")
                for k, weight in enumerate(weights)
                if weight
            )
            real(name + own.format(""), *terms)
    for side, sign in enumerate((1, -1)):
        for entry in entries:
            both(f"side{entry}", (1, f"cos{entry}", "1", False), (-sign * 1j, f"sin{entry}", "1", False))
        for p, q in map(tuple, entries):
            both(f"turn{p}{q}", *((1, f"middle{k}{p}", f"side{k}{q}", True) for k in "01"))
        for name, matrix in zip(("trace", "part0", "part1", "part2"), (np.eye(2), *_PAULI), strict=True):
            both(name, *((matrix[p, q], f"turn{q}{p}", "1", False) for p, q in np.argwhere(matrix)))
        for k in range(3):
            real(f"shape{3 * side + k}", (1, f"part{k}.im", "trace.re"), (-1, f"part{k}.re", "trace.im"))
    for k in range(3):
        real(f"angle{k}", *((1, f"weight{k}{j}", f"shape{j}") for j in range(6)), (1, f"weight{k}6", "1"))
    for k in range(3):
        real(f"angle{k}", (1, f"angle{k}", "locked"))
    for k in range(3):
        real(f"rate{k}", (1, f"rate{k}", "locked"), (1, f"angle{k}", "rate_gain"))
    # A small rotation [[c, d], [−d*, c*]], whose real diagonal also brings the rotation's gain back to 1.
    real("power", *((1, own, own) for own in STATE[:4]))
    for k, name in enumerate(("c.im", "d.im", "d.re")):
        real(name, (1, f"angle{k}", "gain"), (1, f"rate{k}", "1"))
    real("c.re", (1, "1.5", "1"), (-1, "power", "0.5"))
    both("next_a", (1, "a", "c", False), (-1, "b", "d", True))
    both("next_b", (1, "b", "c", False), (1, "a", "d", True))
    for name in STATE[:4]:
        real(name, (1, f"next_{name}", "1"))
    return sums


def shape(responses: ComplexArray) -> FloatArray:
    """Return the six angles by which a filter turns from the middle of the band to each side, times 2."""
    turns = responses[0].conj().T @ responses[1:]
    traces = np.trace(turns, axis1=1, axis2=2)
    return (np.einsum("kij,sji->sk", _PAULI, turns) * traces.conj()[:, None]).imag.ravel()


def _responses(taps: ComplexArray) -> ComplexArray:
    lags = np.arange(taps.shape[-1]) - taps.shape[-1] // 2
    return np.moveaxis(taps @ np.exp(-1j * np.outer(lags, [0, _SIDE, -_SIDE])), -1, 0)


def steering_weights(chain: Chain, data: Dataset, taps: int) -> tuple[int, ...]:
    """Return the registers that take the equalizer's shape to the input's angle: 0 for the input of `data`.

    A direction that the shape hardly shows gets a small weight, and is followed more slowly.
    """
    linear = np.eye(2, dtype=complex)
    for block in chain.blocks:
        if block.traits.matrix:
            linear = _responses(block.traits.matrix_taps(block.values)) @ linear
    small = 1e-3
    slopes = np.array(
        [shape(linear @ (np.eye(2) + 0.5j * small * own) @ np.linalg.inv(linear)) for own in _PAULI]
    )
    slopes /= small
    weights = np.linalg.solve(slopes @ slopes.T + 16 * _FLOOR * np.eye(3), slopes)
    resting = fit_equalizer(replace(data, rx=FastChain(chain).forward(chain.values, data.rx)), taps)
    responses = _responses(resting)
    offsets = -weights @ shape(responses / np.sqrt(abs(np.linalg.det(responses[0])) + 1e-30))
    return _counts(np.column_stack([weights, offsets]).ravel() / _ANGLE_SCALE)


def steering_gains(length: int, delay_words: float) -> tuple[int, ...]:
    """Return the gains of a run, for a loop that is well damped with this delay beside a run's `length`."""
    gain = length / (3 * (delay_words + length))
    return _counts(np.array([gain, gain**2 / 5]) * _ANGLE_SCALE / 2)


def _counts(values: FloatArray) -> tuple[int, ...]:
    top = 2 ** (WORD_BITS - 1)
    return tuple(np.clip(np.round(values * 2**FRACTION), -top, top - 1).astype(int).tolist())
