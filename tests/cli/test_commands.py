import json

import numpy as np
import pytest
import typer
from support import EXAMPLES, TINY, cli, cli_json

import fxdsp
from fxdsp.cli.main import app

SMALL = EXAMPLES / "small.toml"


def test_run_gives_all_its_results_as_one_object(tmp_path, rough):
    result = cli_json("run", *(f"--set={setting}" for setting in TINY), "--bits", 12, "--run", tmp_path)
    [fixed] = result["fixed"]
    assert result["passed"]
    assert fixed["coef_bits"] == 12
    assert fixed["signal_bits"] == 12
    assert fixed["penalty_db"] == pytest.approx(result["float_esnr_db"] - fixed["esnr_db"])
    assert result["warnings"] == []
    assert result["fitted_link"] is None
    assert result["report"] == str(tmp_path / "report.html")


def test_the_steps_chain_and_all_engines_agree(tmp_path, small):
    run = ("--run", tmp_path / "a b")
    data = tmp_path / "d.npz"
    test = tmp_path / "t.npz"
    cli_json("simulate", "--config", SMALL, "--set", "link.spans=1", "--blocks", 20, "-o", data)
    assert cli_json("train", "--data", data, *run)["steps"] == 3
    exported = cli_json(
        "export", "--coef-bits", 9, "--signal-bits", 11, "--lanes", 3, "--rounding", "half-even", *run
    )
    assert exported["coef_bits"] == 9
    assert exported["signal_bits"] == 11
    assert exported["lanes"] == 3
    assert fxdsp.FixedChain.load(tmp_path / "a b/export/design.json").rounding == "half-even"
    capture = fxdsp.simulate(fxdsp.Capture.load(data).simulated_with, blocks=1, seed=3)
    np.savez(test, rx=capture.rx[0], tx=capture.tx[0], periodic=True)
    outs = {}
    for engine in ("float", "fixed", "fxpmath", "rtl"):
        cli_json("apply", test, "--engine", engine, "-o", tmp_path / "out.npz", *run)
        outs[engine] = np.load(tmp_path / "out.npz")["out"]
    assert outs["float"].shape == (2, 1024)
    assert np.array_equal(outs["fixed"], outs["fxpmath"])
    assert np.array_equal(outs["fixed"], outs["rtl"])
    compared = cli_json("compare", "--data", test, *run)
    assert compared["fixed"][0]["esnr_db"] == fxdsp.esnr_db(outs["rtl"], capture, small)


def test_a_failed_check_has_status_1(tiny_run):
    run = tiny_run
    top = run / "export/rtl/fxdsp_top.v"
    top.write_text(top.read_text().replace("] = data_2", "] = ~data_2"))
    result = cli("cosim", "--fail-fast", "--run", run, "--json")
    assert result.exit_code == 1
    assert json.loads(result.stdout)["passed"] is False
    assert "first difference in step 1, node m_axis_tdata" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train --set link.spanz=3", "Did you mean link.spans?"),
        ("train --config missing.toml", "missing.toml"),
        ("train --data missing.npz", "missing.npz"),
        ("run --bits 1", "4 to 18"),
        ("export --lanes 0", "1 to 1024"),
        ("export --lanes 524 --receiver", "up to 512 lanes"),
        ("export", "Run `fxdsp train` first"),
        ("cosim", "Run `fxdsp train` first"),
        ("compare --bits 8;10", "8,10,12"),
        ("simulate --blocks 0 -o a.npz", "blocks"),
        ("simulate --blocks 1000000 -o a.npz", "limit"),
        ("simulate -o .", "not an earlier fxdsp output"),
    ],
)
def test_bad_input_has_status_2_and_a_message(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    result = cli(*arguments.split())
    assert result.exit_code == 2
    assert result.stdout == ""
    assert list(tmp_path.iterdir()) == []
    assert message in result.stderr


def test_an_export_older_than_its_model_is_refused(run):
    cli_json("train", "--config", SMALL, "--set", "training.seed=5", "--run", run)
    for command in (["cosim"], ["compare"], ["apply", "any.npz", "--engine", "fixed", "-o", run / "o.npz"]):
        result = cli(*command, "--run", run)
        assert result.exit_code == 2
        assert "older than" in result.stderr


def test_failed_training_keeps_the_earlier_model(run):
    before = (run / "model.npz").read_bytes()
    settings = ["--set", "training.optimizer=adam", "--set", "training.learning_rate=1e6"]
    assert cli("train", "--config", SMALL, *settings, "--run", run).exit_code == 2
    assert (run / "model.npz").read_bytes() == before


def test_a_missing_simulator_gets_advice(run, monkeypatch):
    monkeypatch.setenv("PATH", "")
    result = cli("cosim", "--run", run)
    assert result.exit_code == 2
    assert "apt install iverilog" in result.stderr


def test_init_writes_the_defaults_with_every_key_and_keeps_an_edited_file(tmp_path):
    path = tmp_path / "a.toml"
    cli_json("init", path)
    tables = [table for table in fxdsp.Config().model_dump().values() if isinstance(table, dict)]
    assert fxdsp.load_config(path) == fxdsp.Config()
    assert all(f"{key} = " in path.read_text() for table in tables for key in table)
    path.write_text("# mine")
    assert cli("init", path).exit_code == 2
    assert path.read_text() == "# mine"


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_apply_from_disk_equals_apply_in_memory(tiny_run, tiny, tmp_path, save):
    rx = np.asfortranarray(tiny.calibration.rx.reshape(2, 2, -1)).astype(">c16")
    save(tmp_path / "a.npz", rx=rx)
    cli_json("apply", tmp_path / "a.npz", "--engine", "fixed", "-o", tmp_path / "b.npz", "--run", tiny_run)
    expected = fxdsp.apply(tiny_run / "export", fxdsp.Capture(rx, rx[..., ::2]))
    assert np.array_equal(np.load(tmp_path / "b.npz")["out"], expected)
    rx[1, 0, 20000] = np.nan
    save(tmp_path / "a.npz", rx=rx)
    result = cli("apply", tmp_path / "a.npz", "-o", tmp_path / "b.npz", "--run", tiny_run)
    assert "block 1, polarization 0, at index 20000" in result.stderr
    assert not list(tmp_path.glob(".*"))


def options_of_one_value():
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            if option.param_type_name == "option" and not (option.multiple or option.is_flag):
                yield name, option.opts


def test_no_option_keeps_only_its_last_value():
    options = list(options_of_one_value())
    assert len(options) > 40
    for command, spellings in options:
        result = cli(command, spellings[0], "1", spellings[-1], "2")
        assert result.exit_code == 2
        assert "is given 2 times" in result.stderr


def test_init_takes_one_name(tmp_path):
    result = cli("init", tmp_path / "a.toml", "-o", tmp_path / "b.toml")
    assert result.exit_code == 2
    assert not list(tmp_path.iterdir())
