"""The tutorial's commands run as printed, and give about what it shows."""

import os
import re
import shlex
import subprocess

import pytest
from support import EXAMPLES, ROOT, cli, needs

DECIBELS = re.compile(r"(\d\d\.\d\d) (?:±|dB)")


@pytest.mark.long
def test_the_tutorial_runs(tmp_path, monkeypatch, rough):
    needs("icarus")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(EXAMPLES)
    blocks = re.findall(r"```console\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    steps = [
        step.partition("\n")[::2] for block in blocks for step in re.split(r"^\$ ", block, flags=re.M)[1:]
    ]
    assert len(steps) > 8
    for command, shown in steps:
        program, *arguments = shlex.split(command)
        if program == "cd":
            os.chdir(*arguments)
            continue
        if program == "fxdsp":
            result = cli(*arguments)
            assert result.exit_code == 0, result.output
            assert "Warning" not in result.stderr, result.output
        else:
            result = subprocess.run([program, *arguments], capture_output=True, text=True, check=True)
            assert shown.strip() in result.stdout
        printed = [float(value) for value in DECIBELS.findall(result.stdout)]
        for value in DECIBELS.findall(shown):
            assert pytest.approx(float(value), abs=0.25) in printed, f"{command}: {result.stdout}"
    assert ">passed<" in (tmp_path / "tutorial/runs/default/report.html").read_text()
    assert (tmp_path / "tutorial/runs/default/compare.png").read_bytes().startswith(b"\x89PNG")
