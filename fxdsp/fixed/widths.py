"""The word lengths that the quantizer is asked for."""

from dataclasses import dataclass

from fxdsp.limits import check_bits
from fxdsp.receiver.chain import Chain


@dataclass(frozen=True)
class BlockWidths:
    """One block's coefficient and output bits. `branch` is for a Kerr step's narrow copy and its table."""

    coef: int
    output: int
    branch: int


@dataclass(frozen=True)
class Widths:
    """The input's bits, and each block's."""

    input: int
    blocks: tuple[BlockWidths, ...]

    @classmethod
    def uniform(cls, chain: Chain, coef_bits: int, signal_bits: int, guard_bits: int) -> "Widths":
        """Give `signal_bits` to the input and each step's output, and `guard_bits` more inside a step."""
        check_bits(coef_bits, signal_bits, guard_bits=guard_bits)
        following = [block.step for block in chain.blocks[1:]] + [-1]
        inside = [block.step == step for block, step in zip(chain.blocks, following, strict=True)]
        return cls(
            signal_bits,
            tuple(BlockWidths(coef_bits, signal_bits + guard_bits * i, signal_bits) for i in inside),
        )
