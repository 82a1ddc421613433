"""What one lane of a design costs, counted from the structure that the templates build."""

from dataclasses import replace

from fxdsp.config.export_options import Constants, Pipeline
from fxdsp.fixed.design import FixedBlock, FixedChain
from fxdsp.fixed.grid import tap_factors
from fxdsp.hardware.rtl.blocks import is_quaternion
from fxdsp.hardware.rtl.cd_sums import SHARING_LANES, cd_sums
from fxdsp.hardware.rtl.fft_cost import fft_multiplications, overlap_save_cost
from fxdsp.hardware.rtl.fft_engine import fft_engine
from fxdsp.hardware.rtl.gates import GATES, Cost, area, registers
from fxdsp.hardware.rtl.part_costs import Build, term_widths
from fxdsp.hardware.rtl.staging import Staging
from fxdsp.hardware.rtl.stokes_cost import stokes_kerr_cost, stokes_multiplications


def design_cost(
    design: FixedChain,
    constants: Constants = Constants.ADDERS,
    pipeline: Pipeline = Pipeline.BALANCED,
    booth: bool = False,
    lanes: int = 1,
) -> Cost:
    """Return the cost of all blocks, and of each step's output register with its spare."""
    bits = sum(4 * step[-1].output.bits for step in design.steps)
    outputs = registers(bits) + Cost(register_bits=bits)
    return sum((block_cost(block, constants, pipeline, booth, lanes) for block in design.blocks), outputs)


def lanes_sharing(
    block: FixedBlock, constants: Constants, pipeline: Pipeline, booth: bool, lanes: int
) -> int:
    """Return how many lanes share a filter's products, as a fast FIR.

    That trades multipliers for adders. So it is no gain for constants that are built from adders, and Booth
    rows share only if the area falls.
    """
    if block.length == 1 or block.traits.nonlinear or block.fft:
        return 1
    if block.traits.hard_wired:
        return SHARING_LANES if constants is Constants.MULTIPLIERS and lanes % SHARING_LANES == 0 else 1
    if lanes % 2:
        return 1
    if not booth:
        return 2
    build = Build(Staging.of(pipeline), booth)
    single = build.sum_of_products(block.input_bits, term_widths(block))
    return 2 if build.fast_fir(block).gate_equivalents < 2 * single.gate_equivalents else 1


def real_multiplications(block: FixedBlock, sharing: int = 1) -> float:  # noqa: PLR0911
    """Return a block's real products a sample. Coefficients that can be rewritten count even when zero."""
    if block.fft:
        return fft_multiplications(block.fft)
    if block.stokes:
        return stokes_multiplications(block, block.stokes)
    if sharing > 1 and block.traits.hard_wired:
        return 2 * cd_sums(block, Constants.MULTIPLIERS, shared=True).products / sharing
    if sharing > 1:
        # In each of four components, two lanes save one product for each two taps of each source.
        sources = block.terms // block.length
        return 4 * block.terms - 2 * (block.length // 2) * sources
    if block.kerr:
        # Four squares, four products with the sine, and unless it is linear four with the cosine.
        return (8 if block.kerr.linear else 12) + block.terms
    if not block.traits.hard_wired:
        return block.traits.products_a_term * block.terms
    taps = zip(block.coefficients[0::2], block.coefficients[1::2], strict=True)
    return 2 * sum(factor != 0 for re, im in taps for factor in tap_factors(re, im, block.three_multipliers))


def multiplications_per_2d(design: FixedChain, cost: Cost) -> float:
    """Return the real multiplications for a symbol of one polarization (RM/2D), given those for a sample."""
    return cost.real_multiplications * design.samples_per_symbol / 2


def block_cost(
    block: FixedBlock,
    constants: Constants = Constants.ADDERS,
    pipeline: Pipeline = Pipeline.BALANCED,
    booth: bool = False,
    lanes: int = 1,
) -> Cost:
    """Return one lane's share of a block's cost, in a design of `lanes` lanes."""
    build = Build(Staging.of(pipeline), booth)
    sharing = lanes_sharing(block, constants, pipeline, booth, lanes)
    if block.fft:
        whole = overlap_save_cost(block, fft_engine(block, lanes, build.staging, constants), build)
        return (
            whole * (1 / lanes)
            + area(register_area(block))
            + Cost(real_multiplications=real_multiplications(block))
        )
    if block.stokes:
        cost = stokes_kerr_cost(block, block.stokes, build, lanes)
    elif block.kerr:
        cost = build.kerr(block, block.kerr)
    elif block.traits.hard_wired:
        graphs_a_lane = 2 if sharing == 1 else 2 / sharing  # a graph serves one polarization
        cost = build.cd_sums(cd_sums(block, constants, shared=sharing > 1)) * graphs_a_lane
    elif is_quaternion(block):
        cost = build.quaternion(block)
    elif sharing > 1:
        cost = build.fast_fir(block) * 2
    else:
        cost = build.sum_of_products(block.input_bits, term_widths(block)) * 4
    rounding = build.shaper if block.output.shaped else build.requantize
    cost += rounding(block.output.bits) * 4
    cost += registers(4 * block.input_bits) + memory_cost(block, booth) + area(register_area(block))
    return cost + Cost(real_multiplications=real_multiplications(block, sharing))


def lane_share(block: FixedBlock, lanes: int) -> Cost:
    """Return one lane's share of a block in the smallest export, with what all lanes share counted once.

    The multiplications are those at one lane, which no export exceeds.
    """
    shared = memory_cost(block, booth=True) + area(register_area(block))
    cost = block_cost(block, booth=True, lanes=lanes) + shared * (1 / lanes - 1)
    return replace(cost, real_multiplications=real_multiplications(block))


def memory_cost(block: FixedBlock, booth: bool) -> Cost:
    """Return the cost of the samples that a block remembers. All lanes share them."""
    if block.fft:  # its buffers grow with the lanes, and are part of their cost
        return Cost()
    bits = 4 * block.input_bits * (block.delay if block.traits.nonlinear else block.length - 1)
    return registers(bits) + area(bits * (GATES.spelt_hold if booth else GATES.hold))


def register_area(block: FixedBlock) -> int:
    """Return the gate equivalents of a block's saturation counter and coefficient bank."""
    bank_bits = sum(block.coef_widths) if block.is_rewritable else 0
    return round(GATES.counter + GATES.coefficient * bank_bits)
