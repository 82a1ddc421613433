"""The measures of cost, and the gate equivalents of the smallest parts.

A bit operation is one full adder's worth: an a×b multiplier counts a·b, and an adder its result's width.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Gates:
    """Gate equivalents for one bit of each thing. benchmarks/area.py compares their sum with synthesis."""

    flip_flop: float = 6.5
    hold: float = 3.7
    """What keeps and resets a bit of a filter's memory."""
    spelt_hold: float = 2.4
    """The same with `booth`."""
    stall: float = 2.5
    """What keeps any other register during backpressure."""
    adder: float = 6.6
    tree: float = 7.5
    """An adder in a sum of products, which synthesis builds as carry-save."""
    rounding: float = 6.0
    product: float = 8.2
    """One of the a·b partial products of an a×b multiplier."""
    booth_row: float = 9.8
    table: float = 0.13
    """A stored bit of a Kerr table."""
    coefficient: float = 24.0
    """A bit of a coefficient bank, with its shadow copy."""
    multiplexer: float = 2.4
    ram: float = 12.2
    """A bit of a RAM that is built from flip-flops, with its ports: between SG13G2's figure and ASAP7's."""
    constant_row: float = 6.6
    """A bit of one row in a product with a constant, in an FFT."""
    counter: float = 520.0
    """A whole saturation counter, with its share of the step's reply."""


GATES = Gates()


@dataclass(frozen=True)
class Cost:
    """The hardware for one dual-polarization sample a clock, so for one lane.

    All figures are whole numbers, unless lanes share their products, as they do in an FFT.

    Attributes:
        real_multiplications: Every product with a variable or a non-zero constant, even one built from
            adders.
        multipliers: Only those products that are built as multipliers.
        adders: Two-input adders and subtractors, with those that round.
        register_bits: Flip-flops, without tables, tags and coefficient registers.
        table_bits: The contents of the Kerr tables, and of an FFT's twiddles and response.
        bit_operations: Full adders' worth of logic: a·b for an a×b multiplier, and its width for an adder.
        gate_equivalents: The estimated cell area of a free-running export, with its saturation counters and
            coefficient banks, in NAND2 gates.
        ram_bits: The contents of an overlap-save filter's RAMs. The area counts them as flip-flops.
    """

    real_multiplications: float = 0
    multipliers: float = 0
    adders: float = 0
    register_bits: float = 0
    table_bits: float = 0
    bit_operations: float = 0
    gate_equivalents: float = 0
    ram_bits: float = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def __mul__(self, count: float) -> "Cost":
        return Cost(*(count * value for value in vars(self).values()))


def area(gates: float) -> Cost:
    return Cost(gate_equivalents=round(gates))


def adder(bits: int, gates_a_bit: float) -> Cost:
    return Cost(adders=1, bit_operations=bits) + area(bits * gates_a_bit)


def registers(bits: float) -> Cost:
    return Cost(register_bits=bits) + area(bits * GATES.flip_flop)


def ram(bits: float) -> Cost:
    return Cost(ram_bits=bits) + area(bits * GATES.ram)


def multiplexers(bits: float) -> Cost:
    return area(bits * GATES.multiplexer)
