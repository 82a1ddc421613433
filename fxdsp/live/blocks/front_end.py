"""The front end, before the chain: the rotator with the AGC's gain in it, then the NCO."""

from typing import Any, NamedTuple

import numpy as np

from fxdsp.live.blocks.agc import Agc, AgcSettings, agc, reset_agc
from fxdsp.live.blocks.nco import Nco, nco, reset_nco
from fxdsp.live.blocks.rotator import Rotator, as_pair, reset_rotator, rotator
from fxdsp.live.blocks.signals import Clock, read, rows
from fxdsp.live.design import LiveDesign, Settings
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.simd import inlined, leaf_kernel


class _State(NamedTuple):
    rotator: Rotator
    agc: Agc
    nco: Nco


class _Inputs(NamedTuple):
    """What stays the same through one call."""

    rotation: ComplexArray
    cfo: float
    agc: AgcSettings


class FrontEnd:
    """Takes samples, (n, 2), in whole beats, and gives what the chain gets in the same beats."""

    def __init__(self, design: LiveDesign, exact: bool) -> None:
        self.state = _State(reset_rotator(design, exact), reset_agc(design, exact), reset_nco(design, exact))
        self._clock = Clock(0, design.lanes)

    @property
    def gain(self) -> float:
        return float(self.state.agc.registers["gain"])

    def __call__(
        self, samples: ComplexArray, rotation: tuple[Any, ...], cfo: float, settings: Settings
    ) -> ComplexArray:
        agc_settings = AgcSettings(settings.agc_last_beat, settings.agc_scale, settings.agc_max_mu_shift)
        beats = samples.reshape(-1, self._clock.size, 2)
        out = np.empty_like(beats)
        _run(self.state, self._clock, _Inputs(as_pair(rotation), float(cfo), agc_settings), beats, out)
        self._clock = Clock(self._clock.now + len(beats), self._clock.size)
        return out.reshape(-1, 2)


@inlined
def front_end(state: _State, clock: Clock, inputs: _Inputs, beat: ComplexArray, out: ComplexArray) -> None:
    rotator(state.rotator, clock, beat, inputs.rotation, state.agc.registers.gain)
    agc(state.agc, clock, state.rotator.out, inputs.agc)
    nco(state.nco, clock, state.rotator.out, inputs.cfo)
    for lane, row in enumerate(rows(clock)):
        for p in range(2):
            out[lane, p] = read(state.nco.out, row, p)


@leaf_kernel
def _run(state: _State, first: Clock, inputs: _Inputs, beats: ComplexArray, out: ComplexArray) -> None:
    for k in range(len(beats)):
        front_end(state, Clock(first.now + k, first.size), inputs, beats[k], out[k])
