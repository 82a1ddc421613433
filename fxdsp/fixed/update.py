"""New PMD coefficients for an existing design, and the integer model of changing over to them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fxdsp.fixed.design import FixedBlock, FixedChain, Node
from fxdsp.fixed.engine import FastEngine
from fxdsp.fixed.grid import Grid
from fxdsp.fixed.quantize import Quantizer
from fxdsp.fixed.shaping import noise_share
from fxdsp.fixed.trace import NodeTrace
from fxdsp.receiver.chain import Chain
from fxdsp.receiver.model import Model
from fxdsp.support import progress
from fxdsp.support.arrays import FloatArray, IntArray
from fxdsp.support.errors import FxdspError

_LEVEL_TOLERANCE = 1.3
_REMEDY = "Retrain with `train --from` the run that was exported, or export afresh."


def quantize_update(model: Model, design: FixedChain) -> FixedChain:
    """Return `design` with the PMD coefficients of `model`, in the same formats, or say why not."""
    shapes = [[(b.step, b.kind, b.length) for b in chain.blocks] for chain in (model.chain, design)]
    if shapes[0] != shapes[1]:
        raise FxdspError(f"The model's steps or filter lengths are not those of the design. {_REMEDY}")
    if model.chain.static_identifier() != design.static_id:
        raise FxdspError(
            f"The model's CD filters or Kerr factors differ, and the hardware's are constants. {_REMEDY}"
        )
    sources = [design.input, *(block.output for block in design.blocks)]
    lsbs = [_coef_lsb(block, source) for block, source in zip(design.blocks, sources, strict=False)]
    built = [_values(block, lsb) for block, lsb in zip(design.blocks, lsbs, strict=True)]
    with progress.task("Quantizing into the design's formats"):
        quantizer = replace(Quantizer.of(model), chain=_balanced(model.chain, built))
        _check_fit(quantizer, design, lsbs)
        grids = [
            Grid(lsb, block.coef_bits) if block.is_rewritable else Grid.pinned_to(values)
            for block, lsb, values in zip(design.blocks, lsbs, built, strict=True)
        ]
        shares = [
            noise_share(design.shaping, row) if design.shaping and node.shaped else 1.0
            for node, row in zip(sources[1:], quantizer.noise_correlations[1:], strict=True)
        ]
        rounded = quantizer.rounded(grids, sources[1:], shares)
    blocks = [
        old.model_copy(update={"coefficients": tuple(round(v / lsb) for v in new.values)})
        if old.is_rewritable
        else old
        for old, new, lsb in zip(design.blocks, rounded.blocks, lsbs, strict=True)
    ]
    scales = {"input_scale": model.chain.input_scale, "output_scale": model.chain.output_scale}
    return design.model_copy(update={"model_id": quantizer.model_id, "blocks": tuple(blocks), **scales})


def _coef_lsb(block: FixedBlock, source: Node) -> float:
    if kerr := block.kerr:
        return kerr.rad_per_count / kerr.power.lsb / 2.0 ** (kerr.smoothed.shift if kerr.smoothed else 0)
    return float(block.output.lsb / source.lsb / 2.0**block.output.shift)


def _values(block: FixedBlock, lsb: float) -> FloatArray:
    return np.array(block.coefficients or [1]) * lsb


def _balanced(chain: Chain, built: list[FloatArray]) -> Chain:
    """Move gain between each DGD filter and its rotation, so that the node between keeps its level."""
    blocks = list(chain.blocks)
    for index, block in enumerate(chain.blocks[:-1]):
        if block.traits.delays_polarizations:
            gain = np.linalg.norm(built[index]) / np.linalg.norm(block.values)
            blocks[index] = replace(block, values=block.values * gain)
            blocks[index + 1] = replace(blocks[index + 1], values=blocks[index + 1].values / gain)
    return replace(chain, blocks=tuple(blocks))


def _check_fit(quantizer: Quantizer, design: FixedChain, lsbs: list[float]) -> None:
    for fixed, block, lsb, level in zip(
        design.blocks, quantizer.chain.blocks, lsbs, quantizer.levels[1:], strict=True
    ):
        counts, limit = np.abs(block.values).max() / abs(lsb), 2 ** (fixed.coef_bits - 1) - 1
        if fixed.is_rewritable and counts > limit + 1:
            raise FxdspError(
                f"{fixed.name} needs a coefficient of {counts:.0f}, and holds up to {limit}. {_REMEDY}"
            )
        excess = (
            level.lsb(min(fixed.output.bits, design.signal_bits))
            * 2.0 ** min(design.signal_bits - fixed.output.bits, 0)
            / fixed.output.lsb
        )
        if excess > _LEVEL_TOLERANCE:
            raise FxdspError(f"{fixed.name} would be {excess:.2f} times too strong for its format. {_REMEDY}")


def changes_over(
    first: FixedChain, commits: Sequence[tuple[int, FixedChain]], counts: IntArray
) -> Iterator[NodeTrace]:
    """Yield every node's values as the hardware gives them, for commits (input sample, design) in order.

    Each block computes its outputs from that index on with the new coefficients, on the samples it has.
    Shaped rounding carries on across a commit.
    """
    for index, block in enumerate(first.blocks):
        engine = FastEngine(first.alone(block))
        if all(design.blocks[index] == block for _, design in commits):
            nodes = list(engine(counts))
        else:
            exact = engine.sums(counts)
            for sample, design in commits:
                exact[:, sample:] = FastEngine(design.alone(design.blocks[index])).sums(counts)[:, sample:]
            nodes = [engine.requantized(exact)]
        yield from nodes
        counts = nodes[-1].values


def change_over(old: FixedChain, new: FixedChain, counts: IntArray, sample: int) -> Iterator[NodeTrace]:
    """Do `changes_over` for one commit."""
    return changes_over(old, [(sample, new)], counts)
