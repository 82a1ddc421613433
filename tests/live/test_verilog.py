import re
import shutil
import subprocess
from functools import partial
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support import ROOT, SEED, TINY, cli, cli_json, config, error_db, fusesoc, lint, needs, slang_diagnostics

import fxdsp
from fxdsp.fixed.trace import input_counts
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.live.modules import MODELLED_MODULES, MODULES
from fxdsp.hardware.live.registers import ReceiverMap, snapshot_words
from fxdsp.hardware.rtl.templates import runner
from fxdsp.hardware.synth import fpga
from fxdsp.hardware.synth.netlist import Resources
from fxdsp.hardware.synth.tools import selected, yosys
from fxdsp.hardware.verify.formal import prove
from fxdsp.hardware.verify.receiver import check_receiver
from fxdsp.hardware.verify.simulation import Ways, built
from fxdsp.live.engine import LiveEngine, snapshot_buffer
from fxdsp.live.reception import received
from fxdsp.live.slow_loop import refreshed
from fxdsp.support.arrays import to_field


def test_the_list_of_modules_has_every_template():
    templates = (ROOT / "hdl_templates/live").glob("*.v.j2")
    assert sorted(MODULES) == sorted(path.name.removesuffix(".v.j2") for path in templates)


@pytest.mark.parametrize("module", MODELLED_MODULES)
def test_each_module_has_a_model_function_of_its_name(module):
    assert getattr(import_module(f"fxdsp.live.blocks.{module}"), module).__name__ == module


def test_the_plain_export_lies_unchanged_inside(tiny_qam, live_export, tmp_path):
    plain = ExportFolder.open(fxdsp.export(tiny_qam, live_export.layout.design, tmp_path / "plain"))
    changed = {name for name, digest in plain.written.items() if live_export.written[name] != digest}
    assert changed == {"files.f", "fxdsp.core", "datasheet.md", "clock.sdc", "clock.xdc"}
    assert plain.receiver is None
    assert not [name for name in plain.written if "receiver" in name]


@pytest.mark.parametrize("option", ["--static", "--flush", "--bus-clock-mhz=100"])
def test_what_cannot_be_combined_is_refused_by_name(live_run, option):
    result = cli("export", "--receiver", option, "--run", live_run)
    assert result.exit_code == 2
    assert "--receiver" in result.output
    assert option.split("=")[0] in result.output


def test_sop_tracking_needs_the_receiver(live_run):
    result = cli("export", "--steer", "--run", live_run)
    assert result.exit_code == 2
    assert "Add --receiver" in result.output


def test_gaussian_symbols_are_refused_and_the_export_stays(tiny_run):
    result = cli("export", "--receiver", "--run", tiny_run)
    assert result.exit_code == 2
    assert "Gaussian" in result.output
    assert not ExportFolder.open(tiny_run / "export").changed("")


def test_apply_gives_symbols_without_the_sent_ones(tiny_qam, live_run, tmp_path):
    stream = fxdsp.simulate_stream(tiny_qam.config, 6000, seed=SEED)
    np.savez(tmp_path / "rx.npz", rx=stream.rx[0])
    result = cli_json(
        "apply", tmp_path / "rx.npz", "--engine", "fixed", "--run", live_run, "-o", tmp_path / "o.npz"
    )
    out = np.load(tmp_path / "o.npz")
    assert np.array_equal(out["symbols"], fxdsp.receive(live_run / "export", stream).symbols)
    assert result["locked_from"] == [np.argmax(out["locked"][0])]
    assert not result["warnings"]
    assert error_db(out["symbols"][..., 100:-100], stream.tx[..., 100:-100]) < 1 - tiny_qam.esnr_db


def test_short_blocks_come_out_aligned_with_a_warning(tiny_qam, live_export, caplog):
    blocks = tiny_qam.held_out.select(slice(3))
    live = live_export.receiver
    symbols = fxdsp.receive(live_export.path, blocks).symbols
    assert error_db(symbols, blocks.tx) < 1.5 - tiny_qam.esnr_db
    assert "not locked at the end of 3 of 3" in caplog.text
    assert np.array_equal(symbols, received(live, blocks, lambda: LiveEngine(live), piece_symbols=37).symbols)


