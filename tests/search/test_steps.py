"""The search over steps, filters, sections and FFTs."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from support import WDM, cli, cli_json, config, error_db

import fxdsp
from fxdsp.chain.stream import run_chain
from fxdsp.config.design_options import CdFilters, Objective, Rounding
from fxdsp.hardware.rtl.cost import multiplications_per_2d
from fxdsp.search import search, step_search
from fxdsp.search.sections import Sections
from fxdsp.search.trials import Request, Trials


@pytest.fixture(autouse=True)
def _few_designs(monkeypatch):
    monkeypatch.setattr(search, "_UNIFORM_BITS", (10,))
    monkeypatch.setattr(step_search, "_FINALISTS", 1)


def test_the_limit_holds_for_the_export_and_chooses_the_steps(wdm_run, wdm_model):
    found = cli_json("optimize", "--max-multiplications", 80, "--run", wdm_run)
    exported = cli_json("export", "--optimized", "--run", wdm_run)
    assert 65 < exported["real_multiplications_per_2d"] <= 80
    assert exported["real_multiplications_per_2d"] == pytest.approx(found["real_multiplications_per_2d"])
    assert found["kerr_steps"] == 2
    assert all(found["fft_sizes"])
    assert found["budget_db"] is None
    assert found["esnr_db"] > wdm_model.esnr_db - 0.6
    rows = list(csv.DictReader((wdm_run / "optimized/front.csv").read_text().splitlines()))
    assert min(float(row["real_multiplications_per_2d"]) for row in rows) < 65


def test_a_limit_that_nothing_keeps_says_what_is_needed(wdm_run):
    result = cli("optimize", "--max-multiplications", 5, "--run", wdm_run)
    assert result.exit_code == 1
    assert "No design is within --max-multiplications. The fewest" in " ".join(result.stderr.split())


@pytest.mark.parametrize("limit", [0, -1, "nan", "inf"])
def test_a_limit_that_is_no_cost_is_refused(limit):
    result = cli("optimize", "--max-multiplications", limit)
    assert result.exit_code == 2
    assert "above 0" in result.stderr


@pytest.mark.slow
def test_a_loose_budget_takes_fewer_steps_in_the_form_that_is_asked_for(wdm_model):
    found = fxdsp.optimize(wdm_model, max_penalty_db=0.8, objective="area", cd_filters="direct")
    assert found.esnr_db > found.budget_db
    assert sum(block.traits.nonlinear for block in found.design.blocks) < 3
    assert not found.design.has_ffts


def test_sections_that_do_not_pay_are_dropped():
    """Without PMD only the rotation is needed that undoes their random start."""
    model = fxdsp.train(config(*WDM, "link.spans=2", "model.pmd=free-su2", "simulation.blocks=24"))
    found = fxdsp.optimize(model, max_multiplications=90)
    assert sum(block.traits.delays_polarizations for block in model.chain.blocks) == 3
    assert not any(block.traits.delays_polarizations for block in found.design.blocks)
    assert found.esnr_db > model.esnr_db - 0.1


def test_short_steps_with_pmd_get_a_design_within_a_limit_too(tiny):
    found = fxdsp.optimize(tiny, max_multiplications=70)
    assert multiplications_per_2d(found.design, found.cost) <= 70
    assert found.esnr_db > tiny.esnr_db - 1


def test_sections_keep_their_effect_in_a_chain_with_the_same_steps(real_model):
    request = Request(None, np.inf, Objective.AREA, Rounding.SHAPED, CdFilters.AUTO, "")
    trials = Trials(real_model, request, None, print)
    static = replace(real_model.pmd_free, input_scale=real_model.chain.input_scale)
    rebuilt = Sections.of(real_model.chain, trials, 0.0).put_into(static)
    assert [(b.step, b.kind) for b in rebuilt.blocks] == [(b.step, b.kind) for b in real_model.chain.blocks]
    ours, theirs = (run_chain(chain, real_model.held_out) for chain in (rebuilt, real_model.chain))
    assert error_db(ours * np.vdot(ours, theirs) / np.vdot(ours, ours), theirs) < -20
