"""Time and peak memory of whole commands, each in a new process with an empty cache."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
EARLIER_RELEASE = "03687bd"
TWO_STEPS = (
    "link.spans=1 signal.symbol_rate_gbaud=10 signal.rolloff=0.2 signal.launch_power_dbm=10 "
    "link.noise_figure_db=20 model.steps_per_span=1 simulation.blocks=80"
)


def fxdsp(folder: Path, line: str, status: int = 0, source: Path = ROOT) -> str:
    """Return what the command printed. The memory is that of the largest process, a compiler included."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", "fxdsp", *line.split()]
        start = time.perf_counter()
        environment = os.environ | {"FXDSP_CACHE": cache, "PYTHONPATH": str(source)}
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        _, code, usage = os.wait4(process.pid, 0)
        print(f"{time.perf_counter() - start:7.2f} s {usage.ru_maxrss / 1024:6.0f} MB  fxdsp {line}")
        log.seek(0)
        text = log.read()
        assert os.waitstatus_to_exitcode(code) == status, text
        notes = [
            row for row in text.splitlines() if row.endswith(" s") or row.startswith(("Trained", "Co-sim"))
        ]
        print("".join(f"{'':21}{row}\n" for row in notes), end="", flush=True)
        return text


def loop(folder: Path) -> None:
    fxdsp(folder, "--help")
    fxdsp(folder, "train --set link.spanz=1", status=2)
    fxdsp(folder, "run")


def release(folder: Path) -> None:
    """`run` against an earlier release's, in turns. The first round only compiles the kernels."""
    earlier = folder / EARLIER_RELEASE
    earlier.mkdir()
    archive = subprocess.run(["git", "archive", EARLIER_RELEASE], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x"], cwd=earlier, input=archive.stdout, check=True)
    seconds: dict[Path, list[float]] = {earlier: [], ROOT: []}
    for _ in range(4):
        for number, (source, times) in enumerate(seconds.items()):
            start = time.perf_counter()
            fxdsp(folder, f"run --run runs/{number}", source=source)
            times.append(time.perf_counter() - start)
    print(f"{sum(seconds[ROOT][1:]) / sum(seconds[earlier][1:]):.2f} of the time of {EARLIER_RELEASE}")


def wide(folder: Path) -> None:
    def check(settings: str, options: str) -> None:
        fxdsp(folder, "train " + " ".join(f"--set {setting}" for setting in settings.split()))
        fxdsp(folder, f"export {options}")
        fxdsp(folder, "cosim")

    check("signal.modulation=16qam signal.rolloff=0.1", "--receiver --lanes 4")
    check(TWO_STEPS, "--lanes 160 --free-running")
    check(f"{TWO_STEPS} model.lumped_taps=63", "--lanes 160 --free-running")
    check(f"{TWO_STEPS} signal.modulation=16qam", "--receiver --lanes 128")


def symbols(folder: Path) -> None:
    for blocks in (256, 2560):
        fxdsp(folder, f"train --set simulation.blocks={blocks}")
    for samples in (2_000_000, 20_000_000):
        code = (
            "import numpy as np; rx = np.load('runs/default/model.npz')['held_out.rx'];"
            "rx = rx.swapaxes(0, 1).reshape(2, -1);"
            f"np.savez('{samples}.npz', rx=np.tile(rx, {samples} // rx.shape[1] + 1)[:, :{samples}])"
        )
        subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)  # this process must stay small
        if samples == 2_000_000:
            fxdsp(folder, "export")
        fxdsp(folder, f"apply {samples}.npz --engine fixed -o out.npz")
    with np.load(folder / "out.npz") as archive:
        assert archive["out"].shape == (2, 20_000_000)


def spans(folder: Path) -> None:
    fxdsp(folder, "train --set link.spans=100 --set signal.launch_power_dbm=2")
    fxdsp(folder, "export --bits 12")
    print(fxdsp(folder, "compare --held-out"))


def main() -> None:
    parts = {"loop": loop, "release": release, "wide": wide, "symbols": symbols, "spans": spans}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    with tempfile.TemporaryDirectory() as folder:
        parts[parser.parse_args().part](Path(folder))


if __name__ == "__main__":
    main()
