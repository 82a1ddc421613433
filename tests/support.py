"""Paths, strategies and small helpers that several test files use."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st
from typer.testing import CliRunner

import fxdsp
from fxdsp.capture.meter import energy
from fxdsp.cli.main import app
from fxdsp.config.design_options import Rounding
from fxdsp.fixed.design import FixedBlock, FixedChain, Kerr, Node
from fxdsp.hardware.templates import runner
from fxdsp.receiver.chain import Block, Chain, Kind

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
SHARED = ROOT.parent / "shared" / "data"
TINY = [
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
SEEDS = st.integers(0, 2**32 - 1)


def config(*settings):
    return fxdsp.load_config(None, settings)


def error_db(values, reference):
    return 10 * np.log10(max(energy(values - reference) / energy(reference), 1e-40))


def noise(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def needs(simulator):
    if simulator not in runner().simulators.available():
        pytest.skip(f"{simulator} is not installed")


def lint(path):
    with runner().scratch() as scratch:
        command, environment = runner().simulators.verilator(scratch)
        options = ["--lint-only", "-Wall", "--default-language", "1364-2005", "-f", "files.f"]
        result = subprocess.run(
            [command, *options], cwd=path, env=environment, capture_output=True, text=True
        )
    return result.returncode, result.stderr


def cli(*arguments):
    """Run a command in this process. Anything that would print a traceback is raised."""
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def cli_json(*arguments):
    result = cli(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def value_count(kind, reach):
    taps = 2 * reach + 1
    counts = {
        Kind.CD_FILTER: taps + 1,
        Kind.DGD_FILTER: taps,
        Kind.MIMO_FILTER: 8 * taps,
        Kind.KERR: reach + 1,
    }
    return counts.get(kind, 4)


@st.composite
def chains(draw):
    rng = np.random.default_rng(draw(SEEDS))
    blocks = []
    for step, kind in enumerate(draw(st.lists(st.sampled_from(Kind), min_size=1, max_size=6))):
        count = value_count(kind, draw(st.sampled_from([0, 1, 2, 9, 20])))
        size = 0.1 if kind is Kind.KERR else 1.0
        blocks.append(
            Block(
                step,
                kind,
                rng.standard_normal(count) * size / count**0.5,
                kind is Kind.KERR and draw(st.booleans()),
            )
        )
    return Chain(tuple(blocks))


def integers(rng, bits, shape):
    """Random words, a fifth of them at the ends of the range."""
    low, high = -(2 ** (bits - 1)), 2 ** (bits - 1) - 1
    return np.where(
        rng.random(shape) < 0.2, rng.choice([low, high], shape), rng.integers(low, high + 1, shape)
    )


@st.composite
def designs(draw, kinds=None, widest=18):
    """Designs with unlike widths everywhere, whose shifts keep signals lively and sometimes saturate."""
    rng, widths = np.random.default_rng(draw(SEEDS)), st.integers(4, widest)

    def node(bits, source_bits, signed=True):
        return Node(bits=bits, shift=source_bits - bits - draw(st.integers(0, 2)), signed=signed, lsb=1.0)

    first = bits = draw(widths)
    blocks = []
    for index, kind in enumerate(
        kinds or draw(st.lists(st.sampled_from(Kind), min_size=1, max_size=4, unique=True))
    ):
        coef_bits, reach, kerr = draw(widths), draw(st.integers(0, 3)), None
        count, growth = value_count(kind, reach), coef_bits
        if kind is Kind.KERR:
            narrow, power_bits, table_bits = (
                node(draw(widths), bits + 1),
                draw(st.integers(2, 6)),
                draw(widths),
            )
            smoothed = node(draw(st.integers(2, 6)), power_bits + coef_bits, False) if reach else None
            count, table_shift = count * bool(reach), table_bits + draw(st.integers(-2, 3))
            linear = draw(st.booleans())
            table = integers(rng, table_bits, (2 ** (smoothed.bits if reach else power_bits), 2)) * [
                not linear,
                1,
            ]
            kerr = Kerr(
                narrow=narrow,
                power=node(power_bits, 2 * narrow.bits, False),
                smoothed=smoothed,
                rad_per_count=0,
                table_bits=table_bits,
                table_shift=table_shift,
                linear=linear,
                table=table.tolist(),
            )
            growth = table_shift + 1
        blocks.append(
            FixedBlock(
                step=index // 2,
                kind=kind,
                input_bits=bits,
                coef_bits=coef_bits,
                coefficients=integers(rng, coef_bits, count).tolist(),
                output=node(draw(widths), bits + growth),
                kerr=kerr,
                three_multipliers=kind is Kind.CD_FILTER and draw(st.booleans()),
            )
        )
        bits = blocks[-1].output.bits
    return FixedChain(
        model_id="",
        input_scale=2.0 ** (first - 2),
        output_scale=1,
        rounding=draw(st.sampled_from(Rounding)),
        input=Node(bits=first, lsb=1.0),
        blocks=blocks,
    )
