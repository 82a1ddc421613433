import numpy as np
import pytest
from hypothesis import given
from random_designs import designs, integers
from support import EXAMPLES, SEEDS, cli, cli_json

import fxdsp
from fxdsp.chain.kinds import Kind
from fxdsp.config.file import override
from fxdsp.fixed.engine import FastEngine
from fxdsp.fixed.update import change_over, quantize_update
from fxdsp.hardware.export.version1 import _scrambled


def recovery(run, new_run):
    """Return the eSNR in cocotb before and after an update, and a fresh export's on the same data."""
    other_fibre = ["--set", "simulation.pmd_seed=7", "--set", "simulation.seed=7"]
    cli_json("train", "--from", run, *other_fibre, "--run", new_run)
    cli_json("export", "--update-for", run / "export", "--run", new_run)
    assert sorted(path.name for path in (new_run / "update").iterdir()) == ["update.h", "update.json"]
    result = cli_json("cosim", "--update", new_run / "update", "--export", run / "export", "--run", new_run)
    model = fxdsp.Model.load(new_run / "model.npz")
    data = model.held_out.select(slice(16))
    fresh_db = fxdsp.esnr_db(fxdsp.apply(fxdsp.quantize(model), data), data, model.config)
    print(result, fresh_db)
    return result["esnr_before_db"], result["esnr_after_db"], fresh_db


def test_the_esnr_collapses_and_returns_once_new_values_are_written(tiny_run, tmp_path):
    before, after, fresh = recovery(tiny_run, tmp_path / "new")
    assert before < 10
    assert after > fresh - 0.15


@pytest.mark.slow
def test_recovery_on_the_papers_link(tmp_path):
    cli_json("train", "--run", tmp_path / "old")
    cli_json("export", "--run", tmp_path / "old")
    before, after, fresh = recovery(tmp_path / "old", tmp_path / "new")
    assert before < 10
    assert after > fresh - 0.15


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_formats_hold_other_fibres(small, model, design, seed):
    retrained = fxdsp.train(
        override(small, [f"simulation.pmd_seed={seed}", f"simulation.seed={seed}"]), start=model
    )
    updated, fresh = fxdsp.compare(retrained, [quantize_update(retrained, design), 10]).fixed
    assert updated.esnr_db > fresh.esnr_db - 0.15


@pytest.mark.parametrize(
    ("setting", "message"),
    [("model.dgd_taps=7", "filter lengths"), ("training.joint_iterations=2", "CD filters")],
)
def test_a_model_that_does_not_fit_is_refused_with_the_reason(run, tmp_path, setting, message):
    cli_json("train", "--config", EXAMPLES / "small.toml", "--set", setting, "--run", tmp_path / "new")
    result = cli("export", "--update-for", run / "export", "--run", tmp_path / "new")
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_static_export_takes_no_update(model, design, tmp_path):
    with pytest.raises(fxdsp.FxdspError, match="--static"):
        fxdsp.export_update(model, fxdsp.export(model, design, tmp_path / "a", static=True), tmp_path / "b")


@given(designs([Kind.CD_FILTER, Kind.DGD_FILTER, Kind.ROTATION, Kind.MIMO_FILTER]), SEEDS)
def test_a_change_over_is_the_old_design_before_and_the_new_one_soon_after(old, seed):
    new = _scrambled(old)
    counts = integers(np.random.default_rng(seed), old.input.bits, (4, 80))
    *_, mixed = change_over(old, new, counts, 30)
    *_, before = FastEngine(old)(counts)
    *_, after = FastEngine(new)(counts)
    assert np.array_equal(mixed.values[:, :30], before.values[:, :30])
    assert np.array_equal(mixed.values[:, 30 + 2 * old.delay :], after.values[:, 30 + 2 * old.delay :])
