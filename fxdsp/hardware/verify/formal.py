"""Proving an export's controller, banks and counters against their datasheet, by k-induction in Yosys.

Each proof in hdl_templates/proofs wraps one module, and has an output for each claim. It holds for every
sequence of inputs after a reset, however long.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.live.registers import ReceiverMap, snapshot_buffers
from fxdsp.hardware.rtl.ports import AXIL_SIGNALS
from fxdsp.hardware.rtl.registers import CONTROL_BITS, CONTROL_WORDS, RegisterMap
from fxdsp.hardware.rtl.templates import render, runner
from fxdsp.hardware.synth.tools import run_tool
from fxdsp.live import formats
from fxdsp.support import progress
from fxdsp.support.errors import FxdspError

_EXTRA_DEPTH = 6
"""The clocks that induction may look back, beyond those of a reply on the register bus."""


@dataclass(frozen=True)
class Proof:
    """`failed` has the claims about `subject` that were refuted, or that induction could not establish."""

    subject: str
    claims: tuple[str, ...]
    failed: tuple[str, ...]


@dataclass(frozen=True)
class _Wrapper:
    """The Verilog of one proof, round an instance of `module`."""

    subject: str
    module: str
    text: str

    @property
    def claims(self) -> tuple[str, ...]:
        return self._names(r"output wire (.*)")

    @property
    def registers(self) -> tuple[str, ...]:
        """The module's inner registers that induction needs to see. Two underscores stand for a dot."""
        return self._names(r"\(\* keep \*\) wire (.*)")

    def _names(self, declaration: str) -> tuple[str, ...]:
        return tuple(re.findall(r"[a-z_]+", " ".join(re.findall(declaration, self.text))))


def prove(folder: str | Path) -> list[Proof]:
    """Prove an export's Verilog: its controller, counter and banks, and what a host sees of any receiver."""
    export = ExportFolder.open(folder)
    if export.layout.static:
        raise FxdspError(f"The export in {export.path} has no registers to prove. Export without --static.")
    if export.version == 1:
        raise FxdspError(f"The proofs are for a later register bus than that in {export.path}. Export again.")
    depth = RegisterMap.of(export.layout.design).reply_clocks + _EXTRA_DEPTH
    wrappers = list(_wrappers(export))
    with runner().scratch() as scratch, progress.task("Proving"):
        for module in {wrapper.module for wrapper in wrappers}:
            source = export.path / f"rtl/{export.layout.prefix}_{module}.v"
            (scratch / f"{module}.v").write_bytes(source.read_bytes())
        script = []
        for number, wrapper in enumerate(wrappers):
            (scratch / f"proof_{number}.v").write_text(wrapper.text)
            script += _commands(number, wrapper, depth)
        (scratch / "proofs.ys").write_text("\n".join(script))
        run_tool("yosys", ["-q", "-s", "proofs.ys"], scratch)
        logs = [(scratch / f"proof_{number}.log").read_text() for number in range(len(wrappers))]
    return [
        Proof(wrapper.subject, wrapper.claims, _failed(log, wrapper.claims))
        for wrapper, log in zip(wrappers, logs, strict=True)
    ]


def _wrappers(export: ExportFolder) -> Iterator[_Wrapper]:
    layout = export.layout
    context = {
        "layout": layout,
        "prefix": layout.prefix,
        "design_id": layout.design.identifier(),
        "registers": RegisterMap.of(layout.design),
        "control_words": CONTROL_WORDS,
        "control_bits": CONTROL_BITS,
        "axil_signals": AXIL_SIGNALS,
    }

    def wrapper(subject: str, module: str, **values: object) -> _Wrapper:
        return _Wrapper(
            subject, module, render(f"hdl_templates/proofs/{module}.v", context | values).decode()
        )

    yield wrapper("control", "control")
    yield wrapper("saturation_counter", "saturation_counter")
    if live := export.receiver:
        receiver_map = ReceiverMap(live)
        context |= {"live": live, "formats": formats, "receiver_map": receiver_map}
        answers_here = export.receiver_name("answers_here")
        yield wrapper("bus_bridge", "bus_bridge", word_bits=receiver_map.word_bits, answers_here=answers_here)
    if live and live.monitors_signal:  # version 3 has these parts inside its top module
        yield wrapper("receiver_registers", "receiver_registers")
        yield wrapper("sequencer", "sequencer")
        for subject, buffer in snapshot_buffers(live).items():
            yield wrapper(subject, "snapshot_buffer", **buffer._asdict())
    for block in layout.design.blocks:
        if block.is_rewritable:
            yield wrapper(f"{block.name}_bank", "coefficient_bank", block=block)


def _commands(number: int, wrapper: _Wrapper, depth: int) -> list[str]:
    goals = " ".join(f"-prove {claim} 1" for claim in wrapper.claims)
    return [
        f"design -reset; read_verilog -noblackbox {wrapper.module}.v proof_{number}.v; hierarchy -top proof",
        "proc -norom; flatten; cd proof",
        *(f"connect -set {name} dut.{name.replace('__', '.')}" for name in wrapper.registers),
        "cd; opt -keepdc",
        f"tee -q -o proof_{number}.log sat -tempinduct -maxsteps {depth} -show-outputs {goals}",
    ]


def _failed(log: str, claims: tuple[str, ...]) -> tuple[str, ...]:
    """Return the claims that are false in the last trace that Yosys printed."""
    if "Induction step proven: SUCCESS" in log:
        return ()
    trace = log.rsplit("Signal Name", 1)[-1]
    return tuple(claim for claim in claims if re.search(rf"\\{claim} +0 ", trace)) or claims