def test_the_three_engines_give_the_same_symbols(tiny_qam, live_export):
    needs("icarus")
    capture = tiny_qam.held_out.select(slice(1)).cut(0, 60)
    fixed, *others = (
        fxdsp.receive(live_export.path, capture, e, simulator="icarus") for e in ("fixed", "fxpmath", "rtl")
    )
    assert all(np.array_equal(fixed.symbols, other.symbols) for other in others)


def test_the_verilog_is_clean(live_export):
    needs("verilator")
    assert lint(live_export.path) == (0, "")
    assert slang_diagnostics(live_export.path) == 0


def test_the_verilog_of_several_lanes_with_the_sop_tracker_is_clean(tiny_qam, tmp_path):
    needs("verilator")
    folder = fxdsp.export(tiny_qam, fxdsp.quantize(tiny_qam), tmp_path, receiver=True, lanes=3, steer=True)
    assert lint(folder) == (0, "")
    assert slang_diagnostics(folder) == 0


def test_every_bit_is_the_models_with_the_loops_closed(live_export):
    needs("verilator")
    found = check_receiver(live_export, Ways(simulator="verilator", fail_fast=True))
    assert not found.problems
    assert found.samples > 5000
    assert {"receiver_limits", "receiver_traffic", "receiver_memories", "receiver_sincos"} < set(found.tests)


@pytest.mark.slow
def test_all_that_a_host_sees_is_proven(live_export):
    assert "the receiver's registers" in cli("cosim", "--formal", "--export", live_export.path).stdout


def test_faults_on_one_value_are_refuted_each_in_its_module(live_export):
    faults = {
        "bus_bridge": ("&& &s_axil_wstrb", "&& (&s_axil_wstrb || s_axil_wdata == 55555)"),
        "receiver_registers": ("address == CONTROL ?", "address == CONTROL && reg_wdata != 55555 ?"),
        "sequencer": ("back_beat == decisions_beat", "back_beat == decisions_beat && back_beat != 55555"),
        "snapshot_buffer": (".write_data(in)", ".write_data(row == 12345 ? 0 : in)"),
    }
    for module, (old, new) in faults.items():
        path = live_export.path / f"rtl/fxdsp_{module}.v"
        path.write_text(path.read_text().replace(old, new))
    proofs = {proof.subject: proof.failed for proof in prove(live_export.path)}
    assert "passes_on_each_access_once_and_unchanged" in proofs["bus_bridge"]
    assert "passes_on_each_command_and_snapshot_read_once" in proofs["receiver_registers"]
    assert "starts_the_decisions_once_and_on_time" in proofs["sequencer"]
    assert proofs["sample_buffer"]
    assert not proofs["decision_buffer"], "it has fewer rows than that"


@pytest.mark.slow
def test_an_sram_that_gives_data_only_after_a_read_can_replace_the_memory(live_export):
    needs("icarus")
    path = live_export.path / "rtl/fxdsp_snapshot_memory.v"
    forgetful = "always @(posedge clk) if (!enable || write) read_data <= {WIDTH{1'bx}};\nendmodule"
    path.write_text(path.read_text().replace("endmodule", forgetful))
    with built(live_export, "host", 0, Ways(simulator="icarus")) as (session, problems):
        assert not problems
        assert not session.run()


@pytest.mark.slow
def test_fusesoc_simulates_the_whole_receiver_and_would_fail(pristine_live_run, tmp_path):
    needs("icarus")
    export = shutil.copytree(pristine_live_run / "export", tmp_path / "export")
    assert "words of the receiver equal" in fusesoc(export, "sim", tmp_path).stdout
    path = export / "rtl/fxdsp_nco.v"
    path.write_text(path.read_text().replace(".CONJUGATE(1'b1)", ".CONJUGATE(1'b0)"))
    assert fusesoc(export, "sim", tmp_path).returncode != 0
    assert fusesoc(export, "sim_chain", tmp_path).returncode == 0


