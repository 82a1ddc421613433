"""The manual and its drawings show the receiver that is built."""

import itertools
import re

import pytest
from support import ROOT

from fxdsp.hardware.live.modules import MODELLED_MODULES
from fxdsp.live.blocks.acquisition import _next_stage
from fxdsp.live.settings import Stage

MANUAL = (ROOT / "docs/receiver.md").read_text()


@pytest.mark.parametrize("stage", Stage, ids=lambda stage: stage.name)
def test_the_table_of_stages_has_each_stages_successors(stage):
    row = re.search(rf"^\| {stage.value} \| {stage.name} \|.*\|(.*)\|$", MANUAL, re.MULTILINE)
    listed = set(re.findall(r"\w+", row[1])) & set(Stage.__members__)
    outcomes = itertools.product([False, True], repeat=2)
    successors = {_next_stage.py_func(stage, mse_is_low, hands_over) for mse_is_low, hands_over in outcomes}
    assert listed == {Stage(successor).name for successor in successors}


def test_the_state_diagram_has_every_stage():
    drawn = re.findall(r">(\d) ([A-Z_]+)<", (ROOT / "docs/receiver-stages.svg").read_text())
    assert {name: int(number) for number, name in drawn} == {stage.name: stage.value for stage in Stage}


def test_the_block_diagram_names_modules():
    drawn = re.findall(r'font-weight="bold">(\w+)<', (ROOT / "docs/receiver-blocks.svg").read_text())
    assert set(drawn) - set(MODELLED_MODULES) == {"chain"}
