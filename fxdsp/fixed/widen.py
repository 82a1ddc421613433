"""Wider versions of a design with the same coefficients, which tell the causes of its penalty apart."""

from fxdsp.fixed.design import FixedChain, Kerr
from fxdsp.fixed.kerr_table import PowerNodes, with_table
from fxdsp.fixed.node import Node
from fxdsp.fixed.overlap_save import OverlapSave
from fxdsp.fixed.stokes_branch import StokesBranch

_HEADROOM_BITS = 2
_FINE_BITS = 24
_FINE_ADDRESS_BITS = 13
_FINE_STOKES_BITS = 6
"""The fraction bits that each node of a Stokes branch gains."""


def without_clipping(design: FixedChain) -> FixedChain:
    """Return the design with headroom at every node, and the same rounding."""
    return _widened(design, fine=False)


def without_signal_errors(design: FixedChain) -> FixedChain:
    """Return the design with headroom, 24-bit signals and tables, and a fine phase step."""
    return _widened(design, fine=True)


def _widened(design: FixedChain, *, fine: bool) -> FixedChain:
    def fraction_bits(node: Node) -> int:
        return max(_FINE_BITS - node.bits, 0) if fine else 0

    source_extra = fraction_bits(design.input)
    first = source = _node(design.input, source_extra, source_extra)
    blocks = []
    for block in design.blocks:
        kerr = fft = stokes = None
        sum_extra = source_extra
        if block.kerr:
            kerr = _branch(block.kerr, source_extra, fine=fine)
            sum_extra += kerr.table_shift - block.kerr.table_shift
        if block.fft:
            sum_extra = max(_FINE_BITS - block.fft.word_bits, 0) if fine else 0
            fft = _fft(block.fft, source_extra, sum_extra)
        if block.stokes:
            stokes = _stokes(block.stokes, source_extra, _FINE_STOKES_BITS if fine else 0)
            sum_extra += stokes.phase_shift - block.stokes.phase_shift
        output = _node(block.output, sum_extra, fraction_bits(block.output))
        changes = {"input_bits": source.bits, "output": output, "kerr": kerr, "fft": fft, "stokes": stokes}
        blocks.append(block.model_copy(update=changes))
        source = output
        source_extra = fraction_bits(block.output)
    return design.model_copy(update={"input": first, "blocks": tuple(blocks)})


def _node(node: Node, source_extra: int, extra: int) -> Node:
    """Add headroom and `extra` fraction bits to a node whose source has gained `source_extra`."""
    return Node(
        bits=node.bits + extra + _HEADROOM_BITS,
        shift=node.shift + source_extra - extra,
        signed=node.signed,
        lsb=node.lsb / 2**extra,
        shaped=node.shaped and not extra,
    )


def _fft(fft: OverlapSave, input_extra: int, extra: int) -> OverlapSave:
    """Give the words headroom and `extra` fraction bits. The twiddles count as coefficients, and stay."""
    shifts = (fft.shifts[0] + input_extra - extra, *fft.shifts[1:])
    return fft.model_copy(update={"word_bits": fft.word_bits + extra + _HEADROOM_BITS, "shifts": shifts})


def _stokes(branch: StokesBranch, input_extra: int, extra: int) -> StokesBranch:
    return branch.model_copy(
        update={
            "narrow": _node(branch.narrow, input_extra, extra),
            "sums": _node(branch.sums, 2 * extra, extra),
            "mean": branch.mean << extra,
            "phase": _node(branch.phase, extra, extra),
            "phase_shift": branch.phase_shift + extra,
        }
    )


def _branch(kerr: Kerr, input_extra: int, *, fine: bool) -> Kerr:
    """Widen a power branch. Its table gets room for the whole unit circle."""
    narrow_extra = max(_FINE_BITS - kerr.narrow.bits, 0) if fine else 0
    extra = max(_FINE_ADDRESS_BITS - _HEADROOM_BITS - kerr.address.bits, 0) if fine else 0
    nodes = PowerNodes(
        narrow=_node(kerr.narrow, input_extra, narrow_extra),
        power=_node(kerr.power, 2 * narrow_extra, extra),
        smoothed=kerr.smoothed and _node(kerr.smoothed, extra, extra),
    )
    bits = _FINE_BITS + 2 if fine else kerr.table_shift + 3
    shift = _FINE_BITS if fine else kerr.table_shift
    return with_table(nodes, kerr.rad_per_count / 2**extra, linear=kerr.linear, bits=bits, shift=shift)
