"""Per-span keys."""

import pytest
from support import config

import fxdsp
from fxdsp.config.text import to_toml


def test_lists_count_the_spans_and_numbers_fill_in(tmp_path):
    link = config("link.span_length_km=[80, 40.5]", "link.dispersion_ps_per_nm_km=[17, -34]")
    assert link.link.spans == 2
    assert link.link.length_km == 120.5
    assert [span.gamma_per_w_km for span in link.link.fibres] == [1.2, 1.2]
    assert link.link.total_beta2_ps2 == pytest.approx(21.68 * (81 - 80), abs=0.01)
    (tmp_path / "a.toml").write_text(to_toml(link))
    assert fxdsp.load_config(tmp_path / "a.toml") == link
    assert fxdsp.Config.model_validate_json(link.model_dump_json()) == link


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["link.spans=3", "link.pdl_db=[0, 1]"], "pdl_db lists 2 values, and there are 3 spans"),
        (["link.span_length_km=[80, 90]", "link.pdl_db=[0]"], "pdl_db lists 1 values"),
        (["link.span_length_km=[80, 90000]"], "less than or equal to 500"),
        (["link.span_length_km=[80, [1]]"], "valid number"),
        (["link.span_length_km=[]"], "empty list"),
        (["link.beta2_ps2_per_km=[-21, -2e-26]"], "ps²/km"),
        (["transceiver.rx_skew_ps=[1, 2]"], "XI, XQ, YI, YQ"),
    ],
)
def test_a_wrong_list_is_named(settings, message):
    with pytest.raises(fxdsp.FxdspError, match=message):
        config(*settings)
