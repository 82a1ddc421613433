"""How many random changes to exported Verilog the chain's testbench catches.

Each mutant has one operator, constant or signedness changed. Comments, the defaults of parameters and the
sinks of unused bits are left alone, and mutants that do not compile are not counted.
"""

import argparse
import os
import random
import re
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import fxdsp
from fxdsp.hardware.templates import runner
from fxdsp.support.threads import parallel_map

LINK = "link.spans=2 signal.symbol_rate_gbaud=16 signal.launch_power_dbm=6"
MODEL = "model.steps_per_span=1 model.power_taps=3 model.lumped_taps=1 model.pmd_every=3 model.cd_taps=9"
SWAPS = {
    " + ": " - ",
    " - ": " + ",
    " * ": " + ",
    " && ": " || ",
    " || ": " && ",
    " == ": " != ",
    " << ": " >> ",
}
SWAPS |= {"$signed": "$unsigned", "1'b0": "1'b1", "1'b1": "1'b0", " | ": " & "}
SKIPPED = re.compile(r"^\s*(//|`|parameter |input |output |(reg|wire) [^=]*$|for )|unused")
Mutant = tuple[str, int, str]


def mutants(rtl: Path) -> Iterator[Mutant]:
    """Yield a file's name, a line's index and its new text. A line has at most one constant changed."""
    for path in sorted(rtl.glob("*.v")):
        lines = path.read_text().split("\n")
        for index, line in enumerate(lines):
            code = line.split("//")[0]
            if SKIPPED.search(code):
                continue
            for old, new in SWAPS.items():
                for found in re.finditer(re.escape(old), code):
                    yield path.name, index, code[: found.start()] + new + code[found.end() :]
            for found in list(re.finditer(r"(?<='sd)\d+|(?<=SHIFT\()\d+", code))[:1]:
                yield path.name, index, code[: found.start()] + str(int(found[0]) ^ 1) + code[found.end() :]


def outcome(export: Path, mutant: Mutant | None) -> str:
    with runner().scratch() as folder:
        copy = shutil.copytree(export, folder / "export", ignore=shutil.ignore_patterns("coefficients"))
        if mutant:
            lines = (copy / "rtl" / mutant[0]).read_text().split("\n")
            lines[mutant[1]] = mutant[2]
            (copy / "rtl" / mutant[0]).write_text("\n".join(lines))
        session = runner().Session(copy, "chain", "icarus", folder)
        if session.build(session.gather()):
            return "invalid"
        return "caught" if session.run(["link"]) or session.run(session.tests[1:]) else "survived"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=110)
    count = parser.parse_args().count
    os.environ["FXDSP_HANG_SECONDS"] = "20"
    model = fxdsp.train(fxdsp.load_config(None, f"{LINK} {MODEL}".split()))
    # The design has every kind of block and rounds to even, so that next to no Verilog is switched off.
    blocks = list(model.chain.blocks)
    blocks[1] = replace(blocks[1], values=blocks[1].taps.real.sum(keepdims=True) / 4, linear=True)
    model = replace(model, chain=replace(model.chain, blocks=tuple(blocks)))
    with tempfile.TemporaryDirectory() as folder:
        export = fxdsp.export(model, fxdsp.quantize(model, 8, rounding="half-even"), folder, lanes=2)
        assert outcome(export, None) == "survived", "the unchanged export must pass"
        possible = list(mutants(export / "rtl"))
        chosen = random.Random(0).sample(possible, min(count, len(possible)))
        outcomes = parallel_map(lambda mutant: outcome(export, mutant), chosen)
        for (name, index, text), result in zip(chosen, outcomes, strict=True):
            if result == "survived":
                original = (export / "rtl" / name).read_text().split("\n")[index]
                print(f"survived: {name}:{index + 1}\n  - {original.strip()}\n  + {text.strip()}")
    valid = len(outcomes) - outcomes.count("invalid")
    print(f"{outcomes.count('caught')} of {valid} caught, drawn from {len(possible)} possible")


if __name__ == "__main__":
    main()
