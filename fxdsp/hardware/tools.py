"""Running Yosys and nextpnr: from PATH, or else from their YoWASP wheels."""

import importlib.util
import shutil
import subprocess
import sys
from pathlib import Path

from fxdsp.hardware.folder import ExportFolder
from fxdsp.support.errors import CheckFailed, FxdspError


def command(tool: str) -> list[str]:
    """Return how to start "yosys" or "nextpnr-ecp5"."""
    if found := shutil.which(tool):
        return [found]
    name = tool.replace("-", "_")
    if importlib.util.find_spec(f"yowasp_{name}"):
        return [
            sys.executable,
            "-c",
            f"import sys, yowasp_{name} as tool; sys.exit(tool.run_{name}(sys.argv[1:]))",
        ]
    raise FxdspError(
        f'{tool} was not found. Put it on PATH, or in the fxdsp checkout run: pip install ".[synth]"'
    )


def run_tool(tool: str, arguments: list[str], folder: Path) -> str:
    """Run in `folder`, and return the log. The wheels see only paths that are relative to it."""
    result = subprocess.run([*command(tool), *arguments], cwd=folder, capture_output=True, text=True)
    if result.returncode:
        raise CheckFailed(f"{tool} failed:\n" + "\n".join((result.stdout + result.stderr).splitlines()[-6:]))
    return result.stdout + result.stderr


def yosys(export: ExportFolder, script: str, folder: Path) -> str:
    """Run a script on the export's Verilog as it lies on disk."""
    sources = sorted((export.path / "rtl").glob("*.v"))
    (folder / "design.v").write_bytes(b"".join(path.read_bytes() for path in sources))
    return run_tool("yosys", ["-p", f"read_verilog -defer design.v; {script}"], folder)