def test_synthesis_adds_the_blocks_round_the_chain(live_export, monkeypatch):
    """A stand-in maps each module to one gate, or to two if it has parts cut out."""
    mapped = []

    def map_module(export, module, target, speed_grade, without=()):
        mapped.append(module)
        return Resources(2 if without else 1, 0, 0, 0, 1), None

    monkeypatch.setattr(fpga, "map_module", map_module)
    whole = cli_json("synth", "--export", live_export.path)
    alone = cli_json("synth", "--export", live_export.path, "--chain-only")
    assert {"equalizer", "front_end", "receiver"} < set(mapped)
    assert "sop_tracker" not in mapped
    assert whole["total"]["logic"] == alone["total"]["logic"] + 13
    assert not whole["warnings"]
    assert "chain alone" in alone["warnings"][0]
    assert not alone["receiver"]


def test_a_part_is_cut_out_at_any_depth(live_export, tmp_path):
    script = f"{selected(live_export, 'host_interface', ['snapshot_memory*'])}\nmemory_collect"
    yosys(
        live_export, f"{script}; select -assert-none t:$mem*; select -assert-count 2 i:*read_data", tmp_path
    )


@pytest.mark.slow
def test_no_block_is_much_slower_than_the_chain(tiny_qam, shared, tmp_path):
    folder = fxdsp.export(tiny_qam, fxdsp.quantize(tiny_qam), tmp_path, receiver=True, steer=True)
    found = fxdsp.synth(folder, "asic", liberty=shared / "sg13g2_typical.lib")
    chain_ns = max(step.critical_path_ns or 0 for step in found.steps)
    assert len(found.receiver) == 13
    assert all(block.critical_path_ns < 1.15 * chain_ns for block in found.receiver)
    assert found.silicon.gate_equivalents > sum(block.gate_equivalents for block in found.receiver) > 500_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bits", "options", "simulator"),
    [
        (10, {}, "icarus"),
        (6, {"lanes": 3, "prefix": "rx", "pipeline": "deep", "steer": True}, "verilator"),
        (16, {"lanes": 8, "free_running": True, "active_low_reset": True, "booth": True}, "verilator"),
        (8, {"lanes": 34}, "verilator"),  # its sums have several groups, and the last is not full
    ],
)
def test_cosim_passes_with_the_loops_closed(tiny_qam, tmp_path, bits, options, simulator):
    needs(simulator)
    folder = fxdsp.export(tiny_qam, fxdsp.quantize(tiny_qam, bits), tmp_path, receiver=True, **options)
    assert lint(folder) == (0, "")
    assert slang_diagnostics(folder) == 0
    verdict = fxdsp.cosim(folder, simulator=simulator)
    assert verdict.passed, verdict.problems
    assert "receiver_stages" in verdict.tests


@pytest.mark.slow
def test_cosim_passes_at_128_lanes(tiny_qam, tmp_path):
    needs("verilator")
    folder = fxdsp.export(tiny_qam, fxdsp.quantize(tiny_qam), tmp_path, receiver=True, lanes=128)
    assert slang_diagnostics(folder) == 0
    verdict = fxdsp.cosim(folder)
    assert verdict.passed, verdict.problems
    assert "receiver_stages" in verdict.tests


