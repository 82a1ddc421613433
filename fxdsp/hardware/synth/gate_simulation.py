"""Simulating a netlist of AND gates and flip-flops, on 64 streams at once, for its switching activity.

Gates have no delay, so a net switches at most once a clock: glitches are not counted.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fxdsp.support.arrays import IntArray

STREAMS = 64
Words = NDArray[np.uint64]
"""Bit k of a word belongs to stream k."""


@dataclass(frozen=True, eq=False)
class Circuit:
    """An and-inverter graph (AIG). A literal is twice a variable's number, plus one for its inverse.

    `latches` has rows (literal, next literal), and each of the `levels` rows (literal, left, right).
    `nets` has the literal of each named bit.
    """

    variables: int
    latches: IntArray
    levels: list[IntArray]
    nets: dict[str, dict[int, int]]

    @classmethod
    def read(cls, aiger: str, names: str) -> "Circuit":
        """Read what Yosys's `write_aiger -ascii -vmap` wrote."""
        header, *lines = aiger.splitlines()
        variables, inputs, latches, outputs, gates = map(int, header.split()[1:6])
        held = [line.split()[:2] for line in lines[inputs : inputs + latches]]
        depth = [0] * (variables + 1)
        levels = defaultdict(list)
        for line in lines[inputs + latches + outputs :][:gates]:
            gate, left, right = map(int, line.split())
            depth[gate // 2] = max(depth[left // 2], depth[right // 2]) + 1
            levels[depth[gate // 2]].append((gate, left, right))
        nets: dict[str, dict[int, int]] = defaultdict(dict)
        for kind, literal, bit, name in (line.split(maxsplit=3) for line in names.splitlines()):
            if kind == "wire":
                nets[name][int(bit)] = int(literal)
        ordered = [np.array(levels[level]) for level in sorted(levels)]
        return cls(variables, np.array(held, int).reshape(-1, 2), ordered, dict(nets))

    def run(self, clocks: int, inputs: Mapping[str, Words]) -> Iterator[Words]:
        """Yield every literal's value in each clock. An input is (clocks, bits); those not given are low."""
        values = np.zeros(2 * (self.variables + 1), np.uint64)
        values[1::2] = ~values[::2]

        def drive(literals: IntArray, words: Words) -> None:
            values[literals] = words
            values[literals ^ 1] = ~words

        ports = {name: np.array(sorted(self.nets[name].items())).T for name in inputs}
        states, next_states = self.latches.T
        for clock in range(clocks):
            for name, (bits, literals) in ports.items():
                drive(literals, inputs[name][clock, bits])
            for level in self.levels:
                gates, left, right = level.T
                drive(gates, values[left] & values[right])
            yield values.copy()
            drive(states, values[next_states])

    def read_port(self, name: str, values: Words) -> Words:
        return values[..., [literal for _, literal in sorted(self.nets[name].items())]]


def as_words(counts: IntArray, bits: int, lanes: int) -> Words:
    """Turn the streams' counts, (STREAMS, 4, samples), into the bits of each beat, (beats, port bits)."""
    planes = (counts.transpose(2, 1, 0)[:, :, None, :] >> np.arange(bits)[:, None] & 1).astype(np.uint8)
    words = np.packbits(planes.reshape(-1, STREAMS), axis=1, bitorder="little").view(np.uint64)
    return words.reshape(-1, 4 * bits * lanes)
