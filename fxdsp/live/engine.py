"""The whole receiver as a running machine: samples go in, piece by piece, and symbols come out."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fxdsp.chain.chain import Chain
from fxdsp.fixed.design import FixedChain
from fxdsp.live import formats, sop_program
from fxdsp.live.blocks.back_end import BackEnd, Words
from fxdsp.live.blocks.blind_back_end import BlindBackEnd
from fxdsp.live.blocks.framed_back_end import FramedBackEnd
from fxdsp.live.blocks.front_end import FrontEnd
from fxdsp.live.design import LiveDesign
from fxdsp.live.running_chain import RunningChain
from fxdsp.live.settings import Handover, LoopStatus, MonitorStatus, Settings, Stage
from fxdsp.support.arrays import BoolArray, ComplexArray, FloatArray, IntArray, to_components

HANDOVER_EPOCHS = 2
"""What the back end leaves at the end of one epoch, the front end takes at the end of the next."""


@dataclass(frozen=True, eq=False)
class Commit:
    """What one commit changes: the chain's coefficients, the equalizer's taps and the rotator.

    `tap_change`, (2, 2, taps), is in the counts of the registers TAP_CHANGE. `rotation` is None to keep it.
    `sop_weights` are new ones for the SOP tracker, if any; in the hardware they count once they are written.
    """

    chain: FixedChain
    tap_change: ComplexArray
    rotation: tuple[int, ...] | None = None
    sop_weights: tuple[int, ...] = ()

    def applied_to(self, settings: Settings) -> Settings:
        if not self.sop_weights:
            return settings
        gains = settings.sop[: len(sop_program.GAINS)]
        return settings.model_copy(update={"sop": gains + self.sop_weights})


@dataclass(frozen=True, eq=False)
class Output:
    """The symbols in counts, (2, n), the chain's input, (2, samples), and the rest as in `Words`."""

    symbols: ComplexArray
    stages: IntArray
    signal_lost: BoolArray
    ticks: IntArray
    starts: FloatArray
    frame_positions: IntArray
    chain_input: ComplexArray

    @classmethod
    def joined(cls, parts: Sequence["Output"]) -> "Output":
        return cls(
            *(np.concatenate([getattr(part, field.name) for part in parts], -1) for field in fields(cls))
        )

    @property
    def locked(self) -> BoolArray:
        """For each word."""
        return np.asarray(self.stages == Stage.LOCKED)

    def frame_starts(self, design: LiveDesign) -> BoolArray:
        """Return whether each symbol is a frame's first, as [word][lane]. None is without a lock."""
        places = self.frame_positions[:, None] + np.arange(design.word_symbols)
        return np.asarray((places % design.required_pilots.frame_symbols == 0) & self.locked[:, None])


