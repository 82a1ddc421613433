import csv
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from support import chains, cli, cli_json, error_db, noise

import fxdsp
from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import Meter
from fxdsp.hardware.cost import design_cost
from fxdsp.optimizer.noisy_chain import NoisyChain, noise_correlations
from fxdsp.receiver.chain import Block, Chain
from fxdsp.receiver.kinds import Kind
from fxdsp.receiver.stream import run_chain
from fxdsp.search import search
from fxdsp.search.prune import tidy


def test_the_result_meets_the_budget_on_fresh_data_and_is_an_ordinary_design(run, small, model):
    found = cli_json("optimize", "--max-penalty-db", 1.5, "--run", run)
    design, fresh = fxdsp.FixedChain.load(found["design"]), fxdsp.simulate(small, seed=11)
    optimized, uniform = fxdsp.compare(model, [design, 10], fresh).fixed
    assert optimized.penalty_db < 1.6 and uniform.penalty_db < 1.5
    assert (
        found["bit_operations"]
        == design_cost(design).bit_operations
        < 0.6 * design_cost(fxdsp.quantize(model)).bit_operations
    )
    front = {row["design"] for row in csv.DictReader((run / "optimized/front.csv").read_text().splitlines())}
    assert {"chosen", "searched", "uniform 10 bits"} <= front
    assert cli("export", "--optimized", "--bits", 8, "--run", run).exit_code == 2
    cli_json("export", "--optimized", "--run", run)
    assert cli_json("cosim", "--run", run)["passed"]
    assert cli_json("compare", "--held-out", "--run", run)["fixed"][0]["esnr_db"] == found["esnr_db"]


def test_held_out_data_steers_nothing(tiny):
    spoilt = replace(tiny, held_out=replace(tiny.held_out, rx=tiny.held_out.rx * 1.1), esnr_db=0.0)
    first, second = (fxdsp.optimize(model, max_penalty_db=1) for model in (tiny, spoilt))
    assert first.design == second.design and first.esnr_db > second.esnr_db + 1


def test_an_unreachable_budget_says_what_was_reached(tiny_run):
    result = cli("optimize", "--min-esnr-db", 60, "--run", tiny_run)
    assert result.exit_code == 1 and "out of reach. The best design reached" in result.stderr
    assert "Run `fxdsp optimize` first" in cli("export", "--optimized", "--run", tiny_run).stderr


def test_an_interrupted_search_keeps_its_best_design_and_the_earlier_one(tiny_run, tiny, monkeypatch):
    (earlier := fxdsp.quantize(tiny, 7)).save(tiny_run / "optimized/design.json")
    monkeypatch.setattr(search, "prune", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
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
    assert result.exit_code == 2 and "budget" in result.stderr


def test_tidying_changes_no_output(model):
    blocks = [
        replace(b, values=np.array([0.9])) if b.kind is Kind.DGD_FILTER and b.step in (0, 2, 3) else b
        for b in model.chain.blocks
        if (b.kind, b.step) != (Kind.KERR, 2)
    ]
    chain = replace(model.chain, blocks=tuple(blocks))
    assert (tidy(chain).steps, sum(b.kind is Kind.ROTATION for b in tidy(chain).blocks)) == (4, 3)
    assert error_db(run_chain(tidy(chain), model.held_out), run_chain(chain, model.held_out)) < -110


def blocks_of_noise(count):
    return Dataset(
        noise(0, count, 2, 128).astype(np.complex64),
        noise(1, count, 2, 64).astype(np.complex64),
        Meter(0.2, 2),
    )


@given(chains())
def test_the_noisy_chains_gradient_is_that_of_its_loss(chain):
    problem, data = NoisyChain(chain, [0.2] * len(chain.blocks)), blocks_of_noise(8)
    gradient = problem.slope(chain.values, data)[1]
    step = 1e-3 * gradient / np.linalg.norm(gradient)
    change = problem.loss(chain.values + step, data) - problem.loss(chain.values - step, data)
    assert change == pytest.approx(4 * gradient @ step, rel=0.1, abs=2e-6)


def test_half_of_white_noise_passes_the_matched_filter():
    doubling = Chain((Block(0, Kind.DGD_FILTER, np.array([2.0])),))
    assert noise_correlations(doubling, blocks_of_noise(8), 1)[:, 0] == pytest.approx([4, 1], rel=0.01)
