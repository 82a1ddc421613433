"""Paths, strategies and small helpers that several test files use."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyslang
import pytest
from hypothesis import strategies as st
from typer.testing import CliRunner

import fxdsp
from fxdsp.capture.meter import energy
from fxdsp.chain.chain import Block, Chain
from fxdsp.chain.kinds import Kind
from fxdsp.cli.main import app
from fxdsp.hardware.rtl.templates import runner

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
SHARED = ROOT.parent / "shared" / "data"
SEED = int(os.environ.get("TEST_SEED", "0"))
"""Picks other symbols, noise, fibres and starts for every configuration here. No limit may depend on it."""
_SEED_KEYS = ("simulation.seed", "simulation.pmd_seed", "training.seed")
SEEDED = [f"{key}={100 * SEED}" for key in _SEED_KEYS] if SEED else []
TINY = [
    *SEEDED,
    "link.spans=1",
    "signal.symbol_rate_gbaud=10",
    "signal.rolloff=0.2",
    "signal.launch_power_dbm=10",
    "link.noise_figure_db=20",
    "model.steps_per_span=1",
    "simulation.blocks=80",
    "training.iterations=8",
]
"""A link of two steps, for tests that simulate much Verilog or train often."""
SHEET = [
    *["link.spans=3", "link.span_length_km=80", "link.noise_figure_db=12", "signal.symbol_rate_gbaud=24"],
    *["signal.rolloff=0.1", "signal.modulation=16qam", "signal.launch_power_dbm=7", "model.steps_per_span=3"],
    *["simulation.blocks=64", "training.iterations=12"],
]
AS_BUILT = [
    *[
        "link.span_length_km=[66, 97, 84]",
        "link.beta2_ps2_per_km=-22.2",
        "link.power_offset_db=[1, -1.4, 0.5]",
    ],
    *["link.pdl_db=0.4", "transceiver.tx_lowpass_ghz=17", "transceiver.rx_lowpass_ghz=17"],
    *["transceiver.rx_skew_ps=[2, -2, 3, 0]", "transceiver.rx_gain_db=[1, -0.5, 0, -1.2]"],
    "transceiver.rx_quadrature_deg=[3, -3]",
]
"""A short link as its data sheet has it, and what differs in truth."""
WDM = [
    *["link.spans=3", "link.span_length_km=80", "link.pmd_ps_per_sqrt_km=0", "link.amplifier=before"],
    *["signal.rolloff=0.05", "signal.modulation=16qam", "signal.launch_power_dbm=0"],
    *["transceiver.wdm_channels=3", "transceiver.wdm_spacing_ghz=35", "model.samples_per_symbol=1.125"],
    *["simulation.blocks=48", "simulation.steps_per_span=50", "simulation.samples_per_symbol=6"],
    "training.iterations=8",
]
"""A short link of three channels, near its best power."""
FRAMED = [
    *["link.spans=2", "link.span_length_km=20", "link.pmd_ps_per_sqrt_km=0.1", "model.steps_per_span=1"],
    *["signal.symbol_rate_gbaud=60", "signal.rolloff=0.1", "signal.modulation=16qam", "frame.pilot_every=32"],
    *[
        "signal.launch_power_dbm=-16",
        "link.noise_figure_db=13.5",
        "simulation.blocks=32",
        "training.iterations=8",
    ],
]
"""A short link at a high symbol rate and 15 dB."""
SEEDS = st.integers(0, 2**32 - 1)


def config(*settings):
    return fxdsp.load_config(None, [*SEEDED, *settings])


def error_db(values, reference):
    return 10 * np.log10(max(energy(values - reference) / energy(reference), 1e-40))


def noise(seed, *shape):
    rng = np.random.default_rng(seed + 2**32 * SEED)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def needs(simulator):
    if simulator not in runner().simulators.available():
        pytest.skip(f"{simulator} is not installed")


def lint(path, *more_options):
    with runner().scratch() as scratch:
        command, environment = runner().simulators.verilator(scratch)
        options = ["--lint-only", "-Wall", "--default-language", "1364-2005", "-f", "files.f"]
        result = subprocess.run(
            [command, *options, *more_options], cwd=path, env=environment, capture_output=True, text=True
        )
    return result.returncode, result.stderr


def fusesoc(export, target, folder):
    """Run a target as a user of this environment would, who has only its commands and the system's."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = [sys.executable, "-m", "fusesoc.main", "--cores-root", export, "run", "--target", target]
    return subprocess.run([*command, "::fxdsp"], cwd=folder, env=environment, capture_output=True, text=True)


def slang_diagnostics(export):
    driver = pyslang.driver.Driver()
    driver.addStandardArgs()
    files = " ".join(f'"{name}"' for name in sorted((export / "rtl").glob("*.v")))
    assert driver.parseCommandLine(f"slang {files}", pyslang.driver.CommandLineOptions())
    assert driver.processOptions()
    assert driver.parseAllSources()
    for diagnostic in driver.createCompilation().getAllDiagnostics():
        driver.diagEngine.issue(diagnostic)
    return driver.diagEngine.numErrors + driver.diagEngine.numWarnings


def cli(*arguments):
    """Run a command in this process. Anything that would print a traceback is raised."""
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def cli_json(*arguments):
    result = cli(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@st.composite
def chains(draw):
    rng = np.random.default_rng(draw(SEEDS))
    blocks = []
    for step, kind in enumerate(draw(st.lists(st.sampled_from(Kind), min_size=1, max_size=6))):
        count = kind.traits.count(2 * draw(st.sampled_from([0, 1, 2, 9, 20])) + 1)
        size = 0.1 if kind.traits.nonlinear else 1.0
        values = rng.standard_normal(count) * size / count**0.5
        linear = kind is Kind.KERR and draw(st.booleans())
        decimation = draw(st.sampled_from([1, 2, 8])) if kind.traits.stokes else 1
        blocks.append(Block(step, kind, values, linear, decimation))
    return Chain(tuple(blocks))
