"""Proving an export's controller, banks and counters against their datasheet, by induction in Yosys.

Each proof in hdl_templates/proofs wraps one module, and has an output for each claim. It holds for every
sequence of inputs after a reset, however long.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.live.registers import ReceiverMap
from fxdsp.hardware.rtl.ports import AXIL_SIGNALS
from fxdsp.hardware.rtl.registers import CONTROL_BITS, CONTROL_WORDS, RegisterMap
from fxdsp.hardware.rtl.templates import render, runner
from fxdsp.hardware.synth.tools import run_tool
from fxdsp.support import progress
from fxdsp.support.errors import FxdspError

_SPARE_STEPS = 6


@dataclass(frozen=True)
class Proof:
    """`failed` has the claims about `subject` that were refuted, or that induction could not establish."""

    subject: str
    claims: tuple[str, ...]
    failed: tuple[str, ...]


def prove(folder: str | Path) -> list[Proof]:
    """Prove the Verilog as it lies in an export: its controller, counter, banks and any bus bridge."""
    export = ExportFolder.open(folder)
    if export.layout.static:
        raise FxdspError(f"The export in {export.path} has no registers to prove. Export without --static.")
    if export.version == 1:
        raise FxdspError(f"The proofs are for a later register bus than that in {export.path}. Export again.")
    depth = RegisterMap.of(export.layout.design).reply_clocks + _SPARE_STEPS
    subjects, modules, texts = zip(*_wrappers(export), strict=True)
    claims = [_names(r"output wire (.*)", text) for text in texts]
    with runner().scratch() as scratch, progress.task("Proving"):
        for module in set(modules):
            source = export.path / f"rtl/{export.layout.prefix}_{module}.v"
            (scratch / f"{module}.v").write_bytes(source.read_bytes())
        script = []
        for number, (module, text) in enumerate(zip(modules, texts, strict=True)):
            (scratch / f"proof_{number}.v").write_text(text)
            script += _commands(
                number, module, _names(r"\(\* keep \*\) wire (.*)", text), claims[number], depth
            )
        (scratch / "proofs.ys").write_text("\n".join(script))
        run_tool("yosys", ["-q", "-s", "proofs.ys"], scratch)
        logs = [(scratch / f"proof_{number}.log").read_text() for number in range(len(texts))]
    return [
        Proof(subject, own, _failed(log, own))
        for subject, own, log in zip(subjects, claims, logs, strict=True)
    ]


def _wrappers(export: ExportFolder) -> Iterator[tuple[str, str, str]]:
    """Yield each proof's subject, the module that it is about, and its Verilog."""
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
    subjects = [("control", "control", None), ("saturation_counter", "saturation_counter", None)]
    if live := export.receiver:
        subjects.append(("bus_bridge", "bus_bridge", None))
        context["word_bits"] = ReceiverMap(live).word_bits
    banks = [(f"{b.name}_bank", "coefficient_bank", b) for b in layout.design.blocks if b.is_rewritable]
    for subject, module, block in [*subjects, *banks]:
        yield subject, module, render(f"hdl_templates/proofs/{module}.v", context | {"block": block}).decode()


def _names(declaration: str, text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[a-z_]+", " ".join(re.findall(declaration, text))))


def _commands(
    number: int, module: str, registers: tuple[str, ...], claims: tuple[str, ...], depth: int
) -> list[str]:
    goals = " ".join(f"-prove {claim} 1" for claim in claims)
    return [
        f"design -reset; read_verilog {module}.v proof_{number}.v; hierarchy -top proof",
        "proc -norom; flatten; cd proof",
        *(f"connect -set {name} dut.{name}" for name in registers),
        "cd; opt -keepdc",
        f"tee -q -o proof_{number}.log sat -tempinduct -maxsteps {depth} -show-outputs {goals}",
    ]


def _failed(log: str, claims: tuple[str, ...]) -> tuple[str, ...]:
    """Return the claims that are false in the last trace that Yosys printed."""
    if "Induction step proven: SUCCESS" in log:
        return ()
    trace = log.rsplit("Signal Name", 1)[-1]
    return tuple(claim for claim in claims if re.search(rf"\\{claim} +0 ", trace)) or claims
