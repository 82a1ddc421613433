import numpy as np
import pytest
from support import cli, cli_json, config

import fxdsp
from fxdsp.link.fibre import backward_steps
from fxdsp.receiver.kinds import Kind
from fxdsp.training.initial import initial_chain

INI = """
[system parameters]
span length [km] = 80
alpha [dB/km] = 0.2
D [ps/nm/km] = 17
gamma [1/W/km] = 1.3
amplifier noise figure [dB] = 5
number of spans = 2
symbol rate [Gbaud] = 10
modulation = 16-QAM
RRC roll-off = 0.1
digital oversampling = 2
[LDBP parameters]
split step method = symmetric
steps per span = 1
"""
LINK = config(
    *["link.spans=2", "link.span_length_km=80", "link.dispersion_ps_per_nm_km=17", "link.gamma_per_w_km=1.3"],
    *["signal.symbol_rate_gbaud=10", "signal.rolloff=0.1", "model.steps_per_span=1"],
)


@pytest.fixture
def files(tmp_path):
    """Backpropagation for one polarization, written the way that code writes it."""
    filters = [block.taps[0, 0] for block in initial_chain(LINK).blocks if block.kind is Kind.CD_FILTER]
    with (tmp_path / "parameters.csv").open("wb") as file:
        for taps, weight in zip(filters, [*backward_steps(LINK.link, 1)[1] * -9 / 8, 0], strict=True):
            np.savetxt(file, [taps.real, taps.imag], delimiter=",")
            np.savetxt(file, [weight], delimiter=",")
    (tmp_path / "a.ini").write_text(INI)
    return tmp_path / "parameters.csv", "--ldbp-ini", tmp_path / "a.ini", "--run", tmp_path


def test_imported_filters_undo_the_link_and_take_pmd_sections(files, tmp_path):
    imported = cli_json("import", *files, "--set", "signal.launch_power_dbm=8")
    np.testing.assert_allclose(
        fxdsp.Model.load(imported["model"]).chain.values, initial_chain(LINK).values, rtol=1e-6
    )
    settings = [
        "--set",
        "model.pmd=free-su2",
        "--set",
        "link.pmd_ps_per_sqrt_km=0.2",
        "--set",
        "simulation.seed=1",
    ]
    retrained = cli_json("train", "--from", tmp_path, *settings, "--run", tmp_path / "with pmd")
    assert retrained["float_esnr_db"] > imported["float_esnr_db"] - 0.2 > 25


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("spans = 2", "spans = 3", "4 steps need 12"),
        ("oversampling = 2", "oversampling = 3", "two samples"),
        ("alpha", "a", "alpha"),
    ],
)
def test_an_ini_file_that_does_not_fit_is_named(files, old, new, message):
    files[2].write_text(INI.replace(old, new))
    result = cli("import", *files)
    assert result.exit_code == 2 and message in result.stderr
