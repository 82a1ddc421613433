"""New PMD coefficients for an existing design, and the integer model of changing over to them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fxdsp.chain.chain import Chain
from fxdsp.chain.model import Model
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import FastEngine
from fxdsp.fixed.follow import (
    best_of,
    check_budget_kept,
    coef_lsbs,
    float_chain,
    followed,
    within_tap_widths,
)
from fxdsp.fixed.grid import Grid, largest_count
from fxdsp.fixed.quantize import Quantizer
from fxdsp.fixed.shaping import noise_share
from fxdsp.fixed.trace import NodeTrace
from fxdsp.support import progress
from fxdsp.support.arrays import IntArray
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import serial_libraries

_LEVEL_TOLERANCE = 1.3
_TRIED_VALUES, _MOST_TRIES = 3000, 24
_REMEDY = "Retrain with `train --from` the run that was exported, or export afresh."


def quantize_update(model: Model, design: FixedChain) -> FixedChain:
    """Return `design` with the PMD coefficients of `model`, in the same formats, or say why not.

    An optimized design has a chain of its own, which is retrained on the model's data.
    """
    difference = _difference(model.chain, design)
    if difference and design.budget is None:
        raise FxdspError(f"{difference} {_REMEDY}")
    built = float_chain(design)
    with progress.task("Quantizing into the design's formats"), serial_libraries():
        chain = balanced(followed(model, design) if difference else model.chain, built)
        quantizer = replace(Quantizer.of(model), chain=within_tap_widths(chain, model, design))
        _check_fit(quantizer, design)
        updated = _rounded_into(design, quantizer)
        if design.budget:
            # Few and short coefficients leave much to luck, which the search had on its side.
            rng, tries = np.random.default_rng(0), min(_TRIED_VALUES // len(chain.values), _MOST_TRIES)
            others = [_rounded_into(design, quantizer, rng) for _ in range(tries)]
            kept = updated.model_copy(update={"blocks": design.blocks})
            updated = best_of([updated, kept, *others], model)
            check_budget_kept(model, updated, design.budget)
    return updated


def _rounded_into(
    design: FixedChain, quantizer: Quantizer, chance: np.random.Generator | None = None
) -> FixedChain:
    lsbs, outputs, chain = coef_lsbs(design), [block.output for block in design.blocks], quantizer.chain
    grids = [
        Grid(lsb, block.coef_bits, block.tap_bits, chance=chance)
        if block.is_rewritable
        else Grid.pinned_to(own.values)
        for block, lsb, own in zip(design.blocks, lsbs, float_chain(design).blocks, strict=True)
    ]
    shares = [
        noise_share(design.shaping, row) if design.shaping and node.shaped else 1.0
        for node, row in zip(outputs, quantizer.noise_correlations[1:], strict=True)
    ]
    blocks = [
        old.model_copy(update={"coefficients": tuple(round(v / lsb) for v in new.values)})
        if old.is_rewritable
        else old
        for old, new, lsb in zip(
            design.blocks, quantizer.rounded(grids, outputs, shares).blocks, lsbs, strict=True
        )
    ]
    scales = {"input_scale": chain.input_scale, "output_scale": chain.output_scale}
    return design.model_copy(update={"model_id": quantizer.model_id, "blocks": tuple(blocks), **scales})


def _difference(chain: Chain, design: FixedChain) -> str | None:
    """Say what keeps the chain's own coefficients from going into the design."""
    shapes = [[(b.step, b.kind, b.length) for b in own.blocks] for own in (chain, design)]
    if shapes[0] != shapes[1]:
        return "The model's steps or filter lengths are not those of the design."
    if chain.static_identifier() != design.static_id:
        return "The model's CD filters or Kerr factors differ, and the hardware's are constants."
    return None


def balanced(chain: Chain, built: Chain) -> Chain:
    """Move gain between each DGD filter and its rotation, so that the node between keeps its level."""
    blocks = list(chain.blocks)
    for index, block in enumerate(chain.blocks[:-1]):
        if block.traits.delays_polarizations:
            gain = np.linalg.norm(built.blocks[index].values) / np.linalg.norm(block.values)
            blocks[index] = replace(block, values=block.values * gain)
            blocks[index + 1] = replace(blocks[index + 1], values=blocks[index + 1].values / gain)
    return replace(chain, blocks=tuple(blocks))


def _check_fit(quantizer: Quantizer, design: FixedChain) -> None:
    for fixed, block, lsb, level in zip(
        design.blocks, quantizer.chain.blocks, coef_lsbs(design), quantizer.levels[1:], strict=True
    ):
        counts, limit = np.abs(block.values).max() / abs(lsb), largest_count(fixed.coef_bits)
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
