"""Each block of the receiver alone: what its ports carry in every clock, by the fxpmath specification."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from fxdsp.hardware.live import modules
from fxdsp.hardware.live.block_ports import Ports, packed, tick_ports, word_ports
from fxdsp.hardware.live.modules import Block
from fxdsp.hardware.live.script import Script
from fxdsp.hardware.live.streams import all_stages
from fxdsp.live import formats, latencies
from fxdsp.live.blocks.back_end import BackEnd, Words
from fxdsp.live.blocks.blind_back_end import BlindBackEnd
from fxdsp.live.blocks.framed_back_end import FramedBackEnd
from fxdsp.live.blocks.front_end import FrontEnd
from fxdsp.live.design import LiveDesign
from fxdsp.live.engine import LiveEngine, tap_parts
from fxdsp.live.settings import Handover, Settings
from fxdsp.live.specification import arithmetic, back_end, front_end
from fxdsp.support.arrays import ComplexArray, IntArray, to_components


def block_vectors(
    design: LiveDesign, source: IntArray, stream: Callable[[Script], None] = all_stages
) -> dict[Block, list[Ports]]:
    """Run a test on the engine, by default that of all stages, and let the specification follow both ends."""
    engine = LiveEngine(design)
    engine.front_end = front = _FollowedFrontEnd(design)
    engine.back_end = back = (_FollowedFramedBackEnd if design.pilots else _FollowedBlindBackEnd)(design)
    stream(Script(design, source, engine))
    vectors = {modules.FRONT_END: front.vectors} | back.vectors
    return {block: vectors[block] for block in modules.blocks_of(design)}


def sincos_vectors() -> list[Ports]:
    """Look up every entry of the table, with random bits below the address."""
    table = arithmetic.Sincos()
    fraction_bits = formats.PHASE_BITS - formats.SINCOS_ADDRESS_BITS
    entries = 2**formats.SINCOS_ADDRESS_BITS
    addresses = np.arange(entries + latencies.SINCOS) % entries
    phases = (addresses << fraction_bits) + np.random.default_rng(0).integers(
        2**fraction_bits, size=len(addresses)
    )
    return [
        Ports({"phase": int(phase)}, {"out": packed(table.step(phase), formats.SIGNAL_BITS)})
        for phase in phases
    ]


class _FollowedFrontEnd(FrontEnd):
    def __init__(self, design: LiveDesign) -> None:
        super().__init__(design, exact=True)
        self._design = design
        self._specification = front_end.FrontEnd(design)
        self.vectors: list[Ports] = []

    def __call__(
        self, samples: ComplexArray, rotation: tuple[Any, ...], handover: Handover, settings: Settings
    ) -> ComplexArray:
        design = self._design
        specification = self._specification
        applied_cfo = packed(handover.cfo, formats.PHASE_BITS)
        for beat in _split(samples, design.lanes):
            if self.vectors and len(self.vectors) % design.epoch_beats == 0:
                self.vectors[-1].inputs.update(self._pending(applied_cfo, handover.search_toggle))
            # Wrong, since only those of an epoch's last beat may count.
            inputs = self._pending(len(self.vectors), not handover.search_toggle) | _registers(
                design, settings
            )
            inputs["in"] = packed(beat.T, design.chain.input.bits)
            inputs["rotation"] = packed(rotation, formats.SIGNAL_BITS)
            outputs = {"gain": specification.agc.gain, "applied_cfo": applied_cfo}
            if design.corrections:
                outputs["dc"] = packed(specification.dc, design.chain.input.bits + formats.GUARD_BITS)
            if design.pilots:
                outputs["coarse_cfo"] = packed(specification.coarse_cfo, formats.PHASE_BITS)
            out = specification.step(beat, rotation, handover, settings)
            outputs["out"] = packed(out.T, design.chain.input.bits)
            self.vectors.append(Ports(inputs, outputs))
        return super().__call__(samples, rotation, handover, settings)

    def _pending(self, cfo: int, toggle: bool) -> dict[str, int]:
        return {"pending_cfo": cfo} | ({"pending_toggle": int(toggle)} if self._design.pilots else {})


def _registers(design: LiveDesign, settings: Settings) -> dict[str, int]:
    """Return the front end's ports that come from registers."""
    values = {
        "agc_last_beat": settings.agc_last_beat,
        "agc_scale": settings.agc_scale,
        "agc_max_mu_shift": settings.agc_max_mu_shift,
    }
    if settings.corrections:
        values["known_dc"] = packed(settings.corrections.dc, design.chain.input.bits + formats.GUARD_BITS)
        values["dc_max_mu_shift"] = settings.corrections.dc_max_mu_shift
        values["iq_taps"] = packed(settings.corrections.iq_taps, formats.IQ_TAP_BITS)
    if settings.frame:
        values["coarse_beats"] = settings.frame.coarse_beats
        values["coarse_mu_shift"] = settings.frame.coarse_mu_shift
    return values


class _FollowedBackEnd(BackEnd):
    def __init__(self, design: LiveDesign) -> None:
        super().__init__(design, exact=True)
        self._specification = back_end.BackEnd(design)
        self.vectors: dict[Block, list[Ports]] = defaultdict(list)

    def __call__(
        self, samples: ComplexArray, settings: Settings, tap_change: ComplexArray | None = None
    ) -> Words:
        specification = self._specification
        if tap_change is not None:
            specification.tap_change = tap_parts(tap_change)
        for tick in _split(samples, self._design.tick_samples):
            ports = tick_ports(specification, tick, settings)
            if specification.has_word:
                ports |= word_ports(specification, settings)
            for block, values in ports.items():
                self.vectors[block].append(values)
            specification.step(tick, settings)
        return super().__call__(samples, settings, tap_change)


class _FollowedBlindBackEnd(_FollowedBackEnd, BlindBackEnd):
    pass


class _FollowedFramedBackEnd(_FollowedBackEnd, FramedBackEnd):
    pass


def _split(samples: ComplexArray, size: int) -> list[IntArray]:
    """Return samples, (n, 2), as the specification takes them: in parts of (4, size)."""
    return np.hsplit(to_components(samples.T).astype(np.int64), len(samples) // size)
