from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from support import noise

import fxdsp
from fxdsp.fixed.engine import run_fixed
from fxdsp.report import compare, fresh_data
from fxdsp.report.fresh_data import fresh_runs


def test_the_split_blames_the_right_cause(model):
    few_coefficient_bits = fxdsp.quantize(model, coef_bits=5, signal_bits=16)
    few_signal_bits = fxdsp.quantize(model, coef_bits=16, signal_bits=7)
    first, second = fxdsp.compare(model, [few_coefficient_bits, few_signal_bits]).fixed
    assert first.coefficients_db > 0.95 * first.penalty_db
    assert 0.95 * first.penalty_db > 0.1
    assert second.signal_rounding_db > 0.8 * second.penalty_db
    assert 0.8 * second.penalty_db > 0.3
    assert abs(second.coefficients_db) < 0.02 * second.penalty_db
    assert second.esnr_db == fxdsp.esnr_db(
        run_fixed(few_signal_bits, model.held_out).out, model.held_out, model.config
    )


def test_clipping_is_blamed_for_spikes(model, design):
    spiked = model.held_out.rx.copy()
    spiked[:, 0, 100] *= 30
    [result] = fxdsp.compare(model, [design], replace(model.held_out, rx=spiked)).fixed
    assert abs(result.clipping_db) > 20 * abs(result.signal_rounding_db)
    assert result.saturations["input"] >= len(spiked)


def test_training_data_is_never_measured(model, design):
    seen = model.calibration
    fresh = model.held_out
    with pytest.raises(fxdsp.FxdspError, match="trained on this data"):
        fxdsp.compare(model, [design], replace(seen, rx=2 * seen.rx))
    mixed = replace(seen, rx=np.concatenate([seen.rx, fresh.rx]), tx=np.concatenate([seen.tx, fresh.tx]))
    assert fxdsp.compare(model, [design], mixed) == fxdsp.compare(model, [design])


def test_a_simulated_link_is_measured_on_enough_fresh_symbols(model, design):
    result = fxdsp.compare(model, [design], fresh=True)
    [fixed] = result.fixed
    assert result.data == "fresh"
    assert result.symbols > 2 * model.held_out.tx.size // 2
    assert 0 < fixed.penalty_ci95_db < 0.02
    assert min(fixed.esnr_ci95_db, result.float_esnr_ci95_db) * 1.5 > 0.02
    assert max(fixed.esnr_ci95_db, result.float_esnr_ci95_db) <= 0.03
    assert {baseline.pmd_inverse for baseline in result.baselines} == {"ideal"}
    assert not set(fresh_runs(model).capture.fingerprints()) & {*model.seen, *model.held_out.fingerprints()}


@pytest.fixture
def three_batches(monkeypatch):
    """Fresh symbols come in three short batches, whatever their interval."""
    limits = {"_ENOUGH_DB": 0, "_MOST_BATCH_SYMBOLS": 4096, "_MOST_SYMBOLS": 3 * 4096}
    for name, value in limits.items():
        monkeypatch.setattr(fresh_data, name, value)


def test_each_receiver_runs_once_on_each_fresh_block(model, design, three_batches, monkeypatch):
    blocks = fresh_runs(model, [design]).capture.fingerprints()
    runs = Counter()

    def counting(run):
        def counted(receiver, capture):
            runs.update((receiver.identifier(), block) for block in capture.fingerprints())
            return run(receiver, capture)

        return counted

    for module in (compare, fresh_data):
        for name in {"run_chain", "run_fixed"} & set(vars(module)):
            monkeypatch.setattr(module, name, counting(getattr(module, name)))
    fxdsp.compare(model, [design], fresh=True)
    assert {runs[model.chain.identifier(), block] for block in blocks} == {1}
    assert {runs[design.identifier(), block] for block in blocks} == {1}


def test_runs_in_batches_give_the_figures_of_one_run_on_all_the_blocks(model, three_batches):
    design = fxdsp.quantize(model, 7)
    in_batches = fxdsp.compare(model, [design], fresh=True)
    assert in_batches.symbols == 3 * 4096
    assert in_batches.fixed[0].saturations
    assert in_batches == fxdsp.compare(model, [design], fresh_runs(model, [design]).capture)


def test_fresh_symbols_never_stand_in_for_a_capture_that_is_unlike_them(model, caplog):
    held_out = model.held_out
    assert fresh_runs(replace(model, held_out=replace(held_out, simulated_with=None))) is None
    noisier = held_out.rx + 0.1 * noise(0, *held_out.rx.shape) / model.chain.input_scale
    result = fxdsp.compare(replace(model, held_out=replace(held_out, rx=noisier)), [], fresh=True)
    assert result.data == "held-out"
    assert "changed since" in caplog.text


def test_a_poor_result_is_never_silent(model, design, caplog):
    fxdsp.compare(model, [design])
    assert not caplog.records
    fxdsp.compare(model, [fxdsp.quantize(model, coef_bits=12, signal_bits=5)])
    assert "Most of it is signal rounding" in caplog.text
    assert "retrain" not in caplog.text
    fxdsp.compare(model, [], fxdsp.simulate(model.config, blocks=4, seed=5, pmd_seed=99))
    assert "retrain with `train --from`" in caplog.text
