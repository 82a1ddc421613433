"""What `fxdsp import` takes and gives: time, memory for text, and eSNR on links that are stated wrongly."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from commands import fxdsp as run_command
from timing import timed

import fxdsp
from fxdsp.config.file import with_keys
from fxdsp.config.link import ps_per_nm
from fxdsp.link.recording import record
from fxdsp.recordings.variables import read_variables

SIGNAL = {"signal.modulation": "16qam", "signal.rolloff": 0.1}
SCOPE = {
    "transceiver.sample_rate_gsps": 80,
    "transceiver.adc_bits": 8,
    "transceiver.frequency_offset_mhz": 200,
}


def speed(folder: Path, _: int) -> None:
    """Import 2²¹ symbols of the paper's link, with a looped pattern and with one that long."""
    for pattern, loops, steps in ((2**15, 64, None), (2**21, 1, 1)):
        keys: dict[str, Any] = {"simulation.symbols": pattern, "simulation.steps_per_span": steps}
        # The long one is simulated coarsely, which is true only at a low power and without PMD.
        keys |= {"signal.launch_power_dbm": 0, "link.pmd_ps_per_sqrt_km": 0} if steps else {}
        keys |= {"transceiver.frequency_offset_mhz": 32_000 * 205 / 2**15}  # whole turns in one loop
        code = (
            "import numpy as np, fxdsp; from fxdsp.link.recording import record;"
            "from fxdsp.config.file import with_keys;"
            f"a = record(with_keys(fxdsp.Config(), {SIGNAL | SCOPE | keys}));"
            f"a |= {{k: np.tile(v, {loops}) for k, v in a.items() if 'CH' in k}};"
            f"np.savez('{pattern}.npz', **a)"
        )
        subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)  # this process must stay small
        run_command(folder, f"import {pattern}.npz --set signal.rolloff=0.1 -o capture.npz")
        assert np.load(folder / "capture.npz")["tx"].shape[-1] > 0.99 * 2**21


def text(folder: Path, _: int) -> None:
    """Read a million samples of four channels."""
    volts = np.random.default_rng(0).normal(0, 0.1, (1_000_000, 4))
    tables = {
        "times and volts": (np.column_stack([np.arange(len(volts)) / 80e9, volts]), "%.7e"),
        "short volts": (volts, "%.2f"),
        "8-bit counts": (250 * volts, "%d"),
        "bits": (volts > 0, "%d"),
        "channels as rows": (volts.T, "%.4f"),
    }
    for name, (table, spelling) in tables.items():
        np.savetxt(path := folder / "table.csv", table, spelling, ",")
        reading, megabytes = timed(lambda: read_variables(folder / "table.csv")), path.stat().st_size / 2**20
        print(f"{name:18}{megabytes:5.0f} MB on disk {reading}  {reading.megabytes / megabytes:.1f} times")


def real_link(seed: int) -> tuple[fxdsp.Config, fxdsp.Config]:
    """Return a data sheet of equal spans, and the link and receiver as they are."""
    rng = np.random.default_rng(seed)
    spans = int(rng.integers(5, 13))
    sheet = with_keys(fxdsp.Config(), SIGNAL | {"link.spans": spans})
    lengths = 1 + rng.uniform(-0.25, 0.25, spans)
    truth: dict[str, Any] = {
        "link.span_length_km": (100 * lengths / lengths.mean()).tolist(),
        "link.beta2_ps2_per_km": -21.67 * rng.uniform(0.9, 1.1),
        "link.power_offset_db": rng.uniform(-1.5, 1.5, spans).tolist(),
        "link.pdl_db": 0.3,
        "transceiver.rx_skew_ps": rng.uniform(-3, 3, 4).tolist(),
        "transceiver.rx_gain_db": rng.uniform(-1.5, 1.5, 4).tolist(),
        "transceiver.rx_quadrature_deg": rng.choice([-3.0, 3.0], 2).tolist(),
        "transceiver.tx_lowpass_ghz": 22.4,
        "transceiver.rx_lowpass_ghz": 22.4,
        "transceiver.linewidth_khz": 100,
    }
    block = {"simulation.blocks": 1, "simulation.symbols": 2**16}
    return sheet, with_keys(sheet, truth | block | {"simulation.seed": seed, "simulation.pmd_seed": seed})


def links(folder: Path, count: int, train: bool = True) -> None:
    """Train on an imported recording, and on the same signal given ready-aligned."""
    losses = []
    for seed in range(count):
        sheet, truth = real_link(seed)
        np.savez(folder / "scope.npz", **dict[str, Any](record(with_keys(truth, SCOPE))))
        start = time.process_time()
        capture, found = fxdsp.import_recording(folder / "scope.npz", sheet)
        dispersion = ps_per_nm(truth.link.total_beta2_ps2, truth.link.wavelength_nm)
        skews, gains, angles = (
            np.array(getattr(truth.transceiver, f"rx_{key}"))
            for key in ("skew_ps", "gain_db", "quadrature_deg")
        )
        four = [2, 3, 0, 1] if found.swapped else [0, 1, 2, 3]
        skew, gain = (
            abs(np.diff(np.array(values)[four] - true)[::2]).max()
            for values, true in ((found.skews_ps, skews), (found.levels_db, gains))
        )
        angle = abs(np.array(found.quadrature_deg)[:: -1 if found.swapped else 1] - angles).max()
        print(
            f"{truth.link.spans:2} spans, {time.process_time() - start:.1f} s, "
            f"linear {min(found.linear_esnr_db):4.1f} dB; "
            f"errors: dispersion {100 * (found.dispersion_ps_per_nm / dispersion - 1):+.2f} %, "
            f"I/Q skew {skew:.2f} ps, gain {gain:.3f} dB, quadrature {angle:.2f}°",
            flush=True,
        )
        if train:
            aligned = fxdsp.simulate(truth)
            shift = _shift(aligned.tx[0, 0], capture.tx[0, 0])  # so that both hold out the same symbols
            ready = fxdsp.Capture(np.roll(aligned.rx, -2 * shift, -1), np.roll(aligned.tx, -shift, -1))
            imported_db, ready_db = (fxdsp.train(sheet, data).esnr_db for data in (capture, ready))
            losses.append(ready_db - imported_db)
            print(f"          imported {imported_db:.2f} dB, ready-aligned {ready_db:.2f} dB", flush=True)
    if losses:
        print(f"The import loses {np.mean(losses):.2f} dB on average, and {max(losses):.2f} dB at worst.")


def _shift(pattern: np.ndarray, part: np.ndarray) -> int:
    return int(abs(np.fft.ifft(np.fft.fft(pattern) * np.fft.fft(part, len(pattern)).conj())).argmax())


def measures(folder: Path, count: int) -> None:
    """Compare what the import measures on those links with the truth."""
    links(folder, count, train=False)


def main() -> None:
    parts = {part.__name__: part for part in (speed, text, measures, links)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--links", type=int, default=10, help="how many random links")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        parts[arguments.part](Path(folder), arguments.links)


if __name__ == "__main__":
    main()