class Status(NamedTuple):
    """The receiver's state, in the counts of its registers."""

    gain: float
    dc: tuple[float, ...]
    coarse_cfo: float
    applied_cfo: float
    loops: LoopStatus

    @property
    def frequency(self) -> float:
        return self.coarse_cfo + self.loops.cfo

    @property
    def front_frequency(self) -> float:
        return self.coarse_cfo + self.applied_cfo


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The snapshot buffers: the chain's input counts, (4, samples), and the decisions' labels, (4, N)."""

    samples: IntArray
    labels: IntArray


def snapshot_buffer(
    design: LiveDesign, output: Output, first_tick: int, words: int, ticks_before: int = 0
) -> Snapshot:
    """Return the snapshot that starts at this tick. The output starts `ticks_before` after the reset."""
    first_sample = (first_tick - ticks_before) * design.tick_samples
    first_symbol = np.searchsorted(output.ticks, first_tick + design.snapshot_lag_ticks) * design.word_symbols
    samples = output.chain_input[:, first_sample:][:, : words * design.snapshot_word_beats * design.lanes]
    symbols = output.symbols[:, first_symbol : first_symbol + words * design.word_symbols]
    return Snapshot(to_components(samples).astype(np.int64), design.labels(symbols))


def tap_parts(taps: ComplexArray) -> IntArray:
    """Return complex taps as whole numbers, (2, 2, taps, real or imaginary): the order of their registers."""
    return np.stack([taps.real, taps.imag], -1).astype(np.int64)


class _Stretch(NamedTuple):
    """Beats within one epoch. A tap change can only come with the first."""

    first_beat: int
    stop_beat: int
    samples: slice


class LiveEngine:
    """The integer model of the module `receiver`, from reset. Given a float `chain`, it is the float model.

    `settings` may be replaced between two calls, as the registers may while the stream pauses.
    """

    def __init__(self, design: LiveDesign, chain: Chain | None = None) -> None:
        self.design = design
        self.settings = design.settings
        self.beats = 0
        self.front_end = FrontEnd(design, exact=chain is None)
        self.back_end: BackEnd = (FramedBackEnd if design.pilots else BlindBackEnd)(design, chain is None)
        self._chain = RunningChain(design.chain, chain)
        self._rotation: tuple[Any, ...] = formats.NO_ROTATION
        self._tap_changes: dict[int, ComplexArray] = {}
        self._handovers = dict.fromkeys(range(HANDOVER_EPOCHS), Handover())
        """By the epoch in which the front end uses them."""

    def commit(self, commit: Commit) -> None:
        """Let a commit fall on the next beat."""
        self._chain.commit(commit.chain)
        self._tap_changes[self.beats + self.design.tap_change_ticks * self.design.tick_beats] = (
            commit.tap_change
        )
        self.settings = commit.applied_to(self.settings)
        self._rotation = commit.rotation or self._rotation

    def __call__(self, samples: ComplexArray) -> Output:
        """Take input counts, (2, n), in whole ticks."""
        design = self.design
        parts = []
        while samples.shape[1]:
            # The front end can run this far before it needs a handover that the back end has yet to make.
            beats = HANDOVER_EPOCHS * design.epoch_beats - self.beats % design.epoch_beats
            count = beats * design.lanes
            parts.append(self._run(np.ascontiguousarray(samples[:, :count].T, complex)))
            samples = samples[:, count:]
        return Output.joined(parts)

    @property
    def taps(self) -> ComplexArray:
        """The equalizer's, (2, 2, taps), in the counts of their registers."""
        return self.back_end.shared.lms_update.taps.copy()

    def status(self) -> Status:
        front = self.front_end
        applied_cfo = self._handover_at(self.beats).cfo
        return Status(front.gain, tuple(front.dc), front.coarse_cfo, applied_cfo, self.back_end.status)

    def monitor_status(self) -> MonitorStatus:
        return self.back_end.monitor_status

    def _handover_at(self, beat: int) -> Handover:
        return self._handovers[beat // self.design.epoch_beats]

    def _run(self, samples: ComplexArray) -> Output:
        """Take samples, (n, 2), through the front end, then the chain, then the back end."""
        stretches = self._stretches(len(samples))
        chain_input = np.concatenate([self._run_front_end(samples, stretch) for stretch in stretches]).T
        chain_output = np.ascontiguousarray(self._chain(chain_input).T)
        results = []
        for stretch in stretches:
            tap_change = self._tap_changes.pop(stretch.first_beat, None)
            results.append(self.back_end(chain_output[stretch.samples], self.settings, tap_change))
            epoch, beat_in_epoch = divmod(stretch.stop_beat, self.design.epoch_beats)
            if beat_in_epoch == 0:
                ended = epoch - 1
                del self._handovers[ended]
                self._handovers[ended + HANDOVER_EPOCHS] = self.back_end.handover
        self.beats = stretches[-1].stop_beat
        words = Words(*map(np.concatenate, zip(*results, strict=True)))
        return Output(chain_input=chain_input, **words._replace(symbols=words.symbols.T)._asdict())

    def _run_front_end(self, samples: ComplexArray, stretch: _Stretch) -> ComplexArray:
        handover = self._handover_at(stretch.first_beat)
        rotation = handover.rotation or self._rotation
        return self.front_end(samples[stretch.samples], rotation, handover, self.settings)

    def _stretches(self, samples: int) -> list[_Stretch]:
        """Cut the next samples at each epoch's end, and at each tap change."""
        lanes = self.design.lanes
        epoch = self.design.epoch_beats
        start = self.beats
        stop = start + samples // lanes
        epoch_ends = range(start - start % epoch + epoch, stop, epoch)
        tap_changes = [beat for beat in self._tap_changes if beat < stop]
        return [
            _Stretch(first, last, slice((first - start) * lanes, (last - start) * lanes))
            for first, last in pairwise(sorted({start, stop, *epoch_ends, *tap_changes}))
        ]
