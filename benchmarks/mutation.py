"""How many single changes to exported Verilog `cosim` catches, and why the others change nothing.

A mutant has an operator, a constant or a signedness changed, a condition, a statement or a reset dropped, a
signal narrowed, or two ports swapped. Equally many are drawn from each group. By default those are the
chain's arithmetic, its control logic and the wiring of single steps. With --variants they are four parts of
the live receiver, and the chain with Booth multipliers, the deep pipeline, the flush and the clock crossing.
With --fft they are the FFT, the overlap-save buffers round it, and the Stokes Kerr step.
Those that do not compile, or that lie in Verilog which the design switches off, are not counted.

A mutant that passes `cosim` must be shown to be equivalent: by the formal proofs, if it is in a module that
they cover, or else by a reason in equivalent_mutants.toml. The exit status is 1 if one is left over.
"""

import argparse
import collections
import filecmp
import functools
import hashlib
import itertools
import json
import os
import random
import re
import shutil
import sys
import tempfile
import threading
import tomllib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from fft_silicon import one_block

import fxdsp
from fxdsp.chain.chain import Block, Chain
from fxdsp.chain.kinds import Kind
from fxdsp.config.design_options import Rounding
from fxdsp.config.file import override
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.fft_formats import FftPlan
from fxdsp.fixed.quantize import Quantizer
from fxdsp.fixed.widths import Widths
from fxdsp.hardware.export.folder import RECEIVER, ExportFolder
from fxdsp.hardware.live.modules import HOST_MODULES, MODULES
from fxdsp.hardware.rtl.templates import runner
from fxdsp.hardware.verify.formal import prove
from fxdsp.hardware.verify.receiver import check_receiver
from fxdsp.hardware.verify.simulation import Ways

HERE = Path(__file__).parent
MODEL = HERE.parent / "tests/stored/v1/model.npz"
REASONS = tomllib.loads((HERE / "equivalent_mutants.toml").read_text())
CONTROL = "control|coefficient_bank|saturation_counter|bus_hub|skid_buffer"
PROVEN = "control|coefficient_bank|saturation_counter|bus_bridge|receiver_registers|sequencer|snapshot_buffer"
WIRING = r"step_\d+|top"
ARITHMETIC = rf"(?!({CONTROL}|{WIRING})\.).*"
RECEIVER_CONTROL = ("acquisition", "agc", "signal_monitor")
FRAME = r"frame_(?!flush)\w+|pilot_\w+|coarse_cfo|cordic|maximum"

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
    "dropped statement": [(r"(?:(?<=^)|(?<=\) ))\s*[\w\[\]]+ +<= [^;]+;$", lambda m: " ;")],
    "dropped reset": [(r"(?<=[{ ])\w+, (?=[\w, ]+\} <= 0;)", lambda m: "")],
    "narrowed width": [(r"^(\s*(?:reg|wire) +(?:signed )?\[)([^:]+):0\]", lambda m: f"{m[1]}{m[2]}-1:0]")],
    "swapped ports": [
        (r"\.(?!clk)(\w+)\(([\w\[\]]+)\), \.(\w+)\(([\w\[\]]+)\)", lambda m: m.expand(r".\1(\4), .\3(\2)"))
    ],
}
SKIPPED = re.compile(r"^\s*(`|\(\*|parameter |input |output |for )|unused")


class Change(NamedTuple):
    """New text for the part of a line from `start` to `end`."""

    kind: str
    start: int
    end: int
    text: str


@dataclass(frozen=True)
class Mutant:
    export: Path
    file: str
    line: int
    kind: str
    old: str
    new: str
    twin: Path | None = None
    """An export with other parameters, on which it is tried too if it passes on the first."""

    @property
    def module(self) -> str:
        return self.file.removeprefix("fxdsp_").removesuffix(".v")

    def __str__(self) -> str:
        """Its key among the reasons. What is left of a dropped statement would not tell which it was."""
        line = f"without {self.old}" if self.kind == "dropped statement" else self.new
        return f"{self.module}: {' '.join(line.split())}"


