"""The specification of the rotator, the AGC and the NCO, and of how the front end is wired."""

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import Handover, Settings
from fxdsp.live.specification.arithmetic import Delay, Sincos, requantize, saturate, times, truncate
from fxdsp.live.specification.corrections import CoarseCfo, DcRemover, IqCorrection
from fxdsp.support.arrays import IntArray


class Rotator:
    def __init__(self, design: LiveDesign) -> None:
        self._out_bits = design.chain.input.bits + formats.GUARD_BITS
        self._shift = design.rotator_shift
        self._held = Delay(latencies.REGISTER, (4, design.lanes))
        self._rotation = Delay(latencies.REGISTER, (4,), formats.NO_ROTATION)
        self._scaled_rotation = Delay(latencies.REGISTER, (4,))
        self._out = Delay(latencies.MAC, (4, design.lanes))

    def step(self, beat: IntArray, rotation: tuple[int, ...], gain: int) -> IntArray:
        scaled = truncate(self._rotation.step(rotation) * gain, formats.GAIN_FRACTION_BITS)
        a_re, a_im, b_re, b_im = self._scaled_rotation.step(scaled)
        matrix = np.array(
            [
                [a_re, -a_im, b_re, -b_im],
                [a_im, a_re, b_im, b_re],
                [-b_re, -b_im, a_re, a_im],
                [b_im, -b_re, -a_im, a_re],
            ]
        )
        return self._out.step(requantize(matrix @ self._held.step(beat), self._shift, self._out_bits))


class Agc:
    def __init__(self, design: LiveDesign) -> None:
        self._dropped_bits = design.chain.input.bits + formats.GUARD_BITS - design.agc_sample_bits
        self.gain = 2**formats.GAIN_FRACTION_BITS
        self._blocks_since_jump = formats.AGC_FIRST_COUNT
        self._timer = 0
        self._energy = 0
        self._beat_power = Delay(latencies.LONG_MAC)
        self._block_energy = Delay(latencies.REGISTER)
        self._error = Delay(latencies.AGC_ERROR)
        self._jumped = Delay(latencies.REGISTER)
        self._correction = Delay(latencies.REGISTER)
        self._correction_due = Delay(latencies.AGC_CORRECTION)
        self._gain_step = Delay(latencies.REGISTER)

    def step(self, samples: IntArray, settings: Settings) -> None:
        power = self._beat_power.step((truncate(samples, self._dropped_bits) ** 2).sum())
        energy = self._energy
        if self._timer >= latencies.AGC_SETTLING:
            energy = int(saturate(energy + power, formats.AGC_ENERGY_BITS + 1))
        block_ends = self._timer >= settings.agc_last_beat
        self._energy = 0 if block_ends else energy
        self._timer = 0 if block_ends else self._timer + 1

        one = 2**formats.AGC_ERROR_FRACTION_BITS
        measured = truncate(self._block_energy.step(energy) * settings.agc_scale, formats.AGC_SCALE_SHIFT)
        error = self._error.step(max(one - measured, -one))
        jumped = self._jumped.step(abs(error) > formats.AGC_JUMP)
        correction = self._correction.step(self.gain * error)
        gain_step = 0
        if self._correction_due.step(block_ends):
            blocks = self._blocks_since_jump + 1
            mu_shift = 0 if jumped else min(blocks.bit_length() - 1, settings.agc_max_mu_shift)
            gain_step = int(truncate(correction, formats.AGC_ERROR_FRACTION_BITS + 1 + mu_shift))
            self._blocks_since_jump = 0 if jumped else min(blocks, 2**formats.AGC_COUNT_BITS - 1)
        gain = saturate(self.gain + self._gain_step.step(gain_step), formats.GAIN_BITS + 1)
        self.gain = max(int(gain), formats.MIN_GAIN)


class Nco:
    def __init__(self, design: LiveDesign) -> None:
        self._design = design
        self._phase = 0
        self._carrier = Sincos(design.lanes)
        self._out = Delay(latencies.NCO, (4, design.lanes))

    def step(self, samples: IntArray, cfo: int) -> IntArray:
        lanes = self._design.lanes
        cos, sin = self._carrier.step(self._phase + cfo * np.arange(lanes))
        self._phase = (self._phase + cfo * lanes) % 2**formats.PHASE_BITS
        shift = formats.FRACTION_BITS + formats.GUARD_BITS
        return self._out.step(requantize(times(samples, cos, -sin), shift, self._design.chain.input.bits))


class FrontEnd:
    def __init__(self, design: LiveDesign) -> None:
        corrections = design.corrections
        self.dc_remover = DcRemover(design, corrections) if corrections else None
        self._iq_correction = IqCorrection(design, corrections) if corrections else None
        self._rotator = Rotator(design)
        self.agc = Agc(design)
        self._nco = Nco(design)
        self._coarse_cfo = CoarseCfo(design, design.pilots.band_edges) if design.pilots else None
        self._cfo_ratio = design.cfo_ratio
        self._sample_cfo = Delay(latencies.CFO_CONVERSION if corrections else 0)
        self._search_toggle = False

    @property
    def coarse_cfo(self) -> int:
        return self._coarse_cfo.cfo if self._coarse_cfo else 0

    @property
    def dc(self) -> tuple[int, ...]:
        return tuple(self.dc_remover.dc.out) if self.dc_remover else (0,) * 4

    def step(
        self, beat: IntArray, rotation: tuple[int, ...], handover: Handover, settings: Settings
    ) -> IntArray:
        """Take a beat, and return the one that comes out in the same clock."""
        if self.dc_remover and self._iq_correction and settings.corrections:
            beat = self._iq_correction.step(
                self.dc_remover.step(beat, settings.corrections), settings.corrections
            )
        rotated = self._rotator.step(beat, rotation, self.agc.gain)
        self.agc.step(rotated, settings)
        cfo = (int(handover.cfo) + self.coarse_cfo) * self._cfo_ratio
        sample_cfo = self._sample_cfo.step(
            requantize(cfo, formats.CFO_RATIO_FRACTION_BITS, formats.PHASE_BITS)
        )
        out = self._nco.step(rotated, int(sample_cfo))
        if self._coarse_cfo and settings.frame:
            self._coarse_cfo.step(out, settings.frame, restarts=handover.search_toggle != self._search_toggle)
        self._search_toggle = handover.search_toggle
        return out
