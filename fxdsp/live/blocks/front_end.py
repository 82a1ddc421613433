"""The front end, before the chain: the converters' corrections, the rotator with the AGC's gain, the NCO."""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.agc import Agc, AgcSettings, agc, reset_agc
from fxdsp.live.blocks.arithmetic import requantize
from fxdsp.live.blocks.coarse_cfo import CoarseCfo, CoarseSettings, coarse_cfo, reset_coarse_cfo
from fxdsp.live.blocks.dc_remover import DcRemover, dc_remover, reset_dc_remover
from fxdsp.live.blocks.iq_correction import IqCorrection, iq_correction, reset_iq_correction
from fxdsp.live.blocks.nco import Nco, nco, reset_nco
from fxdsp.live.blocks.rotator import Rotator, as_pair, reset_rotator, rotator
from fxdsp.live.blocks.signals import Clock, new_pipeline, read, rows, slot
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import Handover, Settings
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.simd import inlined, leaf_kernel


class _State(NamedTuple):
    corrects: bool
    """False in a receiver of version 3, whose NCO also takes its frequency without a delay."""
    dc_remover: DcRemover
    iq_correction: IqCorrection
    corrected: ComplexArray
    """This clock's beat for the rotator."""
    rotator: Rotator
    agc: Agc
    nco: Nco
    has_frame: bool
    coarse_cfo: CoarseCfo
    cfo_ratio: float
    sample_cfo: Any


class _Inputs(NamedTuple):
    """What stays the same through one call."""

    rotation: ComplexArray
    applied_cfo: float
    agc: AgcSettings
    known_dc: ComplexArray
    dc_max_mu_shift: int
    iq_taps: FloatArray
    coarse: CoarseSettings
    restarts: bool
    """Whether the coarse search starts anew with the first beat."""


class FrontEnd:
    """Takes samples, (n, 2), in whole beats, and gives what the chain gets in the same beats."""

    def __init__(self, design: LiveDesign, exact: bool) -> None:
        self.state = _State(
            corrects=design.corrections is not None,
            dc_remover=reset_dc_remover(design, exact),
            iq_correction=reset_iq_correction(design, exact),
            corrected=np.zeros((design.lanes, 2), complex),
            rotator=reset_rotator(design, exact),
            agc=reset_agc(design, exact),
            nco=reset_nco(design, exact),
            has_frame=design.pilots is not None,
            coarse_cfo=reset_coarse_cfo(design, exact),
            cfo_ratio=float(design.cfo_ratio),
            sample_cfo=new_pipeline(),
        )
        self._clock = Clock(0, design.lanes)
        self._search_toggle = False

    @property
    def gain(self) -> float:
        return float(self.state.agc.registers["gain"])

    @property
    def dc(self) -> FloatArray:
        """Of the four input channels."""
        return self.state.dc_remover.dc.view(float).copy()

    @property
    def coarse_cfo(self) -> float:
        return float(self.state.coarse_cfo.registers["cfo"])

    def __call__(
        self, samples: ComplexArray, rotation: tuple[Any, ...], handover: Handover, settings: Settings
    ) -> ComplexArray:
        corrections = settings.corrections
        frame = settings.frame
        inputs = _Inputs(
            rotation=as_pair(rotation),
            applied_cfo=float(handover.cfo),
            agc=AgcSettings(settings.agc_last_beat, settings.agc_scale, settings.agc_max_mu_shift),
            known_dc=as_pair(corrections.dc if corrections else (0,) * 4),
            dc_max_mu_shift=corrections.dc_max_mu_shift if corrections else 0,
            iq_taps=np.array(corrections.iq_taps if corrections else (), float).reshape(4, -1),
            coarse=CoarseSettings(frame.coarse_beats, frame.coarse_mu_shift)
            if frame
            else CoarseSettings(0, 0),
            restarts=bool(handover.search_toggle != self._search_toggle),
        )
        self._search_toggle = handover.search_toggle
        beats = samples.reshape(-1, self._clock.size, 2)
        out = np.empty_like(beats)
        _run(self.state, self._clock, inputs, beats, out)
        self._clock = Clock(self._clock.now + len(beats), self._clock.size)
        return out.reshape(-1, 2)


@inlined
def front_end(state: _State, clock: Clock, inputs: _Inputs, beat: ComplexArray, restarts: bool) -> None:
    if state.corrects:
        dc_remover(state.dc_remover, clock, beat, inputs.known_dc, inputs.dc_max_mu_shift)
        iq_correction(state.iq_correction, clock, state.dc_remover.out, inputs.iq_taps)
    for lane, row in enumerate(rows(clock)):
        for p in range(2):
            state.corrected[lane, p] = (
                read(state.iq_correction.out, row, p) if state.corrects else beat[lane, p]
            )
    rotator(state.rotator, clock, state.corrected, inputs.rotation, state.agc.registers.gain)
    agc(state.agc, clock, state.rotator.out, inputs.agc)

    cfo = (inputs.applied_cfo + state.coarse_cfo.registers.cfo) * state.cfo_ratio
    cfo = requantize(cfo, formats.CFO_RATIO_FRACTION_BITS, formats.PHASE_BITS, state.nco.exact)
    state.sample_cfo[slot(clock, latencies.CFO_CONVERSION if state.corrects else 0)] = cfo
    nco(state.nco, clock, state.rotator.out, state.sample_cfo[slot(clock, 0)])
    if state.has_frame:
        coarse_cfo(state.coarse_cfo, clock, state.nco.out, inputs.coarse, restarts)


@leaf_kernel
def _run(state: _State, first: Clock, inputs: _Inputs, beats: ComplexArray, out: ComplexArray) -> None:
    for k in range(len(beats)):
        clock = Clock(first.now + k, first.size)
        front_end(state, clock, inputs, beats[k], inputs.restarts and k == 0)
        for lane, row in enumerate(rows(clock)):
            for p in range(2):
                out[k, lane, p] = read(state.nco.out, row, p)
