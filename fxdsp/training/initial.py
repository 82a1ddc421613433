"""The chains that training starts from."""

from dataclasses import replace

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.chain.chain import Block, Chain, cd_block, interleaved
from fxdsp.chain.equalizer import fit_equalizer
from fxdsp.chain.fast_chain import FastChain
from fxdsp.chain.kinds import Kind, mirrored
from fxdsp.chain.unitary import nearest_rotation
from fxdsp.config.schema import Config
from fxdsp.link import fibre
from fxdsp.link.pmd import random_rotations, su2
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.training.cd_design import design_cd_filters, filter_reaches

_STRONG_KM = 25
"""Beyond about this far into a span, the power is too low for much Kerr effect."""
_SMOOTHING_PER_SPREAD = 0.4
"""Only a start, which training refines."""
_ALIGNING_SYMBOLS = 2**15


def initial_chain(config: Config, stretch: float = 1.0) -> Chain:
    """Return backpropagation with designed CD filters, `stretch` times their usual length, and no PMD."""
    dispersions, rad_per_w = fibre.backward_steps(config.link, config.model.steps_per_span)
    filters = design_cd_filters(config, dispersions, filter_reaches(config, dispersions, stretch))
    blocks = []
    for step, (taps, weight) in enumerate(zip(filters, [*rad_per_w, 0.0], strict=True)):
        blocks.append(cd_block(step, taps))
        if weight:
            rad_per_power = -weight * config.signal.power_w / 2  # each polarization has unit power
            blocks.append(Block(step, Kind.KERR, rad_per_power * _smoothing(config, step)))
    return Chain(tuple(blocks))


def _smoothing(config: Config, step: int) -> FloatArray:
    """Return a power filter of unit sum, centre outwards, about as wide as the step spreads a pulse."""
    span = config.link.fibres[-1 - step // config.model.steps_per_span]
    strong_km = min(span.span_length_km / config.model.steps_per_span, _STRONG_KM)
    width = max(_SMOOTHING_PER_SPREAD * config.spread_symbols(span.beta2_ps2_per_km * strong_km), 0.1)
    taps = np.exp(-np.arange(config.model.power_taps // 2 + 1) / width)
    return taps / mirrored(taps).sum()


def add_pmd_sections(chain: Chain, config: Config) -> Chain:
    """Insert untrained PMD sections, counted back from the last step, and the I/Q and lumped filters."""
    model = config.model
    rows = random_rotations(chain.steps, np.random.default_rng(config.training.seed))
    if config.training.rotation_init == "identity":
        rows[:] = [[1], [0]]
    blocks = []
    for block in chain.blocks:
        blocks.append(block)
        if block.kind is Kind.CD_FILTER and (chain.steps - 1 - block.step) % model.pmd_every == 0:
            blocks += _section(block.step, model.pmd, model.dgd_taps, rows[:, block.step])
    chain = replace(chain, blocks=tuple(blocks))
    chain = with_iq_filter(chain, model.iq_taps) if model.iq_taps else chain
    return with_lumped_filter(chain, model.lumped_taps) if model.lumped_taps else chain


def with_iq_filter(chain: Chain, taps: int) -> Chain:
    """Return the same receiver behind an I/Q filter of this length: a new one, or the present one padded."""
    first = chain.blocks[0]
    rest = chain.blocks[1:]
    if first.kind is not Kind.IQ_FILTER:
        first = Block(0, Kind.IQ_FILTER, np.tile(np.eye(2).ravel(), 2))
        rest = chain.blocks
    values = np.pad(first.values.reshape(-1, first.length), [(0, 0), ((taps - first.length) // 2,) * 2])
    return replace(chain, blocks=(replace(first, values=values.ravel()), *rest))


def with_free_matrices(chain: Chain) -> Chain:
    """Return the same receiver with a free matrix for each rotation."""
    blocks = (
        centred_mimo(b.step, b.traits.matrix_taps(b.values)[..., 0], 1) if b.kind is Kind.ROTATION else b
        for b in chain.blocks
    )
    return replace(chain, blocks=tuple(blocks))


def with_lumped_filter(chain: Chain, taps: int) -> Chain:
    """Return the same receiver with a 2×2 filter as a step of its own at the end."""
    return replace(chain, blocks=(*chain.blocks, centred_mimo(chain.steps, np.eye(2, dtype=complex), taps)))


def without_lumped_filter(chain: Chain) -> Chain:
    return replace(chain, blocks=chain.blocks[:-1]) if _ends_lumped(chain) else chain


def _ends_lumped(chain: Chain) -> bool:
    *front, last = chain.blocks
    return bool(front) and last.kind is Kind.MIMO_FILTER and last.step > front[-1].step


def centred_mimo(step: int, matrix: ComplexArray, taps: int) -> Block:
    """Return a MIMO filter that is `matrix` at its centre tap and zero elsewhere."""
    return Block(step, Kind.MIMO_FILTER, interleaved(matrix[..., None] * np.eye(taps)[taps // 2]))


def _section(step: int, pmd: str, taps: int, row: ComplexArray) -> list[Block]:
    """Return a PMD section with no DGD, whose rotation has this first row."""
    if pmd == "none":
        return []
    if pmd == "mimo":
        return [centred_mimo(step, su2(row), taps)]
    free = pmd.endswith("-free")
    rotation = centred_mimo(step, su2(row), 1) if free else Block(step, Kind.ROTATION, interleaved(row))
    return [Block(step, Kind.DGD_FILTER, np.eye(taps)[taps // 2]), rotation]


def aligned(chain: Chain, data: Dataset) -> Chain:
    """Set the chain's last block by least squares, so that the output is on the sent polarizations.

    From a random polarization state, the quickest way to a lower error is to shrink the output, which
    flattens every other derivative.
    """
    last = chain.blocks[-1]
    front = replace(chain, blocks=chain.blocks[:-1])
    data = data.first(data.blocks_for(_ALIGNING_SYMBOLS))
    data = replace(data, rx=FastChain(front).forward(front.values, data.rx))
    if _ends_lumped(chain):
        lumped = replace(last, values=interleaved(fit_equalizer(data, last.length)))
        return replace(chain, blocks=(*front.blocks, lumped))
    matrix = nearest_rotation(fit_equalizer(data, 1)[..., 0])
    if last.kind is Kind.ROTATION:
        return replace(chain, blocks=(*front.blocks, replace(last, values=interleaved(matrix[0]))))
    return replace(chain, blocks=(*front.blocks, centred_mimo(last.step, matrix, last.length)))
