"""The budget that an optimized design carries, and how designs of earlier format versions get theirs."""

import json
import shutil

import pytest
from support import ROOT

import fxdsp
from fxdsp.fixed.design import Budget
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.export.update import read_update
from fxdsp.live.stored import receiver_id

STORED = ROOT / "tests/stored"


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    shutil.unpack_archive(ROOT / "tests/stored_exports/03687bd.tar.xz", folder)
    return folder


def loaded_with(folder, changes, tmp_path):
    stored = json.loads((STORED / folder / "design.json").read_text())
    path = tmp_path / "design.json"
    path.write_text(json.dumps(stored | changes))
    return fxdsp.FixedChain.load(path)


@pytest.mark.parametrize("folder", ["v1", "design-v2"])
@pytest.mark.parametrize(
    ("made_by", "budget"),
    [
        ("optimize --max-penalty-db 0.5 --objective area --rounding shaped", Budget(max_penalty_db=0.5)),
        ("optimize --max-penalty-db 1 --objective balanced", Budget(max_penalty_db=1)),
        ("optimize --max-penalty-db 2.5e-05 --objective balanced", Budget(max_penalty_db=2.5e-5)),
        ("optimize --max-penalty-db -0.0 --objective balanced", Budget(max_penalty_db=0)),
        ("optimize --min-esnr-db 26.16 --objective balanced", Budget(min_esnr_db=26.16)),
        ("export --coef-bits 8 --signal-bits 8 --guard-bits 3 --rounding half-up", None),
        ("", None),
    ],
)
def test_an_earlier_version_gets_the_budget_of_its_command(folder, made_by, budget, tmp_path):
    assert loaded_with(folder, {"made_by": made_by}, tmp_path).budget == budget


@pytest.mark.parametrize("budget", [None, Budget(min_esnr_db=20)])
def test_a_stored_budget_stands_whatever_the_command_says(budget, tmp_path):
    design = fxdsp.FixedChain.load(STORED / "design-v2/design.json")
    design = design.model_copy(update={"made_by": "optimize --max-penalty-db 3", "budget": budget})
    design.save(tmp_path / "design.json")
    assert fxdsp.FixedChain.load(tmp_path / "design.json").budget == budget


@pytest.mark.parametrize("budget", [{}, {"max_penalty_db": 1, "min_esnr_db": 20}])
def test_a_design_with_an_impossible_budget_is_refused(budget, tmp_path):
    with pytest.raises(fxdsp.FxdspError, match=r"damaged \(budget"):
        loaded_with("design-v2", {"version": 3, "budget": budget}, tmp_path)


def test_the_design_in_an_earlier_update_gets_its_budget(release):
    updated = read_update(release / "update", ExportFolder.open(release / "plain"))
    assert updated.budget == Budget(max_penalty_db=0.5)


def test_an_earlier_optimized_design_keeps_its_identifier(release):
    design = fxdsp.FixedChain.load(release / "plain/design.json")
    assert design.budget == Budget(max_penalty_db=0.5)
    assert design.identifier() == json.loads((release / "update/update.json").read_text())["design_id"]


def test_the_budget_is_no_part_of_a_live_receivers_identifier(release):
    receiver = ExportFolder.open(release / "run/export").receiver
    with_budget = receiver.chain.model_copy(update={"budget": Budget(max_penalty_db=0.5)})
    assert receiver_id(receiver.model_copy(update={"chain": with_budget})) == receiver_id(receiver)
