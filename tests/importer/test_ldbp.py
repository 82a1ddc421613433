import numpy as np
import pytest
from support import cli, cli_json, config

import fxdsp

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


def write(path, steps):
    """Each step is its length, the share of the band that its nine taps are fitted to, and its Kerr value."""
    with path.open("wb") as file:
        for km, band, kerr in steps:
            angles = np.linspace(-band, band, 99) * np.pi
            wanted = np.exp(0.5j * 21.68 * km * (0.02 * angles) ** 2)
            taps = np.linalg.lstsq(np.exp(1j * np.outer(angles, np.arange(-4, 5))), wanted)[0]
            np.savetxt(file, [taps.real, taps.imag], delimiter=",")
            np.savetxt(file, [kerr], delimiter=",")


@pytest.fixture
def files(tmp_path):
    """Symmetric steps for one polarization, as that code writes them: two filters and a Kerr step a span."""
    kerr = -1.3 * (1 - 10**-1.6) / (0.2 * np.log(10) / 10) * 0.5
    write(tmp_path / "parameters.csv", [(40, 0.8, kerr), (40, 0.8, 0.0)] * 2)
    (tmp_path / "a.ini").write_text(INI)
    return tmp_path / "parameters.csv", "--ldbp-ini", tmp_path / "a.ini", "--run", tmp_path


def test_imported_filters_undo_the_link_and_take_pmd_sections(files, tmp_path):
    imported = cli_json("import", *files, "--set", "signal.launch_power_dbm=0")
    blocks = fxdsp.Model.load(imported["model"]).chain.blocks
    assert imported["steps"] == 4
    assert [block.length for block in blocks] == [9, 1, 9, 9, 1, 9]
    assert blocks[1].values == pytest.approx(-13.76 * 8 / 9 * 0.5e-3, rel=1e-3)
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
        ("spans = 2", "spans = 5", "10 steps need 30"),
        ("oversampling = 2", "oversampling = 0.9", "samples_per_symbol"),
        ("alpha", "a", "alpha"),
    ],
)
def test_an_ini_file_that_does_not_fit_is_named(files, old, new, message):
    files[2].write_text(INI.replace(old, new))
    result = cli("import", *files)
    assert result.exit_code == 2
    assert message in result.stderr


def test_filters_that_rely_on_the_low_pass_get_it(files):
    write(files[0], [(80, 0.55, -27.5)] * 16)
    ini = INI.replace("spans = 2", "spans = 16").replace("= symmetric", "= asymmetric")
    files[2].write_text(ini.replace("[LDBP", "low-pass filter bandwidth [GHz] = 11.5\n[LDBP"))
    model = fxdsp.import_ldbp(files[0], files[2], config("signal.launch_power_dbm=-5"))
    noise_w = 16 * 10**2.1 * 1.28e-19 / 2 * 10e9
    assert model.chain.steps == 16
    assert model.esnr_db == pytest.approx(10 * np.log10(10**-3.5 / 2 / noise_w), abs=0.5)


def write_fitted(path, kms, rate_ghz, taps, gain_db):
    """Filters for 10 GBd whose gain, in decibels, is a function of the frequency. There are no Kerr steps."""
    ghz = np.linspace(0, rate_ghz / 2, 1000)
    basis = np.cos(2 * np.pi * np.outer(ghz / rate_ghz, np.arange(taps) - taps // 2))
    weights = np.where(ghz < 5.3, 1, 0.03)
    with path.open("wb") as file:
        for km in kms:
            wanted = 10 ** (gain_db(ghz) / 20) * np.exp(0.5j * 21.68 * km * (2e-3 * np.pi * ghz) ** 2)
            fitted = np.linalg.lstsq(basis * weights[:, None], wanted * weights, rcond=1e-9)[0]
            np.savetxt(file, [fitted.real, fitted.imag], delimiter=",")
            np.savetxt(file, [0.0])


def ase_limit_db(spans, dbm):
    return 10 * np.log10(10 ** (dbm / 10 - 3) / 2 / (spans * 10**2.1 * 1.28e-19 / 2 * 10e9))


def test_a_gain_that_rises_right_at_the_low_pass_costs_nothing(files, caplog):
    write_fitted(files[0], [80] * 16, 20, 41, lambda ghz: np.interp(ghz, [5.3, 6, 7, 10], [0, 4, 3, -3]))
    ini = INI.replace("spans = 2", "spans = 16").replace("= symmetric", "= asymmetric")
    files[2].write_text(ini.replace("[LDBP", "low-pass filter bandwidth [GHz] = 10.7\n[LDBP"))
    settings = ["signal.launch_power_dbm=-12", "signal.rolloff=0.05", "simulation.blocks=40"]
    model = fxdsp.import_ldbp(files[0], files[2], config(), settings)
    assert model.esnr_db == pytest.approx(ase_limit_db(16, -12), abs=0.6)
    assert not caplog.text


@pytest.mark.parametrize("rate", ["1.125", "9/8"])
def test_filters_for_a_fractional_rate(files, rate):
    write_fitted(files[0], [80] * 2, 11.25, 31, np.zeros_like)
    files[2].write_text(
        INI.replace("sampling = 2", f"sampling = {rate}").replace("= symmetric", "= asymmetric")
    )
    model = fxdsp.import_ldbp(
        files[0], files[2], config("signal.launch_power_dbm=-20", "simulation.blocks=40")
    )
    assert model.config.model.samples_per_symbol == 1.125
    assert model.esnr_db == pytest.approx(ase_limit_db(2, -20), abs=0.4)