def mutants(export: Path, modules: str) -> Iterator[Mutant]:
    for path in sorted((export / "rtl").glob("*.v")):
        if not re.fullmatch(rf"fxdsp_({modules})\.v", path.name):
            continue
        for index, line in enumerate(path.read_text().split("\n")):
            code = line.split("//")[0].rstrip()
            if SKIPPED.search(code):
                continue
            for change in changes(code):
                changed = code[: change.start] + change.text + code[change.end :]
                if changed != code:
                    yield Mutant(export, path.name, index, change.kind, code, changed)


def changes(code: str) -> Iterator[Change]:
    """Yield each possible change to a line."""
    for old, new in SWAPS.items():
        for found in re.finditer(re.escape(old), code):
            yield Change("operator", *found.span(), new)
    for kind, patterns in PATTERNS.items():
        for pattern, replacement in patterns:
            for found in re.finditer(pattern, code):
                yield Change(kind, *found.span(), replacement(found))


def shuffled(possible: list[Mutant], seed: int) -> Iterator[Mutant]:
    """Yield mutants in a seeded order that goes round the modules, so that long ones do not crowd out."""
    by_module = collections.defaultdict(list)
    for mutant in sorted(
        possible, key=lambda mutant: random.Random(f"{seed} {mutant.line} {mutant}").random()
    ):
        family = mutant.module if "step" in mutant.module else re.sub(r"_\d\w*$", "", mutant.module)
        by_module[family].append(mutant)
    return filter(None, itertools.chain.from_iterable(itertools.zip_longest(*by_module.values())))


def compiled(session: Any) -> list[str]:
    """Return Icarus's program without its labels, which are addresses and differ from run to run."""
    return re.sub(r"0x[0-9a-f]+", "", (session.folder / "sim.vvp").read_text()).splitlines()


@contextmanager
def icarus_build(export: Path, mutant: Mutant | None = None) -> Iterator[Any]:
    """Yield a session on a copy of the export with this mutant in it, or None if that does not compile."""
    with runner().scratch() as folder:
        copy = shutil.copytree(export, folder / "export", ignore=shutil.ignore_patterns("coefficients"))
        if mutant:
            lines = (copy / "rtl" / mutant.file).read_text().split("\n")
            lines[mutant.line] = mutant.new
            (copy / "rtl" / mutant.file).write_text("\n".join(lines))
        bench = "receiver" if (copy / RECEIVER).exists() else "chain"
        session = runner().Session(copy, bench, "icarus", folder)
        problems = session.build(session.gather())
        yield None if problems else session


@functools.cache
def unchanged_program(export: Path) -> list[str]:
    """Return what Icarus makes of the export itself. Exit unless that passes."""
    with icarus_build(export) as session:
        if not session or simulated(session, None) != "survived":
            sys.exit(f"The unchanged export {export.name} fails.")
        return compiled(session)


def outcome(mutant: Mutant) -> str:
    result = outcome_on_one_export(mutant)
    if result == "survived" and mutant.twin:
        second = outcome_on_one_export(replace(mutant, export=mutant.twin))
        return second if second == "caught by cosim" else result
    return result


def outcome_on_one_export(mutant: Mutant) -> str:
    original = unchanged_program(mutant.export)
    with icarus_build(mutant.export, mutant) as session:
        if not session or (compiled(session) == original and mutant.kind != "swapped ports"):
            return "not counted"
        result = simulated(session, mutant)
        if result == "survived" and re.fullmatch(PROVEN, mutant.module):
            refuted = any(proof.failed for proof in prove(session.export))
            return "caught by the proofs" if refuted else "equivalent by the proofs"
        return result


