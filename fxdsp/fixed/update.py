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
    fft_plans,
    float_chain,
    followed,
    within_tap_widths,
)
from fxdsp.fixed.grid import Grid, largest_count
from fxdsp.fixed.input_filter import behind_filter
from fxdsp.fixed.quantize import Quantizer
from fxdsp.fixed.shaping import noise_share
from fxdsp.fixed.trace import NodeTrace
from fxdsp.support import progress
from fxdsp.support.arrays import IntArray
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import serial_libraries

_LEVEL_TOLERANCE = 1.3
"""A node's signal may grow by this factor over the one that its format was chosen for."""
_TRIED_VALUES = 3000
_MOST_TRIES = 24
"""An optimized design is rounded again by chance, up to this many coefficients and this many times."""
_REMEDY = "Retrain with `train --from` the run that was exported, or export afresh."


def quantize_update(model: Model, design: FixedChain) -> FixedChain:
    """Return `design` with the PMD coefficients of `model`, in the same formats, or say why not.

    An optimized design has a pruned chain, which is retrained on the model's data.
    """
    if not design.input_filter:
        return _updated(model, design, retrains=False)
    # The front end keeps its filter, so the sections are retrained behind that one.
    bare = design.model_copy(update={"input_filter": ()})
    updated = _updated(behind_filter(model, design.input_filter), bare, retrains=True)
    return updated.model_copy(
        update={"input_filter": design.input_filter, "model_id": model.chain.identifier()}
    )


def _updated(model: Model, design: FixedChain, retrains: bool) -> FixedChain:
    difference = _difference(model.chain, design)
    if difference and design.budget is None:
        raise FxdspError(f"{difference} {_REMEDY}")
    built = float_chain(design)
    with progress.task("Quantizing into the design's formats"), serial_libraries():
        chain = balanced(followed(model, design) if difference or retrains else model.chain, built)
        quantizer = replace(
            Quantizer.of(model), chain=within_tap_widths(chain, model, design), ffts=fft_plans(design)
        )
        _check_fit(quantizer, design)
        updated = _rounded_into(design, quantizer)
        if design.budget:
            # Few and short coefficients leave much to luck, which the search had on its side.
            rng = np.random.default_rng(0)
            tries = min(_TRIED_VALUES // len(chain.values), _MOST_TRIES)
            others = [_rounded_into(design, quantizer, rng) for _ in range(tries)]
            kept = updated.model_copy(update={"blocks": design.blocks})
            updated = best_of([updated, kept, *others], model)
            check_budget_kept(model, updated, design.budget)
    return updated


def _rounded_into(
    design: FixedChain, quantizer: Quantizer, chance: np.random.Generator | None = None
) -> FixedChain:
    """Return the design with the quantizer's rewritable values, rounded to the design's formats."""
    lsbs = coef_lsbs(design)
    outputs = [block.output for block in design.blocks]
    chain = quantizer.chain
    grids = [
        Grid(lsb, block.coef_bits, block.tap_bits, chance=chance)
        if block.is_rewritable
        else Grid.pinned_to(built.values)
        for block, lsb, built in zip(design.blocks, lsbs, float_chain(design).blocks, strict=True)
    ]
    shares = [
        noise_share(design.shaping, row) if design.shaping and node.shaped else 1.0
        for node, row in zip(outputs, quantizer.noise_correlations[1:], strict=True)
    ]
    rounded = quantizer.rounded(grids, outputs, shares)
    blocks = []
    for block, new, lsb in zip(design.blocks, rounded.blocks, lsbs, strict=True):
        if block.is_rewritable:
            block = block.model_copy(
                update={"coefficients": tuple(round(value / lsb) for value in new.values)}
            )
        blocks.append(block)
    scales = {"input_scale": chain.input_scale, "output_scale": chain.output_scale}
    return design.model_copy(update={"model_id": quantizer.model_id, "blocks": tuple(blocks), **scales})


def _difference(chain: Chain, design: FixedChain) -> str | None:
    """Say what keeps the chain's coefficients from going into the design."""
    trained = [(block.step, block.kind, block.length) for block in chain.blocks]
    built = [(block.step, block.kind, block.length) for block in design.blocks]
    if trained != built:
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
    """Refuse a chain whose coefficients or signals are too large for the design's formats."""
    for fixed, block, lsb, level in zip(
        design.blocks, quantizer.chain.blocks, coef_lsbs(design), quantizer.levels[1:], strict=True
    ):
        counts = np.abs(block.values).max() / abs(lsb)
        limit = largest_count(fixed.coef_bits)
        if fixed.is_rewritable and counts > limit + 1:
            raise FxdspError(
                f"{fixed.name} needs a coefficient of {counts:.0f}, and holds up to {limit}. {_REMEDY}"
            )
        # A node with guard bits has the full scale of one without.
        bits = min(fixed.output.bits, design.signal_bits)
        needed_lsb = level.lsb(bits) * 2.0 ** (bits - fixed.output.bits)
        excess = needed_lsb / fixed.output.lsb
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
