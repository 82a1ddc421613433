"""How many single changes to exported Verilog `cosim` catches, and why the others change nothing.

A mutant has an operator, a constant or a signedness changed, a condition dropped, a signal narrowed, or two
ports swapped. Equally many are drawn from the arithmetic, the control logic and the wiring of single steps.
With --receiver they come from the live receiver's two ends instead, and Verilator runs its tests.
Those that do not compile, or that lie in Verilog which the design switches off, are not counted.

A mutant that passes `cosim` must be shown to be equivalent: by the formal proofs, if it is in a module that
they cover, or else by a reason in equivalent_mutants.toml. The exit status is 1 if one is left over.
"""

import argparse
import collections
import hashlib
import itertools
import json
import os
import random
import re
import shutil
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fxdsp
from fxdsp.fixed.design import FixedChain
from fxdsp.hardware.export.folder import RECEIVER, ExportFolder
from fxdsp.hardware.export.receiver import MODULES
from fxdsp.hardware.rtl.templates import runner
from fxdsp.hardware.verify.formal import prove
from fxdsp.hardware.verify.receiver import check_receiver

HERE = Path(__file__).parent
MODEL = HERE.parent / "tests/stored/v1/model.npz"
REASONS = tomllib.loads((HERE / "equivalent_mutants.toml").read_text())
PROVEN = "control|coefficient_bank|saturation_counter"
CONTROL = f"{PROVEN}|bus_hub|skid_buffer"
OPTIONS = "bus_crossing|frame_flush"
WIRING = r"step_\d+|top"
RECEIVER_CONTROL = "acquisition|level_control|snapshot_buffer|bus_bridge|receiver_registers|receiver"

SWAPS = {" + ": " - ", " - ": " + ", " * ": " + ", " && ": " || ", " || ": " && ", " | ": " & ", " & ": " | "}
SWAPS |= {" == ": " >= ", " != ": " == ", " << ": " >> ", " >>> ": " >> ", "$signed": "$unsigned"}
SWAPS |= {"1'b0": "1'b1", "1'b1": "1'b0", " signed ": " "}
OPERAND = r"[!&]?[\w.]+(?:\[\w+\])?"
PATTERNS = {
    "constant": [(r"(?:(?<='sd)|(?<=SHIFT\()|(?<=BASE\())\d+", lambda m: str(int(m[0]) ^ 1))],
    "dropped condition": [
        (rf"(?<=[(=:?] ){OPERAND} (&&|\|\|?) |(?<=\(){OPERAND} (&&|\|\|?) ", lambda m: ""),
        (rf" (&&|\|\|?) {OPERAND}(?=[);]| [&|?]|$)", lambda m: ""),
        (rf"if \({OPERAND}\)", lambda m: "if (0)" if "rst" in m[0] else "if (1)"),
    ],
    "narrowed width": [(r"^(\s*(?:reg|wire) +(?:signed )?\[)([^:]+):0\]", lambda m: f"{m[1]}{m[2]}-1:0]")],
    "swapped ports": [
        (r"\.(?!clk)(\w+)\(([\w\[\]]+)\), \.(\w+)\(([\w\[\]]+)\)", lambda m: m.expand(r".\1(\4), .\3(\2)"))
    ],
}
SKIPPED = re.compile(r"^\s*(`|\(\*|parameter |input |output |for )|unused")


@dataclass(frozen=True)
class Mutant:
    export: Path
    file: str
    line: int
    kind: str
    old: str
    new: str

    @property
    def module(self) -> str:
        return self.file.removeprefix("fxdsp_").removesuffix(".v")

    def __str__(self) -> str:
        return f"{self.module}: {' '.join(self.new.split())}"


def mutants(export: Path, modules: str) -> Iterator[Mutant]:
    for path in sorted((export / "rtl").glob("*.v")):
        if not re.fullmatch(rf"fxdsp_({modules})\.v", path.name):
            continue
        for index, line in enumerate(path.read_text().split("\n")):
            code = line.split("//")[0].rstrip()
            for kind, start, end, text in [] if SKIPPED.search(code) else changes(code):
                if text != code[start:end]:
                    yield Mutant(export, path.name, index, kind, code, code[:start] + text + code[end:])


def changes(code: str) -> Iterator[tuple[str, int, int, str]]:
    """Yield the kind of each possible change to a line, the part that it replaces, and the new text."""
    for old, new in SWAPS.items():
        yield from (("operator", *found.span(), new) for found in re.finditer(re.escape(old), code))
    for kind, patterns in PATTERNS.items():
        for pattern, replacement in patterns:
            yield from ((kind, *found.span(), replacement(found)) for found in re.finditer(pattern, code))


def shuffled(possible: list[Mutant]) -> Iterator[Mutant]:
    """Yield mutants in a seeded order that goes round the modules, so that long ones do not crowd out."""
    by_module = collections.defaultdict(list)
    for mutant in sorted(possible, key=lambda mutant: random.Random(str(mutant)).random()):
        by_module[
            re.sub(r"_\d+$", "", mutant.module) if "step" not in mutant.module else mutant.module
        ].append(mutant)
    return filter(None, itertools.chain.from_iterable(itertools.zip_longest(*by_module.values())))


def compiled(session: Any) -> list[str]:
    """Return Icarus's program without its labels, which are addresses and differ from run to run."""
    return re.sub(r"0x[0-9a-f]+", "", (session.folder / "sim.vvp").read_text()).splitlines()


