"""Letting Verilator translate the modules that every lane repeats only once.

Verilator flattens a design, so its time and memory grow with the instances. Its own hierarchical mode falls
back to that for a module with parameters. So each variant of such a module becomes a library
(`--lib-create`), and in the design a stand-in with the module's own header picks the variant.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

# The last three are names in a receiver of version 3. No testbench reaches into any of them.
_NAMES = r"""multiplier|dot_product|fast_fir|rotation_lane|kerr_lane|cd_sums_\d+|kerr_table_\d+|noise_shaper
    |fft_product|stokes_lane|stokes_rotator
    |mac|adder_tree|long_adder_tree|complex_multiplier|sincos|error_detector|matched_sum|interpolator_table
    |frame_correlator
    |stepped_\w+|phasor|detector"""
_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)
_PARAMETER = re.compile(r"\bparameter\s+(?:\[[^]]*\]\s*)?(\w+)\s*=")
_VARIANT = re.compile(r"VARIANT (\w+)((?: \w+=\d+'s?h[0-9a-f]+)*);")


class Variant(NamedTuple):
    """A module with one set of parameters, each as a Verilog number."""

    module: str
    parameters: dict[str, str]
    library: str


@dataclass(frozen=True)
class LaneModule:
    source: str
    name: str
    header: str

    @property
    def parameters(self) -> list[str]:
        return _PARAMETER.findall(self.header)

    def reporter(self) -> str:
        """Return a stand-in whose every variant stops Verilator early, with a message that names it."""
        formats = "".join(f" {name}=%0d'%0sh%0h" for name in self.parameters)
        values = "".join(f', $bits({n}), {n} - {n} - 1 < 0 ? "s" : "", {n}' for n in self.parameters)
        return self._with_body(f'$error("VARIANT {self.name}{formats};"{values});')

    def chooser(self, variants: list[Variant]) -> str:
        """Return a stand-in that instantiates the library for its parameters."""
        branches = [
            f"if ({_matches(variant)}) begin : chosen {variant.library} variant (.*); end else"
            for variant in variants
            if variant.module == self.name
        ]
        return self._with_body("\n".join([*branches, '$error("No library has these parameters.");']))

    def _with_body(self, body: str) -> str:
        return f"`timescale 1ns / 1ps\n{self.header}\n{body}\nendmodule\n"


def _matches(variant: Variant) -> str:
    return " && ".join(f"{name} == {value}" for name, value in variant.parameters.items()) or "1"


def lane_modules(folder: Path, sources: list[str], prefix: str) -> list[LaneModule]:
    """Return those that are as fxdsp writes them: alone in their file, with their ports in the header."""
    found = []
    for source in sources:
        name = Path(source).stem
        if not re.fullmatch(rf"{prefix}_({_NAMES})", name, re.VERBOSE):
            continue
        text = _COMMENT.sub("", (folder / source).read_text(errors="replace"))
        header = re.search(rf"\bmodule {name}\b[^;]*\binput\b[^;]*;", text)
        is_probed = re.search(r"\breg\b[^;]*\baddresses;", text)  # an older table has all lanes
        if header and text.count("endmodule") == 1 and not is_probed:
            found.append(LaneModule(source, name, header[0]))
    return found


def has_other_modules(path: Path) -> bool:
    """Whether a file has a module that Verilator would not find by the file's name, such as a user's cell."""
    names = re.findall(r"\bmodule\s+(\w+)", _COMMENT.sub("", path.read_text(errors="replace")))
    return names != [path.stem]


def variants_in(log: str, stem: str) -> list[Variant]:
    """Read the reporters' messages. The libraries' names start with `stem`."""
    return [
        Variant(module, dict(pair.split("=") for pair in values.split()), f"{stem}_variant_{number}")
        for number, (module, values) in enumerate(sorted(set(_VARIANT.findall(log.replace("'\0", "'")))))
    ]
