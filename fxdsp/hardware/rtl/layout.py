"""What the Verilog makes of a design: ports, bit packing, and latency."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fxdsp.config.export_options import ChainOptions
from fxdsp.fixed.design import FixedBlock, FixedChain
from fxdsp.hardware.rtl.blocks import Part
from fxdsp.hardware.rtl.cost import block_cost, design_cost, lanes_sharing
from fxdsp.hardware.rtl.framing import Framing
from fxdsp.hardware.rtl.gates import Cost
from fxdsp.hardware.rtl.staging import Staging
from fxdsp.support.arrays import IntArray


@dataclass(frozen=True)
class Bus:
    """Beats of `lanes` samples, each of `components` values of `bits` bits, the first of them lowest."""

    bits: int
    lanes: int
    components: int = 4
    signed: bool = True

    @property
    def data_bits(self) -> int:
        return self.bits * self.components * self.lanes

    @property
    def padding(self) -> int:
        """The bits that make an AXI4-Stream port a whole number of bytes."""
        return -self.data_bits % 8

    @property
    def port_bits(self) -> int:
        return self.data_bits + self.padding

    def to_hex(self, counts: IntArray) -> bytes:
        """Return counts, (components, whole beats of samples), as one hexadecimal beat a line."""
        bits = (counts.T[..., None] >> np.arange(self.bits) & 1).astype(np.uint8).reshape(-1, self.data_bits)
        octets = np.packbits(bits, axis=1, bitorder="little")[:, ::-1]
        return (octets.tobytes().hex("\n", octets.shape[1]) + "\n").encode()

    def unpack(self, beats: Sequence[int]) -> IntArray:
        """Return the counts, (components, samples), in these beats."""
        size = self.port_bits // 8
        octets = np.frombuffer(b"".join(beat.to_bytes(size, "little") for beat in beats), np.uint8)
        bits = np.unpackbits(octets.reshape(-1, size), axis=1, count=self.data_bits, bitorder="little")
        weights = 1 << np.arange(self.bits)
        if self.signed:
            weights[-1] *= -1
        return (bits.reshape(-1, self.components, self.bits) @ weights).T

    def from_hex(self, text: str) -> IntArray:
        return self.unpack([int(line, 16) for line in text.split()])

    def whole_beats(self, counts: IntArray) -> IntArray:
        """Append zeros to fill the last beat."""
        return np.pad(counts, [(0, 0), (0, -counts.shape[1] % self.lanes)])


@dataclass(frozen=True)
class Layout(ChainOptions):
    """A design with the options that change its Verilog but none of its output bits."""

    design: FixedChain

    @property
    def staging(self) -> Staging:
        return Staging.of(self.pipeline)

    @property
    def framing(self) -> Framing:
        return Framing.flushing(self.design, self.lanes) if self.flush else Framing(self.lanes)

    @property
    def input(self) -> Bus:
        return Bus(self.design.input.bits, self.lanes)

    @property
    def output(self) -> Bus:
        return Bus(self.design.output.bits, self.lanes)

    @property
    def sharing_lanes(self) -> int:
        """The lanes that may share arithmetic."""
        return self.lanes

    def part(self, block: FixedBlock) -> Part:
        sharing = lanes_sharing(block, self.constants, self.pipeline, bool(self.booth), self.sharing_lanes)
        return Part(block, self.design, self.staging, self.constants, self.lanes, sharing)

    @cached_property
    def cost(self) -> Cost:
        """That of one sample, so of one lane."""
        return design_cost(self.design, self.constants, self.pipeline, bool(self.booth), self.sharing_lanes)

    def block_cost(self, block: FixedBlock, lanes: int | None = None) -> Cost:
        return block_cost(block, self.constants, self.pipeline, bool(self.booth), lanes or self.sharing_lanes)

    @cached_property
    def latency(self) -> int:
        """The clocks from an input beat to its output beat. The testbench measures it."""
        return sum(map(self.step_latency, self.design.steps)) + self.framing.wait

    def step_latency(self, step: Sequence[FixedBlock]) -> int:
        """A step ends in an output register."""
        return sum(map(self.block_latency, step)) + 1

    def block_latency(self, block: FixedBlock) -> int:
        return self.part(block).latency

    @property
    def counts_per_rx(self) -> float:
        """What a received sample is multiplied by, to give input counts."""
        return self.design.input_scale / self.design.input.lsb

    @property
    def tx_per_count(self) -> float:
        """What an output count is multiplied by, to be at the scale of the sent symbols."""
        return self.design.output_scale * self.design.output.lsb
