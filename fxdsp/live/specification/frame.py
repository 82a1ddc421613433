"""The specification of finding the frame and keeping it: the search, the counter, and acquisition."""

from typing import NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.design import LiveDesign
from fxdsp.live.geometry import FramePlace
from fxdsp.live.settings import FrameControls, FrameSettings, FrameStage, Settings
from fxdsp.live.specification.arithmetic import Delay, ShiftRegister, requantize, times
from fxdsp.support.arrays import IntArray


class FrameSearch:
    def __init__(self, design: LiveDesign) -> None:
        self._pilots = design.required_pilots
        self._size = design.word_samples
        self._lag = 2 * self._pilots.spacing
        segment = self._lag * np.arange(len(self._pilots.search_weights))
        self._places = np.arange(self._size)[:, None] + segment
        self._window = ShiftRegister(4, self._size + self._lag)
        self._products = Delay(latencies.DIFFERENTIAL_PRODUCT, (2, self._size))
        self._is_negative = ShiftRegister(2, self._size + segment[-1])
        self.peak = Delay(latencies.CORRELATION + latencies.MAXIMUM, (2,))
        """Its size, and its sample in the word."""

    def step(self, word: IntArray, controls: FrameControls) -> None:
        coarse = requantize(word, self._pilots.search_shift, formats.SEARCH_SAMPLE_BITS)
        window = self._window.step(coarse * controls.fills)
        earlier = window[:, : self._size]
        by_polarization = times(window[:, self._lag :], earlier[0::2], -earlier[1::2])
        products = self._products.step(by_polarization[:2] + by_polarization[2:])
        signs = 1 - 2 * self._is_negative.step(products < 0)
        sizes = np.zeros(self._size, int)
        if controls.correlates:
            real, imaginary = np.transpose(self._pilots.search_weights)
            parts = abs(times(signs[:, self._places], real, -imaginary).sum(-1))
            sizes = parts.max(0) + parts.min(0) // 2
        self.peak.step([sizes.max(), sizes.argmax()])


