"""Building a design for cocotb with Verilator.

Verilator breaks on paths with spaces, so a build sees everything through links in its own folder. Each model
gets a subfolder there. A design's model can serve again, as a library, inside a later one in that folder.
"""

import importlib
import shutil
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING or not __package__:
    import lane_modules
    import simulators
else:
    lane_modules = importlib.import_module(f"{__package__}.lane_modules")
    simulators = importlib.import_module(f"{__package__}.simulators")

_LARGEST_UNIT_BYTES = 12_000_000
"""The most C++ that one compiler process gets, which bounds its memory."""
_BYTES_WORTH_A_CORE = 2_000_000
_QUIET = ("-Wno-fatal", "-Wno-lint", "-Wno-style")
_PLAIN = "-O0"
_QUICK = "-Og"
"""It compiles nearly as fast as without optimization, and a model runs three times as fast."""
_FAST = "-O1"

# What the testbenches reach, as (access, module, variables).
_REACHED = (
    ("rw", "*_control", "beats"),
    ("rw", "*_saturation_counter", "count pending"),
    ("rw", "*_receiver", "front_beat back_beat"),
    ("rw", "*_signal_monitor", "counts"),
    ("rw", "*_acquisition", "timer losses"),
    ("rw", "*_frame_counter", "position"),
    ("rw", "*_dc_remover", "samples counted_mu_shift"),
    ("rw", "*_step_*", "*_held_addresses"),
    ("rd", "*_step_*", "enable *_entries"),
    ("rd", "*_sop_tracker", "variables"),
    ("rd", "*", "*_node *_tag"),
    # The places in earlier releases.
    ("rw", "*_kerr_table_*", "addresses"),
    ("rd", "*_steering", "variables"),
    ("rd", "*_kerr*", "entries"),
)
# Verilator writes a module's code once for all its instances only if that code looks at nothing outside.
# So these modules are not inlined, and their ports are kept from being optimized away.
_SHARED = "cd_sums_* *_filter rotation kerr noise_shaper sample_window skid_buffer saturation_counter"
_SHARED += " adder_tree partial_sums mac shift_register sincos detector whitening"
_SHARED += " matched_sum interpolator_table cordic"
_SHARED_PORTS = "enable rst in* out* coefs table_* i q re im shift clear saturated read reply"
_SHARED_PORTS += " a b terms phase cma carrier derotated phase_error fourth_power* equalizer_error errors"
_SHARED_PORTS += " taps angle"
# A receiver of version 3 has these names.
_SHARED += " stepped_* phasor"
_SHARED_PORTS += " step blind turned fourth error"


@dataclass(frozen=True)
class Options:
    waves: bool = False
    coverage: bool = False
    optimize: bool = False
    """It takes longer to build, and runs faster."""
    share_lanes: bool = False
    """Build what every lane repeats only once; see `lane_modules`."""
    keep_as_library: bool = False
    """Let a later design in the same folder use this one as it is built."""

    @property
    def fast_runtime(self) -> bool:
        """Every lane's library calls into Verilator's own, several times a clock."""
        return self.optimize or self.share_lanes

    @property
    def runtime(self) -> str:
        """Verilator's own library, compiled. It is the same for all designs, so a caller may provide it."""
        return f"runtime_{self.waves:d}{self.coverage:d}{self.fast_runtime:d}.o"


def build(folder: Path, sources: list[str], top: str, prefix: str, options: Options) -> None:
    """Compile `sources`, which lie in `folder`, to where cocotb's runner looks."""
    with ThreadPoolExecutor(simulators.cores()) as pool:
        _Build(folder, top, prefix, options, pool).program(sources)


def build_runtime(folder: Path) -> None:
    """Compile only Verilator's own library, for the default options. That needs no design."""
    with ThreadPoolExecutor(1) as pool:
        _Build(folder, "", "", Options(), pool).runtime().result()


