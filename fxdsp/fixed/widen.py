"""Wider versions of a design with the same coefficients, which tell the causes of its penalty apart."""

from fxdsp.fixed.design import FixedChain, Kerr, Node
from fxdsp.fixed.kerr_table import PowerNodes, with_table

_HEADROOM_BITS = 2
_FINE_BITS = 24
_FINE_ADDRESS_BITS = 13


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
        kerr = None
        sum_extra = source_extra
        if block.kerr:
            kerr = _branch(block.kerr, source_extra, fine=fine)
            sum_extra += kerr.table_shift - block.kerr.table_shift
        output = _node(block.output, sum_extra, fraction_bits(block.output))
        blocks.append(block.model_copy(update={"input_bits": source.bits, "output": output, "kerr": kerr}))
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
