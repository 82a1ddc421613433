"""The specification of the back end's sequencers: blind acquisition, the hand-over, and the SOP tracker."""

from fxdsp.live import formats, latencies, sop_program
from fxdsp.live.design import LiveDesign
from fxdsp.live.settings import Controls, Offer, Settings, Stage
from fxdsp.live.sop_program import NO_TARGET
from fxdsp.live.specification.arithmetic import Delay, requantize, truncate
from fxdsp.support.arrays import IntArray

_CONSTRAINED = (Stage.CONSTRAINED_CMA, Stage.SECOND_CONSTRAINED_CMA)
_SEARCH = (*_CONSTRAINED, Stage.CMA, Stage.CFO_HANDOVER, Stage.SECOND_CMA)


class Acquisition:
    def __init__(self, design: LiveDesign) -> None:
        self._design = design
        self._timer = 0
        self.stage = Stage.WARM_START
        self.controls = Controls()
        self.losses = 0

    @property
    def locked(self) -> bool:
        return self.stage is Stage.LOCKED

    def step(self, settings: Settings, residual_cfo: int, mse: IntArray, has_data: bool) -> None:
        following = self._following(settings, residual_cfo, mse.max(), has_data)
        self.controls = self._controls(settings)
        if self.locked and following is not Stage.LOCKED:
            self.losses += 1
        self._timer = self._timer + 1 if following is self.stage and not self.locked else 0
        self.stage = following

    def _controls(self, settings: Settings) -> Controls:
        step_sizes = settings.stages[self.stage]
        return Controls(
            equalizer_mu_shift=step_sizes.equalizer_mu_shift,
            phase_mu_shift=step_sizes.phase_mu_shift,
            cfo_mu_shift=step_sizes.cfo_mu_shift,
            cma=self.stage in (*_SEARCH, Stage.CMA_PLL),
            searching=self.stage in _SEARCH,
            constrained=self.stage in _CONSTRAINED,
            search_starts=self.stage in _CONSTRAINED and self._timer == 0,
            reset_cfo=self.stage is Stage.CONSTRAINED_CMA and self._timer == 0,
        )

    def _following(self, settings: Settings, residual_cfo: int, mse: int, has_data: bool) -> Stage:
        if self.locked:
            return Stage.LOCKED if has_data and mse <= settings.lose_above else Stage.CMA_PLL
        if self._timer < settings.stages[self.stage].last_word:
            return self.stage
        may_lock = has_data and mse < settings.lock_below
        needs_handover = abs(residual_cfo) > self._design.handover_cfo
        return {
            Stage.WARM_START: Stage.LOCKED if may_lock else Stage.CMA_PLL,
            Stage.CMA_PLL: Stage.DD_LMS,
            Stage.DD_LMS: Stage.LOCKED if may_lock else Stage.CONSTRAINED_CMA,
            Stage.CONSTRAINED_CMA: Stage.CMA,
            Stage.CMA: Stage.CFO_HANDOVER if needs_handover else Stage.CMA_PLL,
            Stage.CFO_HANDOVER: Stage.SECOND_CONSTRAINED_CMA,
            Stage.SECOND_CONSTRAINED_CMA: Stage.SECOND_CMA,
            Stage.SECOND_CMA: Stage.CMA_PLL,
        }[self.stage]


class HandoverRegisters:
    def __init__(self, design: LiveDesign) -> None:
        self._design = design
        self._tick = 0
        self.pending_cfo = 0
        self.pending_toggle = False
        self.applied_cfo = 0

    @property
    def epoch_ends(self) -> bool:
        return (self._tick + 1) % self._design.epoch_ticks == 0

    def step(self, offer: Offer) -> None:
        if self.epoch_ends:
            self.applied_cfo = self.pending_cfo
            self.pending_toggle = offer.search_toggle
            if offer.at_once:
                self.pending_cfo = int(offer.cfo)
            elif offer.slowly:
                slew = self._design.cfo_slew
                self.pending_cfo += min(max(int(offer.cfo) - self.pending_cfo, -slew), slew)
        self._tick += 1


class SopTracker:
    def __init__(self, design: LiveDesign) -> None:
        self._program = sop_program.sop_program(design.equalizer_taps)
        self.pending_rotation: tuple[int, ...] | None = None
        self._restart()

    def _restart(self) -> None:
        self._program_counter = 0
        self._variables = [0] * len(self._program.variables)
        self._variables[0] = 2**formats.SOP_FRACTION_BITS
        self._sum = 0
        self._product = Delay(latencies.SOP_PRODUCT)
        self._product_target = Delay(latencies.SOP_PRODUCT, first=NO_TARGET)
        self._result = Delay(latencies.SOP_STORE - latencies.SOP_PRODUCT)
        self._result_target = Delay(latencies.SOP_STORE, first=NO_TARGET)

    def step(self, taps: IntArray, settings: tuple[int, ...], locked: bool, epoch_ends: bool) -> None:
        is_on = settings[0] != 0
        if epoch_ends:
            self.pending_rotation = self._rotation() if is_on else None
        tap_shift = formats.TAP_SHIFT + formats.FRACTION_BITS - formats.SOP_FRACTION_BITS
        lock = 2**formats.SOP_FRACTION_BITS if locked else 0
        operands = [
            *truncate(taps, tap_shift).ravel(),
            *settings,
            lock,
            *self._program.constants,
            *self._variables,
        ]
        instruction = self._program.instructions[self._program_counter]
        self._program_counter = (self._program_counter + 1) % len(self._program.instructions)

        product = instruction.sign * operands[instruction.left] * operands[instruction.right]
        total = self._sum + self._product.step(product)
        sum_ends = self._product_target.step(instruction.target) != NO_TARGET
        self._sum = 0 if sum_ends else total
        result = self._result.step(total)
        target = self._result_target.step(instruction.target)
        if target != NO_TARGET:
            self._variables[target] = int(requantize(result, formats.SOP_FRACTION_BITS, formats.SOP_BITS))
        if not is_on:
            self._restart()

    def _rotation(self) -> tuple[int, ...]:
        parts = self._variables[: len(sop_program.ROTATION)]
        shift = formats.SOP_FRACTION_BITS - formats.ROTATION_FRACTION_BITS
        return tuple(requantize(parts, shift, formats.SIGNAL_BITS, "floor"))
