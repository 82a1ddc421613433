"""The manual and its drawings show the receiver that is built."""

import itertools
import re
from types import SimpleNamespace

import pytest
from support import ROOT

from fxdsp.hardware.live.modules import MODELLED_MODULES
from fxdsp.live.blocks.acquisition import _next_stage
from fxdsp.live.blocks.frame_acquisition import next_frame_stage
from fxdsp.live.settings import FrameStage, Stage


def listed_successors(page, stage):
    row = re.search(
        rf"^\| {stage.value} \| {stage.name} \|.*\|(.*)\|$", (ROOT / "docs" / page).read_text(), re.MULTILINE
    )
    return {type(stage)[word] for word in re.findall(r"\w+", row[1]) if word in type(stage).__members__}


@pytest.mark.parametrize("stage", Stage, ids=lambda stage: stage.name)
def test_the_table_of_stages_has_each_stages_successors(stage):
    outcomes = itertools.product([False, True], repeat=2)
    successors = {_next_stage.py_func(stage, mse_is_low, hands_over) for mse_is_low, hands_over in outcomes}
    assert listed_successors("receiver.md", stage) == successors


@pytest.mark.parametrize("stage", FrameStage, ids=lambda stage: stage.name)
def test_so_has_that_with_a_frame(stage):
    successors = set()
    for pilots, payload, handover, *others in itertools.product([False, True], repeat=6):
        findings = SimpleNamespace(pilots_fit=pilots, payload_fits=payload, needs_handover=handover)
        successors.add(next_frame_stage.py_func(stage, findings, *others))
    assert listed_successors("receiver-frames.md", stage) == successors


@pytest.mark.parametrize(("name", "stages"), [("receiver", Stage), ("receiver-frame", FrameStage)])
def test_the_state_diagram_has_every_stage(name, stages):
    drawn = re.findall(r">(\d) ([A-Z_]+)<", (ROOT / f"docs/{name}-stages.svg").read_text())
    assert {name: int(number) for number, name in drawn} == {stage.name: stage.value for stage in stages}


@pytest.mark.parametrize("name", ["receiver", "receiver-frame"])
def test_the_block_diagram_names_modules(name):
    drawn = re.findall(r'font-weight="bold">(\w+)<', (ROOT / f"docs/{name}-blocks.svg").read_text())
    assert set(drawn) - set(MODELLED_MODULES) == {"chain"}