class FrameCounter:
    def __init__(self, design: LiveDesign) -> None:
        self._design = design
        self._pilots = design.required_pilots
        self.place = FramePlace(0, 0, 0)
        self.peak = 0
        self.is_late = False

    @property
    def valid(self) -> IntArray:
        """1 for each slot that has a pilot."""
        ages = self.place.pilot_age + self._pilots.spacing * np.arange(self._design.pilot_slots.slots)
        return (ages < self._design.word_symbols).astype(np.int64)

    def step(self, peak: IntArray, controls: FrameControls, settings: FrameSettings) -> None:
        size, sample = peak.tolist()
        if size > self.peak and size > settings.peak_above:
            self.place = self._design.place_after_peak(sample // 2)
            self.peak = size
            self.is_late = sample % 2 == 1
        else:
            passed, age = divmod(self.place.pilot_age + self._design.word_symbols, self._pilots.spacing)
            self.place = FramePlace(
                pilot_age=age,
                pilot=(self.place.pilot + passed) % len(self._pilots.values),
                position=(self.place.position + self._design.word_symbols) % self._pilots.frame_symbols,
            )
        if controls.fills and not controls.correlates:
            self.peak = 0


class Evidence(NamedTuple):
    pilot_mse: IntArray
    slicer_mse: IntArray
    has_signal: bool
    has_peak: bool
    peak_is_late: bool
    residual_cfo: int


class Findings(NamedTuple):
    pilots_fit: bool = False
    pilots_are_lost: bool = False
    payload_fits: bool = False
    needs_handover: bool = False
    is_far: bool = False


class FrameAcquisition:
    def __init__(self, design: LiveDesign) -> None:
        self._design = design
        self._timer = 0
        self._aliases_tried = 0
        self._moves_frame = False
        self.findings = Findings()
        self.stage = FrameStage.COARSE_CFO
        self.controls = FrameControls()
        self.losses = 0
        self.search_toggle = False

    def step(self, settings: Settings, frame_settings: FrameSettings, evidence: Evidence) -> None:
        stage = self.stage
        following = self._following(settings, evidence.has_peak)
        ends = following is not stage
        tries_alias = stage is FrameStage.SETTLE and following is FrameStage.CFO_HANDOVER
        self._aliases_tried += tries_alias
        self.controls = FrameControls(
            equalizer_mu_shift=settings.stages[stage].equalizer_mu_shift,
            cfo_mu_shift=settings.stages[stage].cfo_mu_shift,
            fills=stage in (FrameStage.FILL, FrameStage.FRAME_SEARCH, FrameStage.PEAK_HOLD),
            correlates=stage in (FrameStage.FRAME_SEARCH, FrameStage.PEAK_HOLD),
            half_symbol_later=stage is FrameStage.PEAK_HOLD and ends and evidence.peak_is_late,
            clears=stage is FrameStage.RESTART,
            aliases=-((-1) ** self._aliases_tried) * self._aliases_tried * tries_alias,
            is_settled=stage in (FrameStage.SETTLE, FrameStage.LOCKED),
        )
        if stage in (FrameStage.RESTART, FrameStage.LOCKED):
            self._aliases_tried = 0
        if ends:
            self._moves_frame = tries_alias or self.findings.is_far
            self.search_toggle ^= following is FrameStage.RESTART
            self.losses += stage is FrameStage.LOCKED
        self._timer = 0 if ends or stage is FrameStage.LOCKED else self._timer + 1
        self.stage = following
        self.findings = self._judged(settings, frame_settings, evidence)

    def _judged(self, settings: Settings, frame_settings: FrameSettings, evidence: Evidence) -> Findings:
        pilots = self._design.required_pilots
        allowed = frame_settings.payload_below + (evidence.pilot_mse << pilots.payload_shift)
        return Findings(
            pilots_fit=evidence.has_signal and bool((evidence.pilot_mse < settings.lock_below).all()),
            pilots_are_lost=not evidence.has_signal or bool((evidence.pilot_mse > settings.lose_above).any()),
            payload_fits=frame_settings.payload_below != 0 and bool((evidence.slicer_mse < allowed).all()),
            needs_handover=abs(evidence.residual_cfo) > self._design.handover_cfo,
            is_far=abs(evidence.residual_cfo) > pilots.research_cfo,
        )

    def _following(self, settings: Settings, has_peak: bool) -> FrameStage:
        found = self.findings
        if self.stage is FrameStage.LOCKED:
            return FrameStage.PULL_IN if found.pilots_are_lost else FrameStage.LOCKED
        if self.stage is FrameStage.FRAME_SEARCH and has_peak:
            return FrameStage.PEAK_HOLD
        if self._timer < settings.stages[self.stage].last_word:
            return self.stage
        after_settling = FrameStage.RESTART
        if found.pilots_fit and found.payload_fits:
            after_settling = FrameStage.LOCKED
        elif found.pilots_fit and self._aliases_tried < formats.ALIAS_TRIALS:
            after_settling = FrameStage.CFO_HANDOVER
        hands_over = found.pilots_fit and found.needs_handover
        return {
            FrameStage.COARSE_CFO: FrameStage.FILL,
            FrameStage.FILL: FrameStage.FRAME_SEARCH,
            FrameStage.FRAME_SEARCH: FrameStage.RESTART,
            FrameStage.PEAK_HOLD: FrameStage.PULL_IN,
            FrameStage.PULL_IN: FrameStage.CFO_HANDOVER if hands_over else FrameStage.CONVERGE,
            FrameStage.CFO_HANDOVER: FrameStage.FILL if self._moves_frame else FrameStage.CONVERGE,
            FrameStage.CONVERGE: FrameStage.SETTLE if found.pilots_fit else FrameStage.RESTART,
            FrameStage.SETTLE: after_settling,
            FrameStage.RESTART: FrameStage.COARSE_CFO,
        }[self.stage]
