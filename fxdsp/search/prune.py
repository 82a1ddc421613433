"""Making a chain smaller: shorter filters, fewer PMD sections, and cheaper or fewer Kerr steps.

Moves are ranked by their error over their saving. The error of zeroing some values, once the others have
moved to make up for it, comes from the inverse curvature (optimal brain surgeon).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fxdsp.chain.chain import Block, Chain, interleaved
from fxdsp.chain.kinds import mirrored
from fxdsp.chain.unitary import nearest_unitary
from fxdsp.fixed.grid import Prices
from fxdsp.fixed.quantize import Quantizer
from fxdsp.fixed.widths import BlockWidths
from fxdsp.gauss_newton.levenberg_marquardt import damped
from fxdsp.search.estimate import block_price
from fxdsp.support.arrays import IntArray

_DAMPING = 1e-2
_TYPICAL = BlockWidths(coef=8, output=12, narrow=6, table=8, shaped=False)
_TYPICAL_ADDRESS_BITS = 7
_LINEAR_KERR_ERROR = 3.4
"""1 + jφ on a Gaussian field leaves this times the mean phase⁴ as relative error, beyond a mere gain."""


@dataclass(frozen=True, eq=False)
class _Move:
    """Zero the values `zeroed` of block `index`, which then keeps `length` taps, or else make it linear."""

    index: int
    zeroed: IntArray
    length: int
    saving: float


def price_of(chain: Chain, prices: Prices) -> float:
    """Return a chain's estimated cost at typical widths."""
    return sum(_price(block, prices) for block in chain.blocks)


def prune(quantizer: Quantizer, prices: Prices, share: float, most_error: float) -> Chain | None:
    """Make the best moves, until they save `share` of the cost or are predicted to add `most_error`.

    Return the smaller chain, which needs retraining, or None if there is no move left.
    """
    chain, values = quantizer.chain, quantizer.chain.values
    inverse = np.linalg.inv(damped(quantizer.whole.gauss_newton_matrix, _DAMPING))
    starts = [place.start for _, place in chain.places()]

    def error(move: _Move) -> float:
        if not len(move.zeroed):
            phase = 4 * quantizer.levels[move.index].rms ** 2 * chain.blocks[move.index].taps.sum().real
            return float(_LINEAR_KERR_ERROR * phase**4)
        at = starts[move.index] + move.zeroed
        return float(values[at] @ np.linalg.solve(inverse[np.ix_(at, at)], values[at]))

    moves, made = list(_moves(chain, prices)), list[_Move]()
    goal, spent = share * price_of(chain, prices), 0.0
    while moves and goal > 0:
        move = min(moves, key=lambda move: error(move) / move.saving)
        spent += error(move)
        if made and spent > most_error:
            break
        if len(at := starts[move.index] + move.zeroed):
            pull = np.linalg.solve(inverse[np.ix_(at, at)], inverse[at])
            values -= values[at] @ pull
            inverse -= inverse[:, at] @ pull
        made.append(move)
        moves, goal = [other for other in moves if other.index != move.index], goal - move.saving
    blocks = list(chain.with_values(values).blocks)
    for move in made:
        blocks[move.index] = _after(blocks[move.index], move)
    return tidy(replace(chain, blocks=tuple(b for b in blocks if len(b.values)))) if made else None


def _price(block: Block, prices: Prices) -> float:
    return (
        block_price(block, _TYPICAL.output, _TYPICAL, prices, _TYPICAL.table + 1, _TYPICAL_ADDRESS_BITS)
        if len(block.values)
        else 0.0
    )


def _after(block: Block, move: _Move) -> Block:
    return (
        replace(block, values=np.delete(block.values, move.zeroed))
        if len(move.zeroed)
        else replace(block, linear=True)
    )


def _moves(chain: Chain, prices: Prices) -> Iterator[_Move]:
    for index, block in enumerate(chain.blocks):
        can_be_linear = block.traits.nonlinear and not block.linear
        for length in block.shorter_lengths() + [block.length] * can_be_linear:
            move = _Move(index, np.flatnonzero(2 * block.lags >= length), length, 0.0)
            saving = _price(block, prices) - _price(_after(block, move), prices)
            if length == 1 and block.traits.delays_polarizations:  # the whole section goes
                saving = _price(block, prices) + _price(chain.blocks[index + 1], prices)
            yield replace(move, saving=saving)


def tidy(chain: Chain) -> Chain:
    """Merge what pruning has made trivial.

    A one-tap DGD filter is a gain. A rotation commutes with the CD filters and the Kerr steps, so one with
    no DGD filter before it joins the previous section. CD filters with nothing between them become one.
    """
    blocks: list[Block] = []
    for block in chain.blocks:
        last = blocks[-1] if blocks else None
        earlier = [k for k, other in enumerate(blocks) if other.traits.mixes_polarizations]
        after_cd = last is not None and last.traits.hard_wired
        if after_cd and block.traits.delays_polarizations and block.length == 1:
            blocks[-1] = replace(blocks[-1], values=blocks[-1].values * block.values[0])
        elif after_cd and block.traits.mixes_polarizations and block.length == 1 and earlier:
            matrix = block.traits.matrix_taps(block.values)[..., 0]
            gain = np.sqrt(np.linalg.det(matrix))
            if blocks[earlier[-1]].traits.one_tap:  # it holds only a rotation, so any PDL is dropped
                matrix = nearest_unitary(matrix) * abs(gain)
            blocks[earlier[-1]] = blocks[earlier[-1]].rotated(matrix / gain)
            blocks[-1] = replace(blocks[-1], values=interleaved(blocks[-1].values.view(complex) * gain))
        elif after_cd and block.traits.hard_wired:
            both = np.convolve(*(mirrored(b.values.view(complex)) for b in (blocks[-1], block)))
            blocks[-1] = replace(block, values=interleaved(both[len(both) // 2 :]))
        else:
            blocks.append(block)
    numbers = {step: number for number, step in enumerate(dict.fromkeys(block.step for block in blocks))}
    return replace(chain, blocks=tuple(replace(block, step=numbers[block.step]) for block in blocks))
