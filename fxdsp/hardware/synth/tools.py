"""Running Yosys, nextpnr and OpenSTA: from PATH, or else from their YoWASP wheels."""

import functools
import importlib.util
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.rtl.templates import runner
from fxdsp.support.errors import CheckFailed, FxdspError

_OLD_YOSYS = (0, 40)
"""A Yosys on PATH before this gives way to the wheel. Debian's 0.23 is very slow on older exports."""
_VERSION_FLAGS = {"yosys": "-V", "nextpnr-ecp5": "--version", "sta": "-version"}


def command(tool: str) -> list[str]:
    """Return how to start "yosys", "nextpnr-ecp5" or "sta"."""
    found = shutil.which(tool)
    name = tool.replace("-", "_")
    if importlib.util.find_spec(f"yowasp_{name}") and (not found or (tool == "yosys" and _is_old(found))):
        return [
            sys.executable,
            "-c",
            f"import sys, yowasp_{name} as tool; sys.exit(tool.run_{name}(sys.argv[1:]))",
        ]
    if found:
        return [found]
    raise FxdspError(
        f'{tool} was not found. Put it on PATH, or in the fxdsp checkout run: pip install ".[synth]"'
    )


@functools.cache
def _is_old(yosys: str) -> bool:
    version = re.search(r"(\d+)\.(\d+)", subprocess.run([yosys, "-V"], capture_output=True, text=True).stdout)
    return version is not None and (int(version[1]), int(version[2])) < _OLD_YOSYS


def run_tool(tool: str, arguments: list[str], folder: Path) -> str:
    """Run in `folder`, and return the log. The wheels see only paths that are relative to it."""
    result = subprocess.run(
        [*command(tool), *arguments],
        cwd=folder,
        env=_environment(folder),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if result.returncode < 0:
        raise CheckFailed(runner().simulators.killed(tool, -result.returncode))
    if result.returncode:
        raise CheckFailed(f"{tool} failed:\n" + "\n".join((result.stdout + result.stderr).splitlines()[-6:]))
    return result.stdout + result.stderr


def version(tool: str) -> str:
    """Return what a tool says it is, without the compiler that built it.

    That is its line with a version number: on its first call, a wheel also says that it compiles itself.
    """
    with runner().scratch() as folder:
        lines = run_tool(tool, [_VERSION_FLAGS[tool]], folder).splitlines()
    numbered = next((line for line in lines if re.search(r"\d\.\d", line)), "unknown")
    return re.sub(r",.*\)", ")", numbered.strip())


def _environment(folder: Path) -> dict[str, str]:
    """The wheels need a cache folder. Where the home is not writable, they get one for this run alone."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    writable = os.access(next(path for path in (cache, *cache.parents) if path.exists()), os.W_OK)
    return ({} if writable else {"YOWASP_CACHE_DIR": str(folder / "cache")}) | dict(os.environ)


def yosys(export: ExportFolder, script: str, folder: Path) -> str:
    """Run a script on the export's Verilog as it lies on disk."""
    sources = sorted((export.path / "rtl").glob("*.v"))
    (folder / "design.v").write_bytes(b"".join(path.read_bytes() for path in sources))
    (folder / "script.ys").write_text(f"read_verilog -defer design.v\n{script}\n")
    return run_tool("yosys", ["-s", "script.ys"], folder)


def selected(export: ExportFolder, module: str, without: Sequence[str] = ()) -> str:
    """Return the commands that make a module the top, with ports in place of all instances of `without`."""
    prefix = export.layout.prefix
    patterns = [f"*{prefix}_{name}" for name in without]
    commands = [f"hierarchy -top {prefix}_{module}", *(f"blackbox {pattern}" for pattern in patterns)]
    if patterns:
        commands += ["proc", "flatten", *(f"expose -evert t:{pattern}" for pattern in patterns)]
    return "\n".join(commands)
