import inspect
import json
import shutil
import subprocess
from dataclasses import fields

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from random_designs import designs, integers
from support import SEEDS, cli, lint, needs

import fxdsp
from fxdsp.chain.kinds import Kind
from fxdsp.cli.export import export as export_command
from fxdsp.config.export_options import Constants, ExportOptions, Pipeline
from fxdsp.fixed.engine import FastEngine
from fxdsp.hardware.export import folder
from fxdsp.hardware.rtl.framing import Framing
from fxdsp.hardware.rtl.layout import Bus
from fxdsp.hardware.stimuli.cases import Case


def contents(path):
    return {file.relative_to(path): file.read_bytes() for file in path.rglob("*") if file.is_file()}


def test_no_lint_warnings(run):
    needs("verilator")
    assert lint(run / "export") == (0, "")


@st.composite
def layouts(draw):
    """Any options of `export` that go together."""
    static = draw(st.booleans())
    free_running = draw(st.booleans())
    return {
        "lanes": draw(st.sampled_from([1, 1, 2, 3, 4])),
        "constants": draw(st.sampled_from(Constants)),
        "pipeline": draw(st.sampled_from(Pipeline)),
        "static": static,
        "free_running": free_running,
        "flush": not free_running and draw(st.booleans()),
        "bus_clock_mhz": None if static else draw(st.sampled_from([None, 100])),
        "booth": draw(st.booleans()),
        "active_low_reset": draw(st.booleans()),
    }


ANY_DESIGN = st.one_of(
    designs(),
    designs(shaped=True),
    st.permutations(Kind).flatmap(lambda kinds: designs(kinds, shaped=True, tap_bits=True)),
)


@pytest.mark.slow
@settings(max_examples=10, phases=[Phase.generate])
@given(ANY_DESIGN, layouts())
def test_no_lint_warnings_in_random_designs(tiny, tmp_path_factory, slang_diagnostics, design, options):
    needs("verilator")
    export = fxdsp.export(tiny, design, tmp_path_factory.mktemp("lint"), **options)
    assert lint(export) == (0, "")
    assert slang_diagnostics(export) == 0


@pytest.mark.slow
@settings(max_examples=40, phases=[Phase.generate])
@given(ANY_DESIGN, layouts(), st.booleans())
def test_random_designs_equal_their_model(tiny, tmp_path_factory, design, options, blocks):
    verdict = fxdsp.cosim(
        fxdsp.export(tiny, design, tmp_path_factory.mktemp("any"), **options), blocks=blocks
    )
    assert verdict.passed, verdict


@pytest.mark.parametrize("flags", [["--flush", "--free-running"], ["--static", "--bus-clock-mhz", 100]])
def test_options_that_exclude_each_other_are_refused_by_name(flags):
    result = cli("export", *flags)
    assert result.exit_code == 2
    assert flags[0] in result.stderr
    assert flags[1] in result.stderr


@pytest.mark.parametrize("option", fields(ExportOptions), ids=lambda option: option.name)
def test_each_option_is_a_documented_keyword_of_export_and_a_flag(option):
    assert inspect.signature(fxdsp.export).parameters[option.name].default == option.default
    assert f"\n    {option.name}: " in inspect.getdoc(fxdsp.export)
    assert option.name in inspect.signature(export_command).parameters


@given(designs(shaped=True), st.integers(1, 9), st.lists(st.integers(1, 9), min_size=2, max_size=3), SEEDS)
def test_a_flushed_frame_is_what_it_would_be_after_a_reset(design, lanes, frames, seed):
    counts = integers(np.random.default_rng(seed), design.input.bits, (4, lanes * sum(frames)))
    together = Case("all", design, counts, Framing.flushing(design, lanes), frames).expected()
    *_, alone = FastEngine(design)(np.pad(counts[:, -lanes * frames[-1] :], [(0, 0), (0, design.delay)]))
    assert np.array_equal(together[:, -lanes * frames[-1] :], alone.values[:, design.delay :])


@given(SEEDS, st.integers(2, 24), st.integers(1, 5))
def test_packing_puts_xi_of_the_oldest_sample_lowest(seed, bits, lanes):
    bus = Bus(bits, lanes)
    counts = integers(np.random.default_rng(seed), bits, (4, 2 * lanes))
    text = bus.to_hex(counts).decode()
    assert int(text.split()[0], 16) == sum(
        int(v) % 2**bits << bits * k for k, v in enumerate(counts.T.flat[: 4 * lanes])
    )
    assert np.array_equal(bus.from_hex(text), counts)


