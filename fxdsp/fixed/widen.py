"""Wider versions of a design with the same coefficients, which tell the causes of its penalty apart."""

from fxdsp.fixed.design import FixedChain, Kerr, Node
from fxdsp.fixed.kerr_table import with_table

_HEADROOM_BITS = 2
_FINE_BITS, _FINE_ADDRESS_BITS = 24, 13


def without_clipping(design: FixedChain) -> FixedChain:
    """Return the design with headroom at every node, and the same rounding."""
    return _widened(design, fine=False)


def without_signal_errors(design: FixedChain) -> FixedChain:
    """Return the design with headroom, 24-bit signals and tables, and a fine phase step."""
    return _widened(design, fine=True)


def _widened(design: FixedChain, fine: bool) -> FixedChain:
    extra = max(_FINE_BITS - design.input.bits, 0) if fine else 0
    first = source = _node(design.input, extra, extra)
    blocks = []
    for block in design.blocks:
        before, extra = extra, max(_FINE_BITS - block.output.bits, 0) if fine else 0
        kerr = block.kerr and _branch(block.kerr, before, fine)
        before += kerr.table_shift - block.kerr.table_shift if kerr and block.kerr else 0
        changes = {"input_bits": source.bits, "output": _node(block.output, before, extra), "kerr": kerr}
        blocks.append(block.model_copy(update=changes))
        source = blocks[-1].output
    return design.model_copy(update={"input": first, "blocks": tuple(blocks)})


def _node(node: Node, source_extra: int, extra: int) -> Node:
    """Add headroom and `extra` fraction bits to a node whose source has gained `source_extra`."""
    bits, shift = node.bits + extra + _HEADROOM_BITS, node.shift + source_extra - extra
    return Node(
        bits=bits, shift=shift, signed=node.signed, lsb=node.lsb / 2**extra, shaped=node.shaped and not extra
    )


def _branch(kerr: Kerr, input_extra: int, fine: bool) -> Kerr:
    narrow_extra = max(_FINE_BITS - kerr.narrow.bits, 0) if fine else 0
    extra = max(_FINE_ADDRESS_BITS - _HEADROOM_BITS - kerr.address.bits, 0) if fine else 0
    narrow, power = _node(kerr.narrow, input_extra, narrow_extra), _node(kerr.power, 2 * narrow_extra, extra)
    smoothed = kerr.smoothed and _node(kerr.smoothed, extra, extra)
    bits, shift = (_FINE_BITS + 2, _FINE_BITS) if fine else (kerr.table_shift + 3, kerr.table_shift)
    return with_table(narrow, power, smoothed, kerr.rad_per_count / 2**extra, kerr.linear, bits, shift)
