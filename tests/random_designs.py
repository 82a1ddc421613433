"""Hypothesis strategies for fixed-point designs."""

import numpy as np
from hypothesis import strategies as st
from support import SEEDS

from fxdsp.chain.kinds import Kind
from fxdsp.config.design_options import Rounding
from fxdsp.fixed.design import FixedBlock, FixedChain, Kerr, Shaping
from fxdsp.fixed.node import Node
from fxdsp.fixed.overlap_save import OverlapSave, rotator_count
from fxdsp.fixed.stokes_branch import StokesBranch


def integers(rng, bits, shape):
    """Random words, a fifth of them at the ends of the range."""
    low = -(2 ** (bits - 1))
    high = 2 ** (bits - 1) - 1
    return np.where(
        rng.random(shape) < 0.2,
        np.where(rng.choice([True, False], shape), low, high),
        rng.integers(low, high + 1, shape),
    )


@st.composite
def designs(draw, kinds=None, *, narrowest=4, widest=18, shaped=False, tap_bits=False, reach=None, fft=None):  # noqa: PLR0915
    """Designs with unlike widths everywhere, whose shifts keep signals lively and sometimes saturate.

    With `shaped`, they have any shaping taps, and the first block's output and most others are shaped.
    With `tap_bits`, each coefficient of a rewritable block has a separate width.
    `reach` is every filter's taps on one side of its centre.
    `fft` is a strategy for the points of an overlap-save CD filter, or for 0, which gives a direct form.
    """
    rng = np.random.default_rng(draw(SEEDS))
    widths = st.integers(narrowest, widest)
    reaches = st.just(reach) if reach else st.integers(0, 3)

    def node(bits, source_bits, signed=True, shaped=False):
        shift = source_bits - bits - draw(st.integers(0, 2))
        return Node(bits=bits, shift=shift, signed=signed, lsb=1.0, shaped=shaped)

    def power_branch(input_bits, coef_bits, has_filter):
        narrow = node(draw(widths), input_bits + 1)
        power_bits = draw(st.integers(2, 6))
        table_bits = draw(widths)
        smoothed = node(draw(st.integers(2, 6)), power_bits + coef_bits, signed=False) if has_filter else None
        table_shift = table_bits + draw(st.integers(-2, 3))
        linear = draw(st.booleans())
        table = integers(rng, table_bits, (2 ** (smoothed.bits if smoothed else power_bits), 2))
        if linear:
            table[:, 0] = 0
        return Kerr(
            narrow=narrow,
            power=node(power_bits, 2 * narrow.bits, signed=False),
            smoothed=smoothed,
            rad_per_count=0,
            table_bits=table_bits,
            table_shift=table_shift,
            linear=linear,
            table=table.tolist(),
        )

    def overlap_save(size, input_bits, fraction_bits):
        word_bits = draw(widths) + 2
        shifts = [fraction_bits + int(rng.random() < 0.9) for _ in range(rotator_count(size))]
        shifts[0] += input_bits - word_bits + 1
        return OverlapSave(
            size=size,
            hop=size - 2 * draw(st.integers(0, size // 4)),
            taps=(1.0, 0.0),
            word_bits=word_bits,
            fraction_bits=fraction_bits,
            shifts=shifts,
            response=np.maximum(integers(rng, fraction_bits + 1, (size, 2)), 1 - 2**fraction_bits).tolist(),
        )

    def stokes_branch(input_bits, coef_bits):
        decimation = draw(st.sampled_from([2, 1, 4, 8, 16]))
        narrow = node(min(draw(widths), 12), input_bits + 1)
        sums = node(draw(widths), 2 * narrow.bits + decimation.bit_length())
        phase = node(draw(widths), sums.bits + coef_bits)
        return StokesBranch(
            decimation=decimation,
            first_phase=int(rng.integers(decimation)),
            narrow=narrow,
            sums=sums,
            mean=int(rng.integers(2 ** (sums.bits - 1))),
            phase=phase,
            phase_shift=phase.bits + draw(st.integers(-2, 3)),
        )

    first = bits = draw(widths)
    kinds = kinds or draw(st.lists(st.sampled_from(Kind), min_size=1, max_size=4, unique=True))
    blocks = []
    for index, kind in enumerate(kinds):
        coef_bits = draw(widths)
        length = 2 * draw(reaches) + 1
        kerr = power_branch(bits, coef_bits, has_filter=length > 1) if kind is Kind.KERR else None
        size = draw(fft) if fft is not None and kind is Kind.CD_FILTER else 0
        transform = overlap_save(size, bits, coef_bits) if size else None
        stokes = stokes_branch(bits, coef_bits) if kind.traits.stokes else None
        count = 0 if transform or (kerr and length == 1) else kind.traits.count(length)
        growth = kerr.table_shift + 1 if kerr else coef_bits
        if transform or stokes:
            growth = transform.word_bits + 2 - bits if transform else stokes.phase_shift + 1
        is_shaped = shaped and not transform and (not index or rng.random() < 0.7)
        has_tap_bits = tap_bits and kind.traits.rewritable
        tap_widths = rng.integers(2, coef_bits + 1, count).tolist() if has_tap_bits else []
        blocks.append(
            FixedBlock(
                step=index // 2,
                kind=kind,
                input_bits=bits,
                coef_bits=coef_bits,
                coefficients=integers(rng, np.array(tap_widths or coef_bits), count).tolist(),
                tap_bits=tap_widths,
                output=node(draw(widths), bits + growth, shaped=is_shaped),
                kerr=kerr,
                fft=transform,
                stokes=stokes,
                three_multipliers=kind is Kind.CD_FILTER and not transform and draw(st.booleans()),
            )
        )
        bits = blocks[-1].output.bits
    taps = [rng.integers(-8, 9, min(phase, 3)).tolist() for phase in range(rng.choice([2, 4, 8, 8]))]
    plain = [rounding for rounding in Rounding if rounding is not Rounding.SHAPED]
    return FixedChain(
        model_id="",
        input_scale=2.0 ** (first - 2),
        output_scale=1,
        rounding=Rounding.SHAPED if shaped else draw(st.sampled_from(plain)),
        shaping=Shaping(taps=taps) if shaped else None,
        input=Node(bits=first, lsb=1.0),
        blocks=blocks,
    )