class _Build:
    def __init__(
        self, folder: Path, top: str, prefix: str, options: Options, pool: ThreadPoolExecutor
    ) -> None:
        self._folder = folder
        self._top = top
        self._prefix = prefix
        self._options = options
        self._pool = pool
        self._verilator, self._environment = simulators.verilator(folder)
        # Verilator spends its time chasing pointers, which huge pages make faster on Linux.
        self._environment.setdefault("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1")
        self._root = self._run(
            [self._verilator, "--getenv", "VERILATOR_ROOT"], capture_output=True
        ).stdout.strip()
        self._compiling: list[Future[Any]] = []

    def program(self, sources: list[str]) -> None:
        from cocotb_tools import config

        if not (self._folder / self._options.runtime).exists():
            self.runtime()
        model = self._folder / f"V{self._top}"
        model.mkdir()
        inner = [Path(source).stem for source in sources if self._is_library(Path(source).stem)]
        sources = [self._wrapper(name) if (name := Path(s).stem) in inner else s for s in sources]
        if self._options.share_lanes:
            sources = self._with_shared_lanes(sources)

        (model / "design.vlt").write_text(_configuration(self._top, self._prefix))
        library = ["--lib-create", self._top] if self._options.keep_as_library else []
        self._verilate(self._top, self._top, ["--vpi", *library, f"{model.name}/design.vlt", *sources])
        self._compile_model(sorted(model.glob("*.cpp")), "model", _FAST if self._options.optimize else _QUICK)
        (model / "Vtop.h").write_text(f'#include "{model.name}.h"\nusing Vtop = {model.name};\n')
        shutil.copy(config.share_dir / "lib/verilator/verilator.cpp", model / "main.cc")
        self._compile([f"{model.name}/main.cc"], f"{model.name}/main.obj", _PLAIN)
        for job in self._compiling:
            job.result()

        objects = [path for name in (self._top, *inner) for path in (self._folder / f"V{name}").glob("*.o")]
        self._link([self._options.runtime, f"{model.name}/main.obj", *map(str, objects)], config.libs_dir)

    def _is_library(self, module: str) -> bool:
        return module != self._top and (self._folder / self._wrapper(module)).exists()

    @staticmethod
    def _wrapper(library: str) -> str:
        return f"V{library}/{library}.sv"

    def _with_shared_lanes(self, sources: list[str]) -> list[str]:
        """Start to build each variant of the lanes' modules, and return the sources that use them."""
        below_top = [source for source in sources if Path(source).stem != self._top]
        modules = lane_modules.lane_modules(self._folder, below_top, self._prefix)
        stand_ins = f"V{self._top}/stand_ins.sv"
        others = [source for source in sources if source not in {module.source for module in modules}]
        (self._folder / stand_ins).write_text("".join(module.reporter() for module in modules))
        survey = [self._verilator, "--lint-only", "--error-limit", "100000", "--top-module", self._top]
        report = self._run([*survey, *_QUIET, stand_ins, *others], capture_output=True, check=False)
        if report.returncode < 0:
            report.check_returncode()
        variants = lane_modules.variants_in(report.stderr, self._top)
        if not variants:
            return sources

        added = [source for source in others if lane_modules.has_other_modules(self._folder / source)]

        def verilate(variant: Any) -> list[Path]:
            values = [f"-G{name}={value}" for name, value in variant.parameters.items()]
            own = ["--lib-create", variant.library, *values, "-y", "rtl", *added, f"rtl/{variant.module}.v"]
            self._verilate(variant.module, variant.library, own)
            return sorted((self._folder / f"V{variant.library}").glob("*.cpp"))

        files = [file for files in self._pool.map(verilate, variants) for file in files]
        self._compile_model(files, "lanes", _FAST)
        (self._folder / stand_ins).write_text("".join(module.chooser(variants) for module in modules))
        return [stand_ins, *(self._wrapper(variant.library) for variant in variants), *others]

    def _verilate(self, module: str, name: str, arguments: list[str]) -> None:
        """Translate a module into the C++ class V`name`, in the subfolder of that name."""
        flags = ["--cc", "-Mdir", f"V{name}", "--prefix", f"V{name}", "--top-module", module, *_QUIET]
        # Registers start at random, so that a missing reset shows, as it does in Icarus.
        flags += ["--x-initial", "unique", "--output-split", "200000", "--output-split-cfuncs", "2000"]
        flags += ["-fno-dfg"]  # it takes long, and would look through the shared modules' ports
        if name == self._top:
            flags += ["--unroll-count", "1"]  # a loop is less code than its iterations
        if self._options.waves:
            flags += ["--trace", "--trace-depth", "2"]
        if self._options.coverage:
            flags += ["--coverage-line", "--coverage-toggle", "--coverage-max-width", "65536"]
        self._run([self._verilator, *flags, *arguments])

    def runtime(self) -> Future[Any]:
        """Start to compile Verilator's own library."""
        files = ["verilated.cpp", "verilated_dpi.cpp", "verilated_vpi.cpp", "verilated_threads.cpp"]
        if self._options.waves:
            files.append("verilated_vcd_c.cpp")
        if self._options.coverage:
            files.append("verilated_cov.cpp")
        return self._compile(files, self._options.runtime, _FAST if self._options.fast_runtime else _PLAIN)

    def _compile_model(self, files: list[Path], name: str, optimization: str) -> None:
        """Every unit costs the compiler a second for Verilator's headers, so there are few.

        What Verilator marks as slow runs only once. It is not optimized, if there is enough to set apart.
        """
        is_small = sum(file.stat().st_size for file in files) < _BYTES_WORTH_A_CORE
        once = [file for file in files if "__Slow" in file.name and not is_small]
        units = [(unit, optimization) for unit in _units([file for file in files if file not in once])]
        units += [(unit, _PLAIN) for unit in _units(once)]
        for number, (unit, level) in enumerate(units):
            self._compile([str(file) for file in unit], f"V{self._top}/{name}_{number}.o", level)

    def _compile(self, files: list[str], target: str, optimization: str) -> Future[Any]:
        """Start to compile these files as one."""
        options = self._options
        unit = Path(target).with_suffix(".unit.cc")
        (self._folder / unit).write_text(
            "".join(f'#undef VL_PCH_INCLUDED\n#include "{file}"\n' for file in files)
        )
        flags = [
            f"-I{self._root}/include",
            f"-I{self._root}/include/vltstd",
            "-I.",
            "-std=gnu++17",
            "-w",
            "-pipe",
        ]
        flags += [f"-DVM_COVERAGE={options.coverage:d}", f"-DVM_TRACE={options.waves:d}", "-DVM_TRACE_FST=0"]
        flags += ["-DVL_VALUE_STRING_MAX_WORDS=4096"]  # the testbench reads beats of many lanes
        command = ["g++", *flags, optimization, "-c", str(unit), "-o", target]
        self._compiling.append(self._pool.submit(self._run, command))
        return self._compiling[-1]

    def _link(self, objects: list[str], cocotb_libraries: Path) -> None:
        if not (self._folder / "libs").exists():
            (self._folder / "libs").symlink_to(cocotb_libraries)
        weak = "-Wl,-U,__Z15vl_time_stamp64v,-U,__Z13sc_time_stampv,-U,_vlog_startup_routines"
        linking = ["-pthread", "-Llibs", "-Wl,-rpath,libs", "-lcocotbvpi_verilator"]
        self._run(
            ["g++", *objects, *linking, weak if sys.platform == "darwin" else "-latomic", "-o", self._top]
        )

    def _run(
        self, command: list[str], check: bool = True, **options: Any
    ) -> "subprocess.CompletedProcess[str]":
        return subprocess.run(
            command, cwd=self._folder, env=self._environment, check=check, text=True, **options
        )


def _configuration(top: str, prefix: str) -> str:
    shared = _SHARED.split()
    reached = [*_REACHED, *(("rd", f"{prefix}_{module}", _SHARED_PORTS) for module in shared)]
    lines = ["`verilator_config", f'public_flat_rw -module "{top}" -port "*"']
    lines += [f'no_inline -module "{prefix}_{module}"' for module in shared]
    lines += [
        f'public_flat_{access} -module "{module}" -var "{name}"'
        for access, module, names in reached
        for name in names.split()
    ]
    return "\n".join(lines) + "\n"


def _units(files: list[Path]) -> list[list[Path]]:
    """Share the files out evenly: one unit if they are small, else one a core, or more to save memory."""
    total = sum(file.stat().st_size for file in files)
    for_speed = min(simulators.cores(), 1 + total // _BYTES_WORTH_A_CORE)
    for_memory = 1 + total // _LARGEST_UNIT_BYTES
    units: list[list[Path]] = [[] for _ in range(max(for_speed, for_memory))]
    for file in sorted(files, key=lambda file: -file.stat().st_size):
        min(units, key=lambda unit: sum(member.stat().st_size for member in unit)).append(file)
    return [unit for unit in units if unit]
