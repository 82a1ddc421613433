"""From a model to a design of uniform word length, with its CD filters in the forms that cost least."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from fxdsp.chain.model import Model
from fxdsp.config.design_options import (
    DEFAULT_BITS,
    DEFAULT_GUARD_BITS,
    DEFAULT_ROUNDING,
    CdFilters,
    Rounding,
    check_bits,
    check_choice,
)
from fxdsp.config.export_options import ExportOptions
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.fft_formats import FftPlan
from fxdsp.fixed.follow import fft_plans, float_chain
from fxdsp.fixed.input_filter import behind_filter
from fxdsp.fixed.node import Node
from fxdsp.fixed.quantize import Quantizer, export_command
from fxdsp.fixed.widths import Widths
from fxdsp.hardware.rtl.forms import MOST_DIRECT_TAPS, FormChooser, line_rate_lanes, longest_filter
from fxdsp.support import progress
from fxdsp.support.errors import FxdspError

log = logging.getLogger(__name__)


def quantize(
    model: Model,
    bits: int = DEFAULT_BITS,
    *,
    coef_bits: int | None = None,
    signal_bits: int | None = None,
    guard_bits: int = DEFAULT_GUARD_BITS,
    rounding: Rounding | str = DEFAULT_ROUNDING,
    cd_filters: CdFilters | str = CdFilters.AUTO,
) -> FixedChain:
    """Turn a trained model into a fixed-point design of uniform word length.

    Each signal's full scale balances rounding noise against clipping. Coefficients are rounded one at a time,
    and the others move to cancel each error. Only the model's training data is used.

    Args:
        model: The trained model.
        bits: The word length of each coefficient, and of each signal between steps, from 4 to 18.
        coef_bits: The coefficients' word length, in place of `bits`.
        signal_bits: The signals' word length, in place of `bits`.
        guard_bits: The bits that signals keep in addition inside a step, from 0 to 6.
        rounding: How signals are rounded: "shaped", "half-up", "half-even" or "floor".
        cd_filters: How the CD filters are computed: "direct", "fft" for overlap-save, or "auto" for
            whichever has the smaller area at line rate, filter by filter.

    Returns:
        The design, for `apply`, `compare` and `export`.

    Raises:
        FxdspError: A word length, the rounding or the CD filters' form is not supported.
    """
    check_bits(bits, coef_bits, signal_bits, guard_bits=guard_bits)
    check_choice(rounding, Rounding)
    check_choice(cd_filters, CdFilters)
    coef_bits = coef_bits or bits
    signal_bits = signal_bits or bits
    widths = Widths.uniform(model.chain, coef_bits, signal_bits, guard_bits)
    with progress.task("Quantizing"):
        plans = fft_plans_for(model, coef_bits, signal_bits, CdFilters(cd_filters))
        design = replace(Quantizer.of(model), ffts=plans).design(widths, Rounding(rounding))
    command = export_command(coef_bits, signal_bits, guard_bits, rounding) + forms_option(
        CdFilters(cd_filters)
    )
    return design.model_copy(update={"made_by": command})


def forms_option(forms: CdFilters) -> str:
    """Return what a design's `made_by` says of its CD filters."""
    return "" if forms is CdFilters.AUTO else f" --cd-filters {forms}"


def uniform_designs(model: Model, word_lengths: Sequence[int]) -> dict[int, FixedChain]:
    """Return what `quantize` gives for each word length. Those with equal forms share measurements."""
    check_bits(*word_lengths)
    quantizer = None
    designs = {}
    for bits in word_lengths:
        plans = fft_plans_for(model, bits, bits, CdFilters.AUTO)
        if quantizer is None or quantizer.ffts != plans:
            quantizer = replace(Quantizer.of(model), ffts=plans)
        designs[bits] = quantizer.uniform_design(bits)
    return designs


def fft_plans_for(model: Model, coef_bits: int, signal_bits: int, forms: CdFilters) -> dict[int, FftPlan]:
    return FormChooser(line_rate_lanes(model.config), coef_bits, signal_bits).plans(model.chain, forms)


def check_combination(model: Model, options: ExportOptions, forms: CdFilters) -> None:
    """Refuse an option that cannot yet go with overlap-save filters."""
    flag = options.needs_direct_forms
    is_too_long = longest_filter(model.chain) > MOST_DIRECT_TAPS
    if flag and (forms is CdFilters.FFT or is_too_long):
        remedy = "train with more model.steps" if is_too_long else "use --cd-filters direct"
        raise FxdspError(f"{flag} cannot yet be combined with FFT filters. Leave it out, or {remedy}.")


def buildable(model: Model, design: FixedChain, options: ExportOptions) -> FixedChain:
    """Return the design, or one that the options allow."""
    if design.input_filter and not options.receiver:
        raise FxdspError(
            "This design leaves its I/Q filter to a live receiver. Add --receiver, or quantize again."
        )
    if options.receiver and design.blocks[0].traits.undoes_converters:
        return _without_iq_filter(model, design)
    return _in_direct_forms(model, design, options)


def _without_iq_filter(model: Model, design: FixedChain) -> FixedChain:
    """An optimized design keeps its other blocks, and so takes that filter's word length at its input."""
    first = float_chain(design).blocks[0]
    taps = tuple((first if design.budget else model.chain.blocks[0]).values.tolist())
    if design.budget:
        source = Node(bits=design.blocks[0].output.bits, lsb=design.blocks[0].output.lsb)
        return design.model_copy(update={"input_filter": taps, "input": source, "blocks": design.blocks[1:]})
    log.info("The receiver's front end takes over the I/Q filter, so the chain is quantized without it.")
    behind = behind_filter(model, taps)
    guard_bits = design.blocks[0].output.bits - design.input.bits
    widths = Widths.uniform(behind.chain, design.coef_bits, design.signal_bits, guard_bits)
    ffts = {index - 1: plan for index, plan in fft_plans(design).items()}
    rest = replace(Quantizer.of(behind), ffts=ffts).design(widths, design.rounding)
    kept = design.model_dump(include={"model_id", "made_by", "static_id"})
    return rest.model_copy(update=kept | {"input_filter": taps})


def _in_direct_forms(model: Model, design: FixedChain, options: ExportOptions) -> FixedChain:
    """Where the options need them and nobody asked for FFTs, quantize again."""
    were_asked_for = design.has_ffts and forms_option(CdFilters.FFT) in design.made_by
    check_combination(model, options, CdFilters.FFT if were_asked_for else CdFilters.AUTO)
    if not (design.has_ffts and options.needs_direct_forms):
        return design
    log.warning(
        "%s cannot yet be combined with FFT filters, so the design was quantized again with direct forms, "
        "and has other bits. To have those from the start, give --cd-filters direct.",
        options.needs_direct_forms,
    )
    chain = float_chain(design)
    widths = Widths.uniform(chain, design.coef_bits, design.signal_bits, DEFAULT_GUARD_BITS)
    direct = replace(Quantizer.of(model), chain=chain).design(widths, design.rounding)
    return direct.model_copy(
        update=design.model_dump(include={"made_by", "static_id"}) | {"budget": design.budget}
    )
