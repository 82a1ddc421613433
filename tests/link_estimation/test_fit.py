"""Reading a link from a capture whose data sheet is wrong."""

import numpy as np
import pytest
from support import AS_BUILT, SHEET, config

import fxdsp
from fxdsp.link_estimation.fit import fit_link


def fitted(*truth, stated=(), cut=False):
    link = config(*SHEET, *truth)
    capture = (
        fxdsp.simulate(link, blocks=1, symbols=2**14).cut(77, 16000)
        if cut
        else fxdsp.simulate(link, blocks=32)
    )
    return fit_link(config(*SHEET, *stated), capture), link.link


def assert_found(fit, truth, share, decibels):
    errors = np.abs(np.subtract(fit.dispersions(fit.link), fit.dispersions(truth)))
    power_errors = np.abs(np.subtract(fit.powers(fit.link), fit.powers(truth)))
    assert fit.adopted
    assert np.all(errors < share * np.abs(fit.dispersions(truth)))
    assert np.all(power_errors < decibels)
    assert np.all(errors < 5 * np.array(fit.dispersion_deviation_ps_per_nm))
    assert np.all(power_errors < 5 * np.array(fit.power_deviation_db))


def test_every_span_is_found_through_pmd_pdl_and_a_faulty_receiver(real_model):
    assert_found(real_model.link_fit, config(*SHEET, *AS_BUILT).link, 0.03, 0.3)


@pytest.mark.parametrize(
    ("truth", "stated", "cut"),
    [
        (["link.span_length_km=[70, 95, 84]", "transceiver.linewidth_khz=100"], [], True),
        (
            [
                "link.span_length_km=[70, 95, 84]",
                "transceiver.wdm_channels=3",
                "transceiver.wdm_spacing_ghz=30",
                "signal.launch_power_dbm=4",
            ],
            ["signal.launch_power_dbm=4"],
            False,
        ),
        (["link.beta2_ps2_per_km=[-22.5, 30, -21]"], ["link.beta2_ps2_per_km=[-21.67, 29, -21.67]"], False),
        (["link.spans=5"], [], False),
        (["link.spans=2", "link.span_length_km=120"], [], False),
    ],
    ids=["phase noise", "unstated neighbours", "compensating fibre", "more spans", "fewer, longer spans"],
)
def test_harder_links(truth, stated, cut):
    fit, link = fitted(*truth, stated=stated, cut=cut)
    assert_found(fit, link, 0.07, 0.8)
    assert bool(fit.warnings) == (link.spans != 3)


def test_where_the_data_says_little_the_sheet_stands_and_the_deviations_say_so():
    fit, link = fitted(
        "link.gamma_per_w_km=0", "link.span_length_km=[60, 110, 82]", stated=["link.gamma_per_w_km=0"]
    )
    total = sum(fit.dispersions(link))
    # Noise may move each span from the sheet's third, but by less than the deviation that the fit states.
    moved = np.subtract(fit.dispersions(fit.link), total / 3)
    assert np.all(abs(moved) < fit.dispersion_deviation_ps_per_nm)
    assert sum(fit.dispersions(fit.link)) == pytest.approx(total, rel=1e-3)
    assert min(fit.dispersion_deviation_ps_per_nm) > 150
    assert min(fit.power_deviation_db) > 2


@pytest.mark.parametrize(
    ("truth", "stated", "message"),
    [
        ([], ["link.spans=0"], r"dispersion of 40\d\d ps/nm, and the configuration 0"),
        (["link.beta2_ps2_per_km=21.67"], [], r"-40\d\d ps/nm.*sign is the opposite"),
        ([], ["link.beta2_ps2_per_km=[-21, -4, -4]"], r"40\d\d ps/nm.*number of spans"),
    ],
)
def test_a_link_that_cannot_be_guessed_is_refused_with_the_dispersion_found(truth, stated, message):
    with pytest.raises(fxdsp.FxdspError, match=message):
        fitted(*truth, stated=stated)