def simulated(session: Any, mutant: Mutant | None) -> str:
    """Return the outcome of the co-simulation alone."""
    opened = ExportFolder.open(session.export)
    if opened.receiver:
        if problems := check_receiver(opened, Ways(simulator="verilator", fail_fast=True)).problems:
            return "not counted" if "does not build" in problems[0] else "caught by cosim"
        # Verilator may keep the bits that a narrowed signal has lost. Icarus does not, but takes minutes.
        narrowed = mutant and mutant.kind == "narrowed width" and str(mutant) not in REASONS
        if not narrowed:
            return "survived"
    return "caught by cosim" if session.run(fail_fast=True) else "survived"


def chain_groups(folder: Path, variants: bool) -> dict[str, list[Mutant]]:
    """Export small designs, and return all their mutants. The control logic needs only banks around it."""
    model = fxdsp.Model.load(MODEL)
    design = fxdsp.quantize(model, 8)
    filters = [block for block in design.blocks if block.traits.delays_polarizations]
    narrow = {"input_bits": 8, "output": design.output.model_copy(update={"shift": 7})}
    blocks = [block.model_copy(update=narrow | {"step": step}) for step, block in enumerate(filters)]
    banks = FixedChain.model_validate(dict(design) | {"blocks": blocks})

    def of(name: str, chain: FixedChain, modules: str, **options: Any) -> list[Mutant]:
        return list(mutants(fxdsp.export(model, chain, folder / name, **options), modules))

    if variants:
        return {
            "Booth": of("booth", design, "multiplier|sample_window|dot_product", free_running=True),
            "deep": of("deep", design, ARITHMETIC, pipeline="deep"),
            "flush": of("flush", banks, "frame_flush", lanes=3, flush=True),
            "crossing": of("crossing", banks, "bus_crossing", bus_clock_mhz=80),
        }
    return {
        "arithmetic": of("arithmetic", design, ARITHMETIC, lanes=2),
        "control": of("control", banks, CONTROL),
        "wiring": of("wiring", design, WIRING),
    }


def fft_groups(folder: Path) -> dict[str, list[Mutant]]:
    """The same for one long step. The first export has every kind of stage, and its twin has two engines."""
    model = fxdsp.Model.load(MODEL)

    def exported(plan: FftPlan, lanes: int, decimation: int) -> Path:
        stokes = Block(
            0, Kind.STOKES_KERR, np.array([-0.06, -0.03, -0.01, -0.02, -0.01, 0]), decimation=decimation
        )
        chain = Chain((one_block(plan), stokes), model.chain.input_scale)
        quantizer = replace(Quantizer.of(model), chain=chain, ffts={0: plan})
        design = quantizer.design(Widths.uniform(chain, 8, 8, 0), Rounding.HALF_UP, feedback=False)
        return fxdsp.export(model, design, folder / f"fft_{plan.size}", lanes=lanes)

    first = exported(FftPlan(128, 96), lanes=5, decimation=4)
    twin = exported(FftPlan(16, 10), lanes=11, decimation=8)

    def of(modules: str) -> list[Mutant]:
        def is_shared(file: str) -> bool:
            return (twin / "rtl" / file).exists() and filecmp.cmp(
                first / "rtl" / file, twin / "rtl" / file, False
            )

        return [replace(m, twin=twin if is_shared(m.file) else None) for m in mutants(first, modules)]

    return {
        "FFT": of(r"fft_\w+|complex_product|ram_delay"),
        "overlap-save": of(r"cd_filter_\d+|overlap_save|sample_buffer"),
        "Stokes Kerr step": of(r"stokes_\w+|group_place"),
    }


