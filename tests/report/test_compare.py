from dataclasses import replace

import numpy as np
import pytest

import fxdsp
from fxdsp.fixed.engine import run_fixed


def test_the_split_blames_the_right_cause(model):
    few_coefficient_bits = fxdsp.quantize(model, coef_bits=5, signal_bits=16)
    few_signal_bits = fxdsp.quantize(model, coef_bits=16, signal_bits=7)
    first, second = fxdsp.compare(model, [few_coefficient_bits, few_signal_bits]).fixed
    assert first.coefficients_db > 0.95 * first.penalty_db > 0.1
    assert (
        second.signal_rounding_db > 0.8 * second.penalty_db > 0.3
        and abs(second.coefficients_db) < 0.02 * second.penalty_db
    )
    assert second.esnr_db == fxdsp.esnr_db(
        run_fixed(few_signal_bits, model.held_out).out, model.held_out, model.config
    )


def test_clipping_is_blamed_for_spikes(model, design):
    spiked = model.held_out.rx.copy()
    spiked[:, 0, 100] *= 30
    [result] = fxdsp.compare(model, [design], replace(model.held_out, rx=spiked)).fixed
    assert abs(result.clipping_db) > 20 * abs(result.signal_rounding_db) and result.saturations[
        "input"
    ] >= len(spiked)


def test_training_data_is_never_measured(model, design):
    seen, fresh = model.calibration, model.held_out
    with pytest.raises(fxdsp.FxdspError, match="trained on this data"):
        fxdsp.compare(model, [design], replace(seen, rx=2 * seen.rx))
    mixed = replace(seen, rx=np.concatenate([seen.rx, fresh.rx]), tx=np.concatenate([seen.tx, fresh.tx]))
    assert fxdsp.compare(model, [design], mixed) == fxdsp.compare(model, [design])