def test_json_memory_files_and_c_header_hold_the_designs_numbers(run, design, tmp_path):
    path = run / "export/coefficients"
    expected = list(design.blocks[0].coefficients)
    assert (
        json.loads((path / "coefficients.json").read_text())["blocks"]["step_00_cd_filter"]["values"]
        == expected
    )
    assert [int(word, 16) for word in (path / "step_00_cd_filter.mem").read_text().split()] == [
        v % 1024 for v in expected
    ]
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    loop = f'for (int i = 0; i < {len(expected)}; i++) printf("%d ", (int)fxdsp_step_00_cd_filter[i]);'
    (tmp_path / "a.c").write_text(
        f'#include <stdio.h>\n#include "coefficients.h"\nint main(void) {{ {loop} }}\n'
    )
    subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "-I", path, "a.c"], cwd=tmp_path, check=True)
    assert list(map(int, subprocess.check_output([tmp_path / "a.out"]).split())) == expected


def test_exports_repeat_byte_for_byte(run, tmp_path):
    model = fxdsp.Model.load(run / "model.npz")
    assert contents(fxdsp.export(model, fxdsp.quantize(model), tmp_path / "again")) == contents(
        run / "export"
    )


def test_exporting_again_loses_nothing_and_leaves_nothing_stale(run, model, design):
    rtl = run / "export/rtl"
    (rtl / "mine.txt").write_text("mine")
    (rtl / "fxdsp_top.v").write_text("edited")
    fxdsp.export(model, design.model_copy(update={"blocks": design.blocks[:4]}), run / "export")
    assert (rtl / "mine.txt").read_text() == "mine"
    assert (rtl / "fxdsp_top.v.edited-1").read_text() == "edited"
    assert [path.name for path in rtl.glob("*step*")] == ["fxdsp_step_00.v"]


def test_a_strangers_file_stops_the_export(model, design, tmp_path):
    (tmp_path / "datasheet.md").write_text("mine")
    with pytest.raises(fxdsp.FxdspError, match=r"datasheet\.md exists"):
        fxdsp.export(model, design, tmp_path)
    assert list(contents(tmp_path).values()) == [b"mine"]


def test_an_interrupted_export_leaves_the_earlier_one(run, model, monkeypatch):
    before = contents(run)
    stage = folder.stage

    def interrupted(path, content):
        if path.name == "harness.v":
            raise KeyboardInterrupt
        return stage(path, content)

    monkeypatch.setattr(folder, "stage", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fxdsp.export(model, fxdsp.quantize(model, 8), run / "export")
    assert contents(run) == before


def test_firmware_can_tell_an_update_for_another_design(model, run, tmp_path):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    fxdsp.export_update(model, run / "export", tmp_path)
    other = fxdsp.export(model, fxdsp.quantize(model, 12), tmp_path / "other")
    fits = "fxdsp_update_fits(FXDSP_ID_LOW_VALUE, FXDSP_ID_HIGH_VALUE) && !fxdsp_update_fits(0, 0)"
    main = f"int main(void) {{ return !({fits} && fxdsp_update[0].address); }}\n"
    (tmp_path / "a.c").write_text(f'#include "update.h"\n#include "registers.h"\n{main}')

    def compiled(export):
        command = ["cc", "-std=c99", "-Wall", "-Werror", "-I", export, "a.c"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert compiled(run / "export").returncode == 0
    assert subprocess.run([tmp_path / "a.out"]).returncode == 0
    assert "another design" in compiled(other).stderr


@pytest.mark.parametrize(
    ("flags", "spelt_out"),
    [([], False), (["--booth"], True), (["--free-running"], True), (["--free-running", "--no-booth"], False)],
)
def test_multipliers_are_spelt_out_by_default_only_if_free_running(tiny_run, flags, spelt_out):
    printed = cli("export", *flags, "--run", tiny_run).stdout
    plain = "x * y" in (tiny_run / "export/rtl/fxdsp_multiplier.v").read_text()
    assert ("--no-booth" in printed) == spelt_out
    assert plain != spelt_out