def receiver_groups(folder: Path) -> dict[str, list[Mutant]]:
    """The same for a receiver round the shortest chain."""
    link = ["link.spans=0", "signal.modulation=16qam", "signal.rolloff=0.3", "simulation.blocks=16"]
    model = fxdsp.train(fxdsp.load_config(None, [*link, "model.lumped_taps=3"]))
    design = fxdsp.quantize(model, 8)
    plain = fxdsp.export(model, design, folder / "plain", receiver=True)
    steered = fxdsp.export(model, design, folder / "steered", receiver=True, lanes=4, steer=True)
    with_frame = fxdsp.train(override(model.config, ["frame.pilot_every=9"]))
    framed = fxdsp.export(
        with_frame, fxdsp.quantize(with_frame, 8), folder / "framed", receiver=True, lanes=3
    )
    data_path = [name for name in MODULES if name not in (*RECEIVER_CONTROL, *HOST_MODULES, "receiver")]
    return {
        "receiver's data path": list(mutants(steered, "|".join(data_path))),
        "receiver's frame": list(mutants(framed, FRAME)),
        "receiver's control": list(mutants(plain, "|".join(RECEIVER_CONTROL))),
        "receiver's host side": list(mutants(plain, "|".join(HOST_MODULES))),
        "receiver's wiring": list(mutants(plain, "receiver")),
    }


def key(mutant: Mutant) -> str:
    """A result holds for as long as the mutated file stays the same."""
    text = (mutant.export / "rtl" / mutant.file).read_text()
    return hashlib.sha256(f"{mutant.export.name} {text} {mutant.line} {mutant.new}".encode()).hexdigest()[:16]


class Journal:
    """The outcomes so far. With a `path` they are kept there, so that an interrupted run can go on."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.known: dict[str, str] = json.loads(path.read_text()) if path and path.exists() else {}
        self._writing = threading.Lock()

    def outcome(self, mutant: Mutant) -> str:
        if key(mutant) not in self.known:
            result = outcome(mutant)
            with self._writing:
                self.known[key(mutant)] = result
                if self.path:
                    self.path.write_text(json.dumps(self.known))
        return self.known[key(mutant)]


def reported(mutant: Mutant, result: str) -> str:
    """Return the result for the tally, and print the mutant if it passed `cosim` for no known reason."""
    if result == "survived" and str(mutant) in REASONS:
        return "equivalent for a listed reason"
    if result == "survived" and str(mutant) in REASONS["known_gaps"]:
        return "missed in a known gap"
    if result in ("survived", "caught by the proofs"):
        place = f"{mutant.export.name}/{mutant.file}:{mutant.line + 1}"
        print(f"{result}: {place}\n  was {mutant.old.strip()}\n  {mutant}", flush=True)
    return result


def tally(queue: Iterator[Mutant], count: int, journal: Journal) -> collections.Counter[str]:
    results = (reported(mutant, journal.outcome(mutant)) for mutant in queue)
    return collections.Counter(
        itertools.islice((result for result in results if result != "not counted"), count)
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300, help="mutants that count, in all groups")
    parser.add_argument(
        "--seed", type=int, default=0, help="a new one draws mutants that no test was written for"
    )
    parser.add_argument("--journal", type=Path, help="keeps results, so that an interrupted run can go on")
    parser.add_argument(
        "--variants", action="store_true", help="mutate the live receiver and the options instead"
    )
    parser.add_argument(
        "--fft", action="store_true", help="mutate an overlap-save filter and a long step instead"
    )
    parser.add_argument("--only", default="", help="try only the groups with this in their name")
    options = parser.parse_args()
    os.environ["FXDSP_HANG_SECONDS"] = "20"
    journal = Journal(options.journal)
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(runner().simulators.cores()) as pool:
        os.environ["FXDSP_CACHE"] = f"{folder}/cache"  # the mutants' programs would crowd out all else
        groups = receiver_groups(Path(folder)) if options.variants else {}
        groups |= fft_groups(Path(folder)) if options.fft else chain_groups(Path(folder), options.variants)
        each = options.count // len(groups)
        groups = {name: found for name, found in groups.items() if options.only in name}
        tallies = list(
            pool.map(lambda found: tally(shuffled(found, options.seed), each, journal), groups.values())
        )
    for group, results in zip(groups, tallies, strict=True):
        print(f"{group}: {', '.join(f'{count} {result}' for result, count in results.most_common())}")
    return int(any(results["survived"] for results in tallies))


if __name__ == "__main__":
    sys.exit(main())
