"""The results of a synthesis."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class StepFigures:
    """One step's resources, in all lanes.

    Attributes:
        step: Its place in the chain, from 0.
        measured: Whether it was synthesized. If not, the cost model scaled it from the steps that were.
        logic: LUTs on an FPGA, simple gates for the target "gates", and all cells in a cell library.
        flip_flops: Register bits.
        dsps: An FPGA's DSP blocks.
        block_rams: An FPGA's block RAMs.
        logic_depth: The most cells between two registers, with a carry chain as one. None if the step is
            scaled, and in a cell library.
        gate_equivalents: In a cell library, its area over that of the smallest NAND2. Otherwise None.
        critical_path_ns: In a cell library, its longest path. None if the step is scaled.
        energy_pj: In a cell library, the switching and internal energy of one clock.
        leakage_mw: In a cell library, its leakage power.
        opensta_path_ns: The same path as OpenSTA finds it, as a check. None without OpenSTA.
    """

    step: int
    measured: bool
    logic: int
    flip_flops: int
    dsps: int
    block_rams: int
    logic_depth: int | None
    gate_equivalents: float | None = None
    critical_path_ns: float | None = None
    energy_pj: float | None = None
    leakage_mw: float | None = None
    opensta_path_ns: float | None = None


@dataclass(frozen=True)
class BlockFigures:
    """The resources of one block of a live receiver's front end or back end. Every one is measured.

    Attributes:
        block: Its module's name, or "registers" for what the top module has beside the blocks.
        logic: LUTs on an FPGA, simple gates for the target "gates", and all cells in a cell library.
        flip_flops: Register bits.
        dsps: An FPGA's DSP blocks.
        block_rams: An FPGA's block RAMs.
        logic_depth: The most cells between two registers, with a carry chain as one. None in a cell library.
        gate_equivalents: In a cell library, its area over that of the smallest NAND2. Otherwise None.
        critical_path_ns: In a cell library, its longest path.
        opensta_path_ns: The same path as OpenSTA finds it, as a check. None without OpenSTA.
    """

    block: str
    logic: int
    flip_flops: int
    dsps: int
    block_rams: int
    logic_depth: int | None
    gate_equivalents: float | None = None
    critical_path_ns: float | None = None
    opensta_path_ns: float | None = None


@dataclass(frozen=True)
class Silicon:
    """The whole design in a cell library, with its bus controller, before layout: no wires, no clock tree.

    Attributes:
        cell_area: In the library's unit, usually µm².
        gate_equivalents: That area over the area of the library's smallest NAND2.
        estimated_gate_equivalents: What the cost model gives for the steps.
        bits_per_symbol: What a symbol carries in one polarization, for the energy a bit.
        critical_path_ns: The longest path of all that was synthesized.
        energy_pj_per_sample: The steps' energy for a dual-polarization sample from the link, with their
            leakage at the clock that the critical path allows.
        energy_pj_per_bit: The same for one bit.
        stage: How far the flow went: "before layout".
        wire_load: The wire-load model: "none", whatever the library's default is.
        volts: The library's supply voltage.
        left_out_cells: The gates and flip-flops that synthesis was not given: isolation, level-shifter and
            delay cells, and those of `dont_use`.
        opensta_path_ns: The critical path as OpenSTA finds it, as a check. None without OpenSTA.
    """

    cell_area: float
    gate_equivalents: float
    estimated_gate_equivalents: float
    bits_per_symbol: float
    critical_path_ns: float | None = None
    energy_pj_per_sample: float | None = None
    energy_pj_per_bit: float | None = None
    stage: str = "before layout"
    wire_load: str = "none"
    volts: float | None = None
    left_out_cells: tuple[str, ...] = ()
    opensta_path_ns: float | None = None


@dataclass(frozen=True)
class Synthesis:
    """An export's resources on an FPGA, in generic gates or in a cell library.

    Attributes:
        target: "xilinx", "ecp5", "gates" or "asic".
        steps: The figures of every step of the chain, measured or scaled.
        timed_step: The step that was placed and routed on an ECP5, if one was.
        clock_mhz: That step's highest clock, or in a cell library the clock that the critical path allows.
            None if nothing was timed.
        silicon: For the target "asic", the whole design's area, timing and energy. Only these figures include
            the bus controller.
        receiver: The blocks of a live receiver round the chain, without its snapshot buffer. Empty if there
            is none, or if it was left out.
        tools: The version of each tool that ran, by its command's name.
    """

    target: str
    steps: tuple[StepFigures, ...]
    timed_step: int | None = None
    clock_mhz: float | None = None
    silicon: Silicon | None = None
    receiver: tuple[BlockFigures, ...] = ()
    tools: dict[str, str] = field(default_factory=dict, hash=False)

    @property
    def total(self) -> dict[str, int]:
        """The sums of `logic`, `flip_flops`, `dsps` and `block_rams`, and the largest `logic_depth`."""
        names = ("logic", "flip_flops", "dsps", "block_rams")
        parts: list[StepFigures | BlockFigures] = [*self.steps, *self.receiver]
        sums = {name: sum(getattr(part, name) for part in parts) for name in names}
        return sums | {"logic_depth": max(part.logic_depth or 0 for part in parts)}