@pytest.mark.slow
def test_the_verilog_of_the_papers_link_starts_blind(tmp_path):
    """The engine rtl fails unless the Verilog gives the model's bits, here through a whole search."""
    needs("verilator")
    model = fxdsp.train(config("signal.modulation=16qam", "signal.rolloff=0.1"))
    folder = fxdsp.export(model, fxdsp.quantize(model), tmp_path, receiver=True, steer=True)
    verdict = fxdsp.cosim(folder)
    assert verdict.passed, verdict.problems
    assert "receiver_stages" in verdict.tests
    motion = fxdsp.Motion(rx_rotation_krad_s=200, level_db=-1.5, frequency_mhz=400, linewidth_khz=20)
    reception = fxdsp.receive(folder, fxdsp.simulate_stream(model.config, 52_000, motion, seed=SEED), "rtl")
    assert 10_000 < reception.locked_from[0] < 50_000
    assert reception.snr_db > model.esnr_db - 1.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "old", "new"),
    [
        ("lms_update", r"constrained \? whitened", "1'b0 ? whitened"),
        ("lms_update", "mu_shift >= 16", "1'b0"),
        ("lms_update", r"word_count <= word_count \+ 1", "word_count <= word_count + 2"),
        ("handover", r"is_beyond_slew\(cfo, pending_cfo, CFO_SLEW\)", "1'b0"),
        ("handover", r"is_beyond_slew\(pending_cfo, cfo, CFO_SLEW\)", "1'b0"),
        ("acquisition", r"needs_handover \? CFO_HANDOVER", "1'b1 ? CFO_HANDOVER"),
        ("acquisition", r"mse_y > \{1'b0", "mse_y > {1'b1"),
        ("acquisition", r"mse_x > \{1'b0", "mse_x > {1'b1"),
        ("acquisition", r"mse_y < \{1'b0", "mse_y < {1'b1"),
        ("acquisition", r"mse_x < \{1'b0", "mse_x < {1'b1"),
        (
            "sequencer",
            r"\{awaits_decisions, decisions_are_due\} <= \{2\{!has_word\}\}",
            "decisions_are_due <= !has_word",
        ),
        ("sequencer", r"\(taps_are_due \|\| ", "("),
        ("sequencer", r"\(decisions_are_due \|\| ", "("),
        ("agc", "gain_next < MIN_GAIN", "1'b0"),
        ("agc", "gain_next > MAX_GAIN", "1'b0"),
        ("agc", r"jumped \? 0 : blocks_since_jump", "blocks_since_jump"),
        ("front_end", r"if \(epoch_ends\) applied_cfo", "applied_cfo"),
        ("sequencer", r"commits \? rotation : committed_rotation", "committed_rotation"),
        ("sequencer", r"\{commit_armed, commit_under_way,", "{commit_under_way,"),
        ("sequencer", r" && !commit_under_way\) commit_armed", ") commit_armed"),
        ("sequencer", r"awaits_decisions +<= 1'b0;\s+decisions_are", "decisions_are"),
        ("sequencer", r"(CANCEL\]\)) commit_armed <= 1'b0", r"\1 {commit_armed, commit_under_way} <= 0"),
        ("snapshot_buffer", r"\} \+ 1 == rows", "} == rows"),
        ("snapshot_buffer", r"\.address\(row\)", ".address(row & 8191)"),
        ("bus_bridge", r"s_axil_bvalid, s_axil_rvalid\} <= 0", "s_axil_rvalid} <= 0"),
        ("bus_bridge", r"s_axil_bvalid, s_axil_rvalid\} <= 0", "s_axil_bvalid} <= 0"),
        ("snapshot_memory", r"\[0:ROWS-1\]", "[0:ROWS-2]"),
        ("receiver_registers", r"reg_read && status\[SNAPSHOT_READY\] &&", "reg_read &&"),
        ("host_interface", "samples_full && decisions_full", "samples_full"),
        ("host_interface", r"\.rows\(recorded_words\)", ".rows(snapshot_words)"),
        ("signal_monitor", "= &has_enough", "= &has_enough[2*CLASSES-2:0]"),
        ("signal_monitor", "level >= los_below", "level > los_below"),
        ("signal_monitor", r"\] >= min_count", "] > min_count"),
        ("receiver", "covered && !loss_of_signal", "covered"),
        ("receiver", "covered && !loss_of_signal", "!loss_of_signal"),
        ("acquisition", "mse_is_low && has_data", "mse_is_low"),
        ("sincos", r"200: size = (\d+)", r"200: size = \1 + 1"),
    ],
)
def test_a_wrong_receiver_fails(live_export, module, old, new):
    needs("verilator")
    path = live_export.path / f"rtl/fxdsp_{module}.v"
    text, count = re.subn(old, new, path.read_text(), count=1)
    path.write_text(text)
    problems = check_receiver(live_export, Ways(simulator="verilator", fail_fast=True)).problems
    assert count
    assert problems
    assert "does not build" not in problems[0]


@pytest.mark.slow
def test_each_block_is_checked_on_its_own(tmp_path):
    needs("icarus")
    model = fxdsp.train(config(*TINY, "signal.modulation=32qam", "simulation.blocks=32"))
    live_export = ExportFolder.open(
        fxdsp.export(model, fxdsp.quantize(model), tmp_path, receiver=True, steer=True)
    )
    assert slang_diagnostics(tmp_path) == 0
    path = live_export.path / "rtl/fxdsp_error_detector.v"
    path.write_text(path.read_text().replace("< 13 *", "< 12 *"))
    verdict = fxdsp.cosim(live_export.path, simulator="icarus", blocks=True)
    assert "steering" in verdict.tests
    assert [problem.split(":")[0] for problem in verdict.problems] == ["carrier_recovery"]


