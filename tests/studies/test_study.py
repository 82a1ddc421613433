import csv
import json
import os
import socket
import subprocess
import sys
import time

import cloudpickle
import pytest
from support import TINY, cli, cli_json

import fxdsp
from fxdsp.studies.plan import built_in_names, locate, read_study
from fxdsp.studies.runner import _worker_task

SETTINGS = [word for setting in TINY for word in ("--set", setting)]
WITHOUT_FXDSP = (
    "-c",
    "import runpy, sys; sys.modules['fxdsp'] = None; runpy.run_module(sys.argv.pop(1), run_name='__main__')",
)


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize("name", built_in_names())
def test_built_in_studies_are_on_the_papers_link_with_40_fibres(name):
    cases = read_study(locate(name))
    assert len({case.job.config.simulation.pmd_seed for case in cases}) == 40
    assert len({case.job.key for case in cases}) == len(cases)
    assert name in cli("study", "--help").stdout.replace("-\n  ", "-")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[grid]\n"model.pdm" = ["none"]', "Did you mean model.pmd"),
        ("[grid]\nmodel.dgd_taps = 3", "list of values"),
        ("[measure]\nbit = [3]", "Did you mean measure.bits"),
        ("realizations = 1000000", "limit"),
    ],
)
def test_bad_study_files_are_named(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(fxdsp.FxdspError, match=message):
        read_study(tmp_path / "s.toml")


def test_a_grid_may_hold_per_span_lists(tmp_path):
    (tmp_path / "s.toml").write_text('[grid]\n"link.span_length_km" = [[80, 120], [90, 90, 70], 50]')
    cases = read_study(tmp_path / "s.toml", realizations=1)
    assert [case.job.config.link.length_km for case in cases] == [200, 250, 500]


@pytest.mark.long
def test_every_measurement_is_made_and_a_failed_case_is_reported(tmp_path):
    (tmp_path / "s.toml").write_text("""
        realizations = 1
        variants = [{}, {"training.optimizer" = "adam", "training.learning_rate" = 1e6}]
        [measure]
        test_symbols = 4096
        bits = [6, 12]
        launch_powers_dbm = [0]
        baselines = ["dbp"]
        dbp_steps_per_span = 20
        pmd_changes = ["all", "span", "drift"]
    """)
    result = cli("study", tmp_path / "s.toml", *SETTINGS, "--out", tmp_path, "--workers", 1, "--json")
    table = json.loads(result.stdout)["table"]
    assert result.exit_code == 1
    assert "did not converge" in rows(tmp_path / "failures.csv")[0]["error"]
    [failed] = [row for row in table if row["failed"]]
    assert failed["realizations"] == 0
    assert failed["esnr_db"] is None
    esnr = {row["system"]: row["esnr_db"] for row in table if not row["failed"]}
    assert esnr["6 bits"] < esnr["12 bits"]
    assert esnr["12 bits"] < esnr["DBP, no PMD"] + 0.5
    assert esnr["frozen through 1 rad of drift"] + 5 < esnr["tracked through 1 rad of drift"]
    assert table[0]["degrees_of_freedom"] == 9
    assert table[0]["multiplications"] == 36
    assert table[0]["paper_esnr_db"] is None
    plots = {path.stem for path in tmp_path.glob("*.png")}
    assert plots == {"table", "learning_curves", "launch_power", "word_length", "drift"}


def test_a_worker_without_fxdsp_names_that_cause():
    code = "import pickle, sys; sys.modules['fxdsp'] = None; print(pickle.load(sys.stdin.buffer)('', '1'))"
    task = cloudpickle.dumps(_worker_task())
    assert b"Install fxdsp 1 on every worker" in subprocess.check_output(
        [sys.executable, "-c", code], input=task
    )


@pytest.mark.slow
def test_a_cluster_survives_a_killed_worker_and_a_killed_study_resumes_to_the_same_result(tmp_path):
    """Its scheduler cannot import fxdsp."""
    (tmp_path / "s.toml").write_text("realizations = 8\n[measure]\ntest_symbols = 4096")
    study = ["study", tmp_path / "s.toml", *SETTINGS]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    processes = []

    def start(name, module, *arguments, program=("-m",)):
        (tmp_path / name).mkdir()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        command = [sys.executable, *program, module, *map(str, arguments)]
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        processes.append(subprocess.Popen(command, cwd=tmp_path / name, env=environment, **quiet))
        return processes[-1]

    def done():
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "cluster/cases").glob("*.json")}

    local = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    try:
        start("scheduler", "distributed.cli.dask_scheduler", "--host", address, *local, program=WITHOUT_FXDSP)
        options = (address, "--host", "127.0.0.1", "--nthreads", 1, "--no-nanny", *local)
        workers = [start(name, "distributed.cli.dask_worker", *options) for name in ("first", "second")]
        client = start("client", "fxdsp", *study, "--scheduler", address, "--out", tmp_path / "cluster")
        wait_for(done)
        workers[0].kill()
        wait_for(lambda: len(done()) >= 4)
        client.kill()
        client.wait()
        before = done()
        assert len(before) < 8
        assert cli_json(*study, "--scheduler", address, "--out", tmp_path / "cluster")["failed"] == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert before.items() < done().items()
    cli_json(*study, "--workers", 1, "--out", tmp_path / "local")
    assert rows(tmp_path / "local/measurements.csv") == rows(tmp_path / "cluster/measurements.csv")
