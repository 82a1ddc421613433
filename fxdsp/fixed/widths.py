"""The word lengths that the quantizer is asked for."""

from dataclasses import dataclass

from fxdsp.chain.chain import Chain
from fxdsp.config.design_options import check_bits


@dataclass(frozen=True)
class BlockWidths:
    """One block's coefficient and output bits. A Kerr step also has a narrow copy and a table.

    In a Stokes Kerr step, `table` is the phases' fraction bits. An FFT's words are sized to suit `narrow`.

    `shaped` lets shaped rounding be used at this output, if it is between steps and gains by it.
    """

    coef: int
    output: int
    narrow: int
    table: int
    shaped: bool = True


@dataclass(frozen=True)
class Widths:
    """The input's bits, and each block's."""

    input: int
    blocks: tuple[BlockWidths, ...]

    @property
    def inputs(self) -> list[int]:
        """Each block's input bits."""
        return [self.input, *(block.output for block in self.blocks[:-1])]

    @classmethod
    def uniform(cls, chain: Chain, coef_bits: int, signal_bits: int, guard_bits: int) -> "Widths":
        """Give `signal_bits` to the input and each step's output, and `guard_bits` more inside a step."""
        check_bits(coef_bits, signal_bits, guard_bits=guard_bits)
        outputs = [signal_bits + guard_bits if inside else signal_bits for inside in chain.inside_step()]
        blocks = tuple(
            BlockWidths(coef=coef_bits, output=bits, narrow=signal_bits, table=signal_bits)
            for bits in outputs
        )
        return cls(signal_bits, blocks)
