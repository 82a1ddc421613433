"""Choosing what to examine. The time that a budget takes does not grow with the capture."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import Meter
from fxdsp.chain.model import Model
from fxdsp.config.oversampling import samples_in
from fxdsp.error_budget.echo import MOST_DELAY
from fxdsp.error_budget.excerpt import Excerpt

_SYMBOLS = 2**14
_PIECE_SYMBOLS = 2**13
_MOST_PIECES = 3
_COURSE_SYMBOLS = 2**15
_LEAST_COURSE_WINDOWS = 8


class Windows(NamedTuple):
    """Short blocks from all over a part of the data, and where in it their middles are, from 0 to 1."""

    excerpt: Excerpt
    places: np.ndarray


def spread_windows(model: Model, data: Dataset) -> Windows:
    count = min(max(data.blocks_for(_COURSE_SYMBOLS), _LEAST_COURSE_WINDOWS), len(data))
    chosen = np.linspace(0, len(data) - 1, count).round().astype(int)
    some = Dataset(data.rx[chosen], data.tx[chosen], data.meter)
    return Windows(Excerpt.of(model.chain, model.config, some), (chosen + 0.5) / len(data))


def held_out_excerpts(model: Model, before: Capture | None) -> list[Excerpt]:
    """Return a few unbroken pieces of the held-out data, or if its blocks are short, some of those.

    An echo's source lies earlier, so a piece starts with symbols that are not examined. For the first piece
    they come from the training data `before` it, if the held-out part goes on from there.
    """
    data = model.held_out
    edge = Meter.of(model.config, data.cut(0, data.symbols)).edge if data.symbols > _SYMBOLS else 0
    if data.symbols <= max(_SYMBOLS, 4 * edge):
        chosen = np.unique(
            np.linspace(0, data.blocks - 1, max(_SYMBOLS // data.symbols, 1)).round().astype(int)
        )
        joined = _joined(before, data)
        whole = joined.select(chosen)
        return [_excerpt(model, whole, first=joined.symbols - data.symbols)]

    length = min(max(_PIECE_SYMBOLS, 2 * edge) + 2 * edge + MOST_DELAY, data.symbols)
    count = min(_MOST_PIECES, data.blocks * math.ceil(data.symbols / length))
    excerpts = []
    for share in (np.arange(count) + 0.5) / count:
        block, within = divmod(share * data.blocks, 1)
        start = int(np.clip(within * data.symbols - length / 2, 0, data.symbols - length))
        piece = data.select([int(block)]).cut(start, start + length)
        excerpts.append(_excerpt(model, piece, first=MOST_DELAY))
    return excerpts


def _joined(before: Capture | None, data: Capture) -> Capture:
    """Return the held-out blocks behind the end of the training data, if the two were cut from one."""
    if before is None or data.periodic or before.symbols % data.oversampling.denominator:
        return data
    lead = before.cut(max(before.symbols - MOST_DELAY, 0), before.symbols)
    return replace(data, rx=np.concatenate([lead.rx, data.rx], -1), tx=np.concatenate([lead.tx, data.tx], -1))


def _excerpt(model: Model, piece: Capture, first: int) -> Excerpt:
    """Examine a piece from its symbol `first` on. One that does not wrap round is padded for the FFT."""
    chain = model.chain
    meter = Meter.of(model.config, piece)
    rx = (piece.rx.astype(np.complex128) * chain.input_scale).astype(np.complex64)
    tx = (piece.tx.astype(np.complex128) / chain.output_scale).astype(np.complex64)
    examined = slice(first + meter.edge, piece.symbols - meter.edge)
    if not piece.periodic:
        period = piece.oversampling.denominator * chain.period
        symbols = period * scipy.fft.next_fast_len(math.ceil(piece.symbols / period))
        samples = samples_in(symbols, piece.oversampling)
        rx = np.pad(rx[..., :samples], [(0, 0), (0, 0), (0, max(samples - rx.shape[-1], 0))])
        tx = np.pad(tx, [(0, 0), (0, 0), (0, symbols - piece.symbols)])
    return Excerpt(chain, model.config, rx, tx, replace(meter, edge=0), examined)