def build_host(export, folder):
    """Compile host.cpp with the export's driver and its Verilog, as a.out."""
    shutil.copytree(export, folder / "export")
    shutil.copy(Path(__file__).with_name("host.cpp"), folder)
    run = partial(subprocess.run, cwd=folder, check=True)
    strict = ["-std=c99", "-Wall", "-Wextra", "-Wconversion", "-pedantic", "-Werror"]
    run(["gcc", *strict, "-c", "export/receiver.c"])
    verilator, environment = runner().simulators.verilator(folder)
    top = ["--prefix", "Vtop", "--top-module", "fxdsp_receiver"]
    run([verilator, "--cc", "-Mdir", ".", *top, "-F", "export/files.f"], env=environment)
    root = subprocess.check_output(
        [verilator, "--getenv", "VERILATOR_ROOT"], env=environment, text=True
    ).strip()
    sources = [
        "host.cpp",
        "verilated.cpp",
        "verilated_threads.cpp",
        *(path.name for path in folder.glob("Vtop*.cpp")),
    ]
    (folder / "all.cc").write_text("".join(f'#include "{name}"\n' for name in sources))
    includes = [f"-I{root}/include", f"-I{root}/include/vltstd", "-I.", "-Iexport"]
    run(["g++", "-O1", "-w", *includes, "all.cc", "receiver.o", "-pthread"])


def converse(folder, export):
    """Run the host program, and answer its snapshot with a round. Return all that it printed, by name."""
    with subprocess.Popen(
        ["./a.out"], cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as host:

        def numbers(dtype=int):
            return np.array(host.stdout.readline().split(), float).astype(dtype)

        said = SimpleNamespace()
        (said.too_early,) = numbers()
        said.locked, said.gain, said.snr = numbers(float)
        (said.snapshot_beat,) = numbers()
        said.samples = numbers()
        said.decisions = numbers()
        said.taps = numbers()
        said.writes = fxdsp.refresh(export, said.samples, said.decisions, said.taps).writes
        print(len(said.writes), *np.ravel(said.writes), file=host.stdin, flush=True)
        said.commit_beat, said.words = numbers()
        said.last_symbols = numbers()
        (said.too_late,) = numbers()
        (said.refused,) = numbers()
    assert host.returncode == 0
    return said


@pytest.mark.slow
def test_the_driver_does_a_round_on_the_verilog(tiny_qam, live_export):
    """The stream never pauses. The program prints where the snapshot and the commit fell."""
    needs("verilator")
    live = live_export.receiver
    stream = fxdsp.simulate_stream(tiny_qam.config, 2**15, fxdsp.Motion(level_db=1), seed=SEED)
    source = input_counts(live.chain, stream.rx[0]).values
    with runner().scratch() as folder:
        (folder / "in.hex").write_bytes(live_export.layout.input.to_hex(source))
        build_host(live_export.path, folder)
        said = converse(folder, live_export.path)
    assert said.too_early == 2, "NOT_LOCKED"
    assert said.too_late == 4, "TOO_LATE"
    assert said.refused == 5, "REFUSED"
    assert said.locked
    assert said.gain == pytest.approx(10**-0.05, rel=0.02)
    assert 10 * np.log10(said.snr) == pytest.approx(tiny_qam.esnr_db, abs=1.5)

    engine = LiveEngine(live)
    field = to_field(source.take(np.arange(2 * said.words + 100), axis=1, mode="wrap"))
    output = engine(field[:, : said.commit_beat])
    snapshot = snapshot_buffer(live, output, said.snapshot_beat, live.snapshot_words)
    assert np.array_equal(snapshot_words(live, snapshot).samples, said.samples)
    assert np.array_equal(snapshot_words(live, snapshot).decisions, said.decisions)
    commit = refreshed(
        live, live.chain, snapshot, said.taps.astype(float).view(complex).reshape(2, 2, -1)
    ).commit
    assert ReceiverMap(live).of_commit(commit) == said.writes
    assert commit.tap_change.any()
    engine.commit(commit)
    symbols = engine(field[:, said.commit_beat :]).symbols[:, : said.words - len(output.stages)]
    assert np.array_equal(said.last_symbols, symbols[0, -len(said.last_symbols) :].real)
