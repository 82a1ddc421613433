"""The specification of the front end's first blocks, which undo the converters, and of the coarse CFO."""

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.design import LiveDesign
from fxdsp.live.parts import BandEdges, Corrections
from fxdsp.live.settings import CorrectionSettings, FrameSettings
from fxdsp.live.specification.arithmetic import (
    Delay,
    ShiftRegister,
    imaginary_part_of_correlation,
    requantize,
    saturate,
    truncate,
)
from fxdsp.support.arrays import IntArray


class DcRemover:
    def __init__(self, design: LiveDesign, corrections: Corrections) -> None:
        self._lanes = design.lanes
        self._bits = design.chain.input.bits + formats.GUARD_BITS
        self._mu_shift = corrections.dc_first_mu_shift
        self._samples = 2**self._mu_shift
        self._out = Delay(latencies.DC_REMOVER, (4, design.lanes))
        self._sums = Delay(latencies.LONG_ADDER_TREE, (4,))
        self._step = Delay(latencies.REGISTER, (4,))
        self._tracked = np.zeros(4, np.int64)
        self.dc = Delay(latencies.REGISTER, (4,))

    def step(self, beat: IntArray, settings: CorrectionSettings) -> IntArray:
        dc = self.dc.step(
            saturate(settings.dc + truncate(self._tracked, formats.DC_FRACTION_BITS), self._bits)
        )
        out = self._out.step(saturate((beat << formats.GUARD_BITS) - dc[:, None], self._bits))
        mu_shift = min(self._mu_shift, settings.dc_max_mu_shift)
        step = self._step.step(self._sums.step(out.sum(1)) << formats.DC_FRACTION_BITS - mu_shift)
        self._tracked = saturate(self._tracked + step, self._bits + formats.DC_FRACTION_BITS)
        if self._mu_shift < formats.DC_FRACTION_BITS:
            self._mu_shift += self._samples >= 2 ** (self._mu_shift + 1)
            self._samples += self._lanes
        return out


class IqCorrection:
    def __init__(self, design: LiveDesign, corrections: Corrections) -> None:
        self._bits = design.chain.input.bits + formats.GUARD_BITS
        self._channels, ages = np.array([corrections.sources(output) for output in range(4)]).T[..., None]
        self._places = corrections.oldest_age - ages + np.arange(design.lanes)
        self._window = ShiftRegister(4, design.lanes + corrections.oldest_age)
        self._out = Delay(latencies.LONG_MAC, (4, design.lanes))

    def step(self, samples: IntArray, settings: CorrectionSettings) -> IntArray:
        under_taps = self._window.step(samples)[self._channels, self._places]
        exact = np.einsum("kol,ok->ol", under_taps, np.reshape(settings.iq_taps, (4, -1)))
        return self._out.step(requantize(exact, formats.IQ_TAP_FRACTION_BITS, self._bits))


class CoarseCfo:
    def __init__(self, design: LiveDesign, edges: BandEdges) -> None:
        self._edges = edges
        self._dropped_bits = design.chain.input.bits - design.edge_sample_bits
        self._window = ShiftRegister(4, len(edges.cosine))
        self._sums = Delay(latencies.LONG_MAC, (4, 2))
        self._error = Delay(latencies.MAC)
        self._update = Delay(latencies.REGISTER)
        self._timer = 0
        self._gear = 0
        self.cfo = 0

    def step(self, samples: IntArray, settings: FrameSettings, restarts: bool) -> None:
        edges = self._edges
        searching = self._gear < formats.COARSE_GEARS
        window = self._window.step(truncate(samples, self._dropped_bits) * searching)
        exact = window @ np.transpose([edges.cosine, edges.sine])
        by_cosine, by_sine = self._sums.step(requantize(exact, edges.shift, formats.EDGE_SUM_BITS)).T
        error = self._error.step(imaginary_part_of_correlation(by_sine, by_cosine).sum())
        update = self._update.step(
            truncate(error, settings.coarse_mu_shift + self._gear - formats.COARSE_HEADROOM)
        )
        if searching:
            self.cfo = int(np.clip(self.cfo + update, -edges.cfo_limit, edges.cfo_limit))
            self._gear += self._timer >= settings.coarse_beats * 2**self._gear
            self._timer += 1
        elif abs(self.cfo) < edges.dead_zone:
            self.cfo = 0
        if restarts:
            self.cfo = self._timer = self._gear = 0
