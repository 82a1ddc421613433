"""From a float chain to a fixed-point design. Only training data is used."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fxdsp import progress
from fxdsp.arrays import FloatArray
from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import energy
from fxdsp.errors import FxdspError
from fxdsp.fixed.design import FixedBlock, FixedChain, Node
from fxdsp.fixed.engine import EXACT_BITS
from fxdsp.fixed.kerr_table import power_branch
from fxdsp.fixed.levels import Level, measure_levels
from fxdsp.fixed.rounding import round_with_feedback
from fxdsp.fixed.scaling import BlockScale, choose_scales
from fxdsp.fixed.widths import Widths
from fxdsp.limits import DEFAULT_BITS, DEFAULT_GUARD_BITS, Rounding, check_bits
from fxdsp.receiver.chain import Block, Chain, Kind
from fxdsp.receiver.curvature import chain_curvature
from fxdsp.receiver.fast_chain import FastChain
from fxdsp.receiver.model import Model
from fxdsp.threads import serial_libraries

_CURVATURE_SYMBOLS_PER_VALUE = 3
_REFIT_SYMBOLS = 2**13
_DAMPING = 3e-3


def quantize(
    model: Model,
    bits: int = DEFAULT_BITS,
    *,
    coef_bits: int | None = None,
    signal_bits: int | None = None,
    guard_bits: int = DEFAULT_GUARD_BITS,
    rounding: Rounding | str = Rounding.HALF_UP,
) -> FixedChain:
    """Return a design with `bits` bits in each coefficient and in each signal between steps.

    `coef_bits` and `signal_bits` each override `bits`. Inside a step, signals keep `guard_bits` more.
    """
    check_bits(bits, coef_bits, signal_bits, guard_bits=guard_bits)
    if rounding not in list(Rounding):
        raise FxdspError(f"Unknown rounding {rounding!r}. Choose one of {', '.join(Rounding)}.")
    widths = Widths.uniform(model.chain, coef_bits or bits, signal_bits or bits, guard_bits)
    with progress.task("Quantizing"):
        return Quantizer.of(model).design(widths, Rounding(rounding))


@dataclass(frozen=True, eq=False)
class Quantizer:
    """Makes designs from one chain, measuring its levels and its curvature only once."""

    chain: Chain
    data: Dataset
    model_id: str

    @classmethod
    def of(cls, model: Model) -> "Quantizer":
        return cls(model.chain, model.calibration_blocks(), model.chain.identifier())

    @cached_property
    def levels(self) -> list[Level]:
        return measure_levels(self.chain, self.data)

    @cached_property
    def curvature(self) -> FloatArray:
        blocks = self.data.blocks_for(max(2048, _CURVATURE_SYMBOLS_PER_VALUE * len(self.chain.values)))
        return chain_curvature(self.chain, self.data.first(blocks))

    def design(
        self, widths: Widths, rounding: Rounding = Rounding.HALF_UP, *, feedback: bool = True
    ) -> FixedChain:
        """Return the design with these widths. Without `feedback`, each coefficient is simply rounded."""
        source, scales = choose_scales(self.chain, self.levels, widths)
        coef_lsbs = [_coef_lsb(block, scale) for block, scale in zip(self.chain.blocks, scales, strict=True)]
        rounded = self._rounded(coef_lsbs, widths, feedback)
        first, blocks = source, []
        for index, block in enumerate(rounded.blocks):
            own, lsb, output, kerr = widths.blocks[index], coef_lsbs[index], scales[index].output, None
            if block.kind is Kind.KERR:
                kerr = power_branch(source, self.levels[index], own.branch, block.values, lsb)
                output = Node(bits=output.bits, shift=output.shift + kerr.table_shift, lsb=output.lsb)
            blocks.append(
                FixedBlock(
                    step=block.step,
                    kind=block.kind,
                    input_bits=source.bits,
                    coef_bits=own.coef,
                    coefficients=tuple(round(value / lsb) for value in block.values) if lsb else (),
                    output=output,
                    kerr=kerr,
                )
            )
            source = output
        design = FixedChain(
            model_id=self.model_id,
            input_scale=self.chain.input_scale,
            output_scale=self.chain.output_scale,
            rounding=rounding,
            input=first,
            blocks=tuple(blocks),
        )
        design.require_exact("fixed", EXACT_BITS)
        return design

    def _rounded(self, coef_lsbs: list[float], widths: Widths, feedback: bool) -> Chain:
        sizes, values = [len(block.values) for block in self.chain.blocks], self.chain.values
        lsb = np.repeat(coef_lsbs, sizes)
        limit = np.repeat([2 ** (own.coef - 1) - 1 for own in widths.blocks], sizes)

        def snap(index: int, wanted: float) -> float:
            return min(max(round(wanted / lsb[index]), -limit[index]), limit[index]) * lsb[index]

        if not feedback:
            return self.chain.with_values(
                np.array([snap(i, v) if lsb[i] else v for i, v in enumerate(values)])
            )
        with (
            serial_libraries(),
            np.errstate(invalid="ignore", over="ignore"),
        ):  # a wild trial is just rejected
            damping = _DAMPING * np.median(self.curvature.diagonal()) + 1e-12
            damped = self.curvature + damping * np.eye(len(values))
            return self.chain.with_values(
                round_with_feedback(values, damped, np.abs(lsb), snap, self._distance)
            )

    @cached_property
    def _target(self) -> Dataset:
        """Some blocks with the float chain's own symbol estimates as `tx`: a target without noise."""
        data = self.data.first(self.data.blocks_for(_REFIT_SYMBOLS))
        return Dataset(
            data.rx, data.meter.detect(FastChain(self.chain).forward(self.chain.values, data.rx)), data.meter
        )

    def _distance(self, values: FloatArray) -> tuple[float, FloatArray]:
        """Return the mean squared distance from the float chain's estimates, and half its gradient."""
        fast, target = FastChain(self.chain), self._target
        detected = target.meter.detect(fast.forward(values, target.rx))
        error = detected - target.tx * target.meter.carrier(detected, target.tx)
        gradient, _ = fast.backward(values, target.rx, target.meter.undetect(error), list(Kind))
        return float(energy(error)) / error.size, gradient / error.size


def _coef_lsb(block: Block, scale: BlockScale) -> float:
    """Return the value of one count, or 0 for a plain Kerr factor, which lives on in its table.

    A power filter's count has the sign of its sum, which keeps the table address positive.
    """
    if block.kind is not Kind.KERR:
        return scale.coef_lsb
    return float(np.copysign(scale.coef_lsb, block.taps.sum().real)) if block.length > 1 else 0.0
