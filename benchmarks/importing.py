"""What `fxdsp import` takes and gives: time, memory for text, its measurements, and each layout's eSNR."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from commands import fxdsp as run_command
from real_links import data_sheet, with_every_fault
from timing import timed

import fxdsp
from fxdsp.capture.constellation import qam
from fxdsp.config.file import with_keys
from fxdsp.config.link import ps_per_nm
from fxdsp.importer.variables import read_variables
from fxdsp.link.recording import RECORDING_FORMAT, record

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
        if steps:
            keys |= {"signal.launch_power_dbm": 0, "link.pmd_ps_per_sqrt_km": 0}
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
    path = folder / "table.csv"
    for name, (table, spelling) in tables.items():
        np.savetxt(path, table, spelling, ",")
        reading = timed(lambda: read_variables(path))
        megabytes = path.stat().st_size / 2**20
        print(f"{name:18}{megabytes:5.0f} MB on disk {reading}  {reading.megabytes / megabytes:.1f} times")


def measures(folder: Path, count: int) -> None:
    """Compare what the import measures with the truth, on real links whose dispersion is up to 10 % off."""
    rows = []
    for seed in range(count):
        sheet = data_sheet(seed)
        rng = np.random.default_rng(seed)
        truth = with_every_fault(sheet, rng)
        truth = truth.model_copy(
            update={"link": truth.link.scaled(rng.uniform(0.9, 1.1) / _ratio(truth, sheet))}
        )
        truth = with_keys(truth, SCOPE | {"transceiver.linewidth_khz": 100, "simulation.symbols": 2**16})
        RECORDING_FORMAT.write_npz(folder / "scope.npz", record(truth))
        _, found = fxdsp.import_recording(folder / "scope.npz", sheet)
        faults = truth.transceiver
        pair = slice(None, None, -1 if found.swapped else 1)
        skews = np.reshape(found.skews_ps, (2, 2))[pair] - np.reshape(faults.rx_skew_ps, (2, 2))
        gains = np.reshape(found.levels_db, (2, 2))[pair] - np.reshape(faults.rx_gain_db, (2, 2))
        dispersion = ps_per_nm(truth.link.total_beta2_ps2, truth.link.wavelength_nm)
        rows.append(
            {
                "linear eSNR, dB": min(found.linear_esnr_db),
                "dispersion error, %": 100 * abs(found.dispersion_ps_per_nm / dispersion - 1),
                "I/Q skew error, ps": abs(np.diff(skews)).max(),
                "I/Q gain error, dB": abs(np.diff(gains)).max(),
                "quadrature error, °": abs(
                    np.subtract(found.quadrature_deg[pair], faults.rx_quadrature_deg)
                ).max(),
            }
        )
    for name in rows[0]:
        values = [row[name] for row in rows]
        print(f"{name:22} mean {np.mean(values):6.3f}   least {min(values):6.3f}   most {max(values):6.3f}")


def _ratio(truth: fxdsp.Config, sheet: fxdsp.Config) -> float:
    return truth.link.total_beta2_ps2 / sheet.link.total_beta2_ps2


def layouts(folder: Path, _: int) -> None:
    """Train on one recording of two spans, stored and wired in several ways, and on it ready-aligned."""
    config = with_keys(fxdsp.Config(), SIGNAL | {"link.spans": 2, "link.noise_figure_db": 12})
    config = with_keys(config, {"simulation.blocks": 1, "simulation.symbols": 2**15})
    stored = record(with_keys(config, SCOPE))
    four = np.array([stored[f"CH{k}"] for k in (1, 2, 3, 4)])
    tx = stored["tx"]
    labels = abs(tx[..., None] - qam(16) / 10**0.5).argmin(-1)
    versions = {
        "clean": (four, tx),
        "cabled YQ, XI, −YI, XQ": (four[[3, 0, 2, 1]] * [[1], [1], [-1], [1]], tx),
        "all conjugated": (four * [[1], [-1], [1], [-1]], tx.conj()),
        "levels 3 dB apart": (four * [[1], [0.8], [0.7], [0.9]], tx),
        "serial bits": (four, (labels[..., None] >> np.arange(4) & 1).reshape(2, -1)),
        "indices from 1": (four, labels + 1),
    }
    for name, (rx, sent) in versions.items():
        np.savez(folder / "scope.npz", rx=rx, tx=sent, fs=stored["sample_rate_hz"])
        capture, _findings = fxdsp.import_recording(folder / "scope.npz", config)
        print(f"{name:24}{fxdsp.train(config, capture).esnr_db:.2f} dB", flush=True)
    aligned = fxdsp.simulate(config)
    shift = round(float(stored["delay_symbols"]))
    ready = fxdsp.Capture(np.roll(aligned.rx, 2 * shift, -1), np.roll(aligned.tx, shift, -1))
    print(f"{'ready-aligned':24}{fxdsp.train(config, ready).esnr_db:.2f} dB")


def main() -> None:
    parts = {part.__name__: part for part in (speed, text, measures, layouts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--links", type=int, default=10, help="how many random links")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        parts[arguments.part](Path(folder), arguments.links)


if __name__ == "__main__":
    main()
