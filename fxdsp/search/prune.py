"""Making a chain smaller: shorter filters, fewer PMD sections, and cheaper or fewer Kerr steps.

Moves are ranked by their error over their saving. The error of zeroing some values, once the others have
moved to make up for it, comes from the inverse of the Gauss-Newton matrix H. This is the optimal brain
surgeon of Hassibi and Stork (1993): zeroing the values w at the places q costs wᵀ·([H⁻¹]_qq)⁻¹·w.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fxdsp.chain.chain import Block, Chain, interleaved
from fxdsp.chain.kinds import mirrored
from fxdsp.chain.unitary import nearest_unitary
from fxdsp.fixed.grid import Prices
from fxdsp.fixed.levels import measure_levels
from fxdsp.fixed.segments import Segment
from fxdsp.gauss_newton.levenberg_marquardt import damped
from fxdsp.search.estimate import TYPICAL, TYPICAL_TABLE, block_price
from fxdsp.support.arrays import IntArray

_DAMPING = 1e-2
_LINEAR_KERR_ERROR = 3.4
"""1 + jφ on a Gaussian field leaves this times the mean phase⁴ as relative error, beyond a mere gain."""


@dataclass(frozen=True, eq=False)
class _Move:
    """Zero the values `zeroed` of block `index`, which then keeps `length` taps, or else make it linear."""

    index: int
    zeroed: IntArray
    length: int
    saving: float


def price_of(blocks: Iterable[Block], prices: Prices) -> float:
    """Return the estimated cost of these blocks at typical widths."""
    return sum(_price(block, prices) for block in blocks)


def prune(whole: Segment, prices: Prices, share: float, most_error: float) -> Chain | None:
    """Make the best moves, until they save `share` of the cost or are predicted to add `most_error`.

    Frozen blocks stay, and their cost does not count. Return the smaller chain, which needs retraining, or
    None if there is no move left.
    """
    chain = whole.chain
    values = chain.values[whole.free]
    inverse = np.linalg.inv(damped(whole.gauss_newton_matrix, _DAMPING))
    starts = np.searchsorted(whole.free, [place.start for _, place in chain.places()])
    levels = measure_levels(chain, whole.data)

    def error(move: _Move) -> float:
        if not len(move.zeroed):
            phase = 4 * levels[move.index].rms ** 2 * chain.blocks[move.index].taps.sum().real
            return float(_LINEAR_KERR_ERROR * phase**4)
        at = starts[move.index] + move.zeroed
        return float(values[at] @ np.linalg.solve(inverse[np.ix_(at, at)], values[at]))

    moves = list(_moves(chain, prices, whole.frozen))
    made = list[_Move]()
    goal = share * price_of((b for index, b in enumerate(chain.blocks) if index not in whole.frozen), prices)
    spent = 0.0
    while moves and goal > 0:
        move = min(moves, key=lambda move: error(move) / move.saving)
        spent += error(move)
        if made and spent > most_error:
            break
        if len(move.zeroed):  # the other values move to make up for it, and H⁻¹ loses these directions
            at = starts[move.index] + move.zeroed
            pull = np.linalg.solve(inverse[np.ix_(at, at)], inverse[at])
            values -= values[at] @ pull
            inverse -= inverse[:, at] @ pull
        made.append(move)
        moves = [other for other in moves if other.index != move.index]
        goal = goal - move.saving
    if not made:
        return None
    all_values = chain.values
    all_values[whole.free] = values
    blocks = list(chain.with_values(all_values).blocks)
    for move in made:
        blocks[move.index] = _after(blocks[move.index], move)
    return tidy(replace(chain, blocks=tuple(block for block in blocks if len(block.values))))


def _price(block: Block, prices: Prices) -> float:
    if not len(block.values):
        return 0.0
    return block_price(block, TYPICAL.output, TYPICAL, prices, TYPICAL_TABLE)


def _after(block: Block, move: _Move) -> Block:
    if not len(move.zeroed):
        return replace(block, linear=True)
    return replace(block, values=np.delete(block.values, move.zeroed))


def _moves(chain: Chain, prices: Prices, frozen: frozenset[int]) -> Iterator[_Move]:
    for index, block in enumerate(chain.blocks):
        if index in frozen:
            continue
        lengths = block.shorter_lengths()
        if block.traits.nonlinear and not block.linear:
            lengths.append(block.length)  # zeroes nothing, and so makes it linear
        for length in lengths:
            move = _Move(index, np.flatnonzero(2 * block.lags >= length), length, saving=0.0)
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
