import csv
import shutil
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from support import chains, cli, cli_json, error_db, noise

import fxdsp
from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import Meter
from fxdsp.chain.chain import Block, Chain, interleaved
from fxdsp.chain.kinds import Kind
from fxdsp.chain.stream import run_chain
from fxdsp.config.file import override
from fxdsp.fixed.design import Budget
from fxdsp.fixed.update import quantize_update
from fxdsp.gauss_newton.noisy_chain import NoisyChain, noise_correlations
from fxdsp.hardware.rtl.cost import design_cost
from fxdsp.search import pruning_search
from fxdsp.search.prune import tidy


class Searched(NamedTuple):
    run: Path
    result: dict


@pytest.fixture(scope="module")
def searched(pristine_run, tmp_path_factory):
    run = shutil.copytree(pristine_run, tmp_path_factory.mktemp("searched") / "run")
    return Searched(run, cli_json("optimize", "--max-penalty-db", 1.5, "--run", run))


@pytest.mark.parametrize(
    ("change", "loss_db"), [("simulation.pmd_drift_rad=0.5", 2), ("simulation.pmd_seed=5", 3)]
)
def test_an_optimized_design_follows_its_fibre(searched, small, model, change, loss_db):
    design = fxdsp.FixedChain.load(searched.result["design"])
    moved = fxdsp.train(override(small, [change, "simulation.seed=5"]), start=model)
    updated = quantize_update(moved, design)
    before, after = (
        fxdsp.esnr_db(fxdsp.apply(d, moved.held_out), moved.held_out, small) for d in (design, updated)
    )
    assert design.budget == Budget(max_penalty_db=1.5)
    assert updated.budget == design.budget
    assert before < after - 3
    assert after > moved.esnr_db - loss_db
    for old, new in zip(design.blocks, updated.blocks, strict=True):
        assert old == (
            new.model_copy(update={"coefficients": old.coefficients}) if old.is_rewritable else new
        )


def test_an_optimized_design_takes_no_update_from_another_link(searched, tiny):
    with pytest.raises(fxdsp.FxdspError, match="train --from"):
        quantize_update(tiny, fxdsp.FixedChain.load(searched.result["design"]))


def test_the_result_meets_the_budget_on_fresh_data_and_is_an_ordinary_design(searched, small, model):
    run, found = searched
    design = fxdsp.FixedChain.load(found["design"])
    fresh = fxdsp.simulate(small, seed=11)
    optimized, uniform = fxdsp.compare(model, [design, 10], fresh).fixed
    assert optimized.penalty_db < 1.6
    assert uniform.penalty_db < 1.5
    assert found["bit_operations"] == design_cost(design).bit_operations
    assert found["bit_operations"] < 0.6 * design_cost(fxdsp.quantize(model)).bit_operations
    front = {row["design"] for row in csv.DictReader((run / "optimized/front.csv").read_text().splitlines())}
    assert {"chosen", "searched", "uniform 10 bits"} <= front
    assert cli("export", "--optimized", "--bits", 8, "--run", run).exit_code == 2
    cli_json("export", "--optimized", "--run", run)
    assert cli_json("cosim", "--run", run)["passed"]
    assert cli_json("compare", "--held-out", "--run", run)["fixed"][0]["esnr_db"] == found["esnr_db"]


def test_held_out_data_steers_nothing(tiny):
    spoilt = replace(tiny, held_out=replace(tiny.held_out, rx=tiny.held_out.rx * 1.1), esnr_db=0.0)
    first, second = (fxdsp.optimize(model, max_penalty_db=1) for model in (tiny, spoilt))
    assert first.design == second.design
    assert first.esnr_db > second.esnr_db + 1


def test_an_unreachable_budget_says_what_was_reached(tiny_run):
    result = cli("optimize", "--min-esnr-db", 60, "--run", tiny_run)
    assert result.exit_code == 1
    assert "out of reach. The best design reached" in result.stderr
    assert "Run `fxdsp optimize` first" in cli("export", "--optimized", "--run", tiny_run).stderr


def test_an_interrupted_search_keeps_its_best_design_and_the_earlier_one(tiny_run, tiny, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    earlier = fxdsp.quantize(tiny, 7)
    earlier.save(tiny_run / "optimized/design.json")
    monkeypatch.setattr(pruning_search, "prune", interrupt)
    assert cli("optimize", "--max-penalty-db", 0.5, "--run", tiny_run).exit_code == 130
    assert fxdsp.FixedChain.load(tiny_run / "optimized/previous_design.json") == earlier
    assert (
        fxdsp.compare(tiny, [fxdsp.FixedChain.load(tiny_run / "optimized/design.json")]).fixed[0].penalty_db
        < 0.6
    )


@pytest.mark.parametrize(
    "budget", [[], ["--min-esnr-db", 3, "--max-penalty-db", 1], ["--max-penalty-db", "nan"]]
)
def test_a_bad_budget_is_refused(budget):
    result = cli("optimize", *budget)
    assert result.exit_code == 2
    assert "budget" in result.stderr


def test_tidying_changes_no_output(model):
    blocks = [
        replace(b, values=np.array([0.9])) if b.kind is Kind.DGD_FILTER and b.step in (0, 2, 3) else b
        for b in model.chain.blocks
        if (b.kind, b.step) != (Kind.KERR, 2)
    ]
    chain = replace(model.chain, blocks=tuple(blocks))
    assert tidy(chain).steps == 4
    assert sum(b.kind is Kind.ROTATION for b in tidy(chain).blocks) == 3
    assert error_db(run_chain(tidy(chain), model.held_out), run_chain(chain, model.held_out)) < -110


def blocks_of_noise(count):
    return Dataset(
        noise(0, count, 2, 128).astype(np.complex64),
        noise(1, count, 2, 64).astype(np.complex64),
        Meter(0.2, 2),
    )


@given(chains())
def test_the_noisy_chains_gradient_is_that_of_its_loss(chain):
    problem = NoisyChain(chain, [0.2] * len(chain.blocks))
    data = blocks_of_noise(8)
    gradient = problem.slope(chain.values, data).gradient
    step = 1e-3 * gradient / np.linalg.norm(gradient)
    change = problem.loss(chain.values + step, data) - problem.loss(chain.values - step, data)
    assert change == pytest.approx(4 * gradient @ step, rel=0.1, abs=2e-6)


def test_half_of_white_noise_passes_the_matched_filter():
    doubling = Chain((Block(0, Kind.DGD_FILTER, np.array([2.0])),))
    assert noise_correlations(doubling, blocks_of_noise(8), 1)[:, 0] == pytest.approx([4, 1], rel=0.01)


@pytest.mark.parametrize("section", ["free-free", "free-su2"])
def test_tidying_a_linear_chain_keeps_what_a_free_matrix_did(section):
    """Into a rotation only the part without PDL can go."""
    rng = np.random.default_rng(0)
    first = Block(0, Kind.MIMO_FILTER, rng.standard_normal(8))
    second = Block(1, Kind.MIMO_FILTER, rng.standard_normal(8))
    if section == "free-su2":
        first = Block(0, Kind.ROTATION, rng.standard_normal(4))
        second = replace(second, values=interleaved(2 * np.linalg.qr(noise(0, 2, 2))[0]))
    chain = Chain((first, Block(1, Kind.CD_FILTER, rng.standard_normal(6)), second))
    rx = noise(1, 2, 64)
    data = fxdsp.Capture(rx, rx[:, ::2])
    assert len(tidy(chain).blocks) == 2
    assert error_db(run_chain(tidy(chain), data), run_chain(chain, data)) < -110