def outcome(export: Path, mutant: Mutant | None, original: list[str]) -> str:
    """Judge a mutant. Without one, judge the export itself, and put its program into `original`."""
    with runner().scratch() as folder:
        copy = shutil.copytree(export, folder / "export", ignore=shutil.ignore_patterns("coefficients"))
        if mutant:
            lines = (copy / "rtl" / mutant.file).read_text().split("\n")
            lines[mutant.line] = mutant.new
            (copy / "rtl" / mutant.file).write_text("\n".join(lines))
        session = runner().Session(
            copy, "receiver" if (copy / RECEIVER).exists() else "chain", "icarus", folder
        )
        if session.build(session.gather()):
            return "not counted"
        if not mutant:
            original += compiled(session)
        elif compiled(session) == original and mutant.kind != "swapped ports":
            return "not counted"
        opened = ExportFolder.open(copy)
        if live := opened.receiver:
            if problems := check_receiver(opened, live, "verilator", True).problems:
                return "not counted" if "does not build" in problems[0] else "caught by cosim"
            # Verilator may keep the bits that a narrowed signal has lost. Icarus does not, but takes minutes.
            narrowed = mutant and mutant.kind == "narrowed width" and str(mutant) not in REASONS
            if narrowed and session.run(fail_fast=True):
                return "caught by cosim"
        elif session.run(fail_fast=True):
            return "caught by cosim"
        if mutant and re.fullmatch(f"{PROVEN}|bus_bridge", mutant.module):
            return (
                "caught by the proofs" if any(p.failed for p in prove(copy)) else "equivalent by the proofs"
            )
        return "survived"


def groups(folder: Path) -> dict[str, list[Mutant]]:
    """Export small designs, and return all their mutants. The control logic needs only banks around it."""
    model = fxdsp.Model.load(MODEL)
    design = fxdsp.quantize(model, 8)
    filters = [block for block in design.blocks if block.traits.delays_polarizations]
    narrow = {"input_bits": 8, "output": design.output.model_copy(update={"shift": 7})}
    blocks = [block.model_copy(update=narrow | {"step": step}) for step, block in enumerate(filters)]
    banks = FixedChain.model_validate(dict(design) | {"blocks": blocks})

    def of(name: str, chain: FixedChain, modules: str, **options: Any) -> list[Mutant]:
        return list(mutants(fxdsp.export(model, chain, folder / name, **options), modules))

    return {
        "arithmetic": of("arithmetic", design, rf"(?!({CONTROL}|{WIRING})\.).*", lanes=2),
        "control": of("control", banks, CONTROL)
        + of("options", banks, OPTIONS, lanes=3, flush=True, bus_clock_mhz=80),
        "wiring": of("wiring", design, WIRING),
    }


def receiver_groups(folder: Path) -> dict[str, list[Mutant]]:
    """The same for a receiver round the shortest chain. At one lane, a word takes two beats."""
    link = ["link.spans=0", "signal.modulation=16qam", "signal.rolloff=0.3", "simulation.blocks=16"]
    model = fxdsp.train(fxdsp.load_config(None, [*link, "model.lumped_taps=3"]))

    def of(name: str, modules: str, **options: Any) -> list[Mutant]:
        export = fxdsp.export(model, fxdsp.quantize(model, 8), folder / name, receiver=True, **options)
        return list(mutants(export, modules))

    others = "|".join(name for name in MODULES if not re.fullmatch(RECEIVER_CONTROL, name))
    return {
        "arithmetic": of("arithmetic", others, lanes=4, steer=True),
        "control": of("control", RECEIVER_CONTROL),
    }


def key(mutant: Mutant) -> str:
    """A result holds for as long as the mutated file stays the same."""
    text = (mutant.export / "rtl" / mutant.file).read_text()
    return hashlib.sha256(f"{text} {mutant.line} {mutant.new}".encode()).hexdigest()[:16]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300, help="mutants that count")
    parser.add_argument("--journal", type=Path, help="keeps results, so that an interrupted run can go on")
    parser.add_argument("--receiver", action="store_true", help="mutate the live receiver instead")
    options = parser.parse_args()
    os.environ["FXDSP_HANG_SECONDS"] = "20"
    known = json.loads(options.journal.read_text()) if options.journal and options.journal.exists() else {}
    tally: collections.Counter[tuple[str, str]] = collections.Counter()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["FXDSP_CACHE"] = f"{folder}/cache"  # the mutants' programs would crowd out all else
        programs: dict[Path, list[str]] = collections.defaultdict(list)
        found = (receiver_groups if options.receiver else groups)(Path(folder))
        queues = {name: shuffled(possible) for name, possible in found.items()}
        for group in itertools.islice(itertools.cycle(queues), options.count):
            for mutant in queues[group]:
                if key(mutant) not in known:
                    if (
                        not (program := programs[mutant.export])
                        and outcome(mutant.export, None, program) != "survived"
                    ):
                        sys.exit(f"The unchanged export {mutant.export.name} fails.")
                    known[key(mutant)] = outcome(mutant.export, mutant, program)
                    if options.journal:
                        options.journal.write_text(json.dumps(known))
                result = known[key(mutant)]
                if result == "survived" and str(mutant) in REASONS:
                    result = "equivalent for a listed reason"
                elif result in ("survived", "caught by the proofs"):
                    print(
                        f"{result}: {mutant.file}:{mutant.line + 1}\n  was {mutant.old.strip()}\n  {mutant}",
                        flush=True,
                    )
                if result != "not counted":
                    tally.update([(group, result), (mutant.kind, "drawn")])
                    break
    for (group, result), count in sorted(tally.items()):
        print(f"{group}: {count} {result}")
    return int(any(result == "survived" for _, result in tally))


if __name__ == "__main__":
    sys.exit(main())
