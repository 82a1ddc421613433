import pytest
from support import EXAMPLES, ROOT, config

import fxdsp
from fxdsp.config.file import override
from fxdsp.config.schema import Config


def test_dispersion_in_either_unit():
    assert config("link.dispersion_ps_per_nm_km=17").link.beta2_ps2_per_km == pytest.approx(-21.68, abs=0.01)
    overridden = fxdsp.load_config(EXAMPLES / "metro_64gbd.toml", ["link.beta2_ps2_per_km=-5"])
    assert overridden.link.beta2_ps2_per_km == -5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["link.span=3"], "Did you mean link.span"),
        (["signal.spans=3"], "Did you mean link.spans"),
        (["lnk.spans=3"], r"Did you mean \[link\]"),
        (["spans=3"], "link.spans"),
        (["link.spans"], "section.key=value"),
        (["link.span_length_km=-1"], "span_length_km = -1: it should be greater than 0"),
        (["link.span_length_km=100000"], "Check the unit"),
        (["signal.symbol_rate_gbaud=32e9"], "Check the unit"),
        (["link.beta2_ps2_per_km=-2.1e-26"], "ps²/km"),
        (["link.spans=true"], "integer"),
        (["link.gamma_per_w_km=nan"], "finite"),
        (["model.dgd_taps=4"], "odd"),
        (["signal.modulation=8psk"], "16qam"),
        (["link.beta2_ps2_per_km=-20", "link.dispersion_ps_per_nm_km=17"], "not both"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(fxdsp.FxdspError, match=message):
        config(*settings)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_as_people_save_them(tmp_path, encoding):
    text = '# ps²/km\r\n[Link]\r\nSpans = 3\r\n[SIGNAL]\r\nmodulation = "16-QAM"\r\n'
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    assert fxdsp.load_config(tmp_path / "a.toml") == config("link.spans=3", "signal.modulation=16qam")


def test_every_key_is_documented():
    manual = (ROOT / "docs/configuration.md").read_text()
    tables = [table for table in Config().model_dump().values() if isinstance(table, dict)]
    assert [key for table in tables for key in table if f"`{key}`" not in manual] == []


def test_numbers_in_quotes_and_characters_from_a_data_sheet(tmp_path):
    text = (
        '[link]\nspans\u00a0= "3"\nbeta2_ps2_per_km =\u202f"\u221220.5 "\namplifier_noise = "False"\u00a0\n'
    )
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    meant = config("link.spans=3", "link.beta2_ps2_per_km=-20.5", "link.amplifier_noise=false")
    assert fxdsp.load_config(tmp_path / "a.toml") == meant
    assert (
        config('link.spans="3"', "link.beta2_ps2_per_km=\u00a0-20.5", "link.amplifier_noise=False") == meant
    )
    with pytest.raises(fxdsp.FxdspError, match="1,000"):
        config('link.span_length_km="1,000"')


@pytest.mark.parametrize("depth", [100, 3000])
def test_deep_nesting_is_refused(tmp_path, depth):
    lists = "[" * depth + "]" * depth
    tables = "{a=" * depth + "1" + "}" * depth
    for text in (f"a = {lists}", f"a = {tables}", "[" + "a." * depth + "a]"):
        (tmp_path / "a.toml").write_text(text)
        with pytest.raises(fxdsp.FxdspError, match="nested"):
            fxdsp.load_config(tmp_path / "a.toml")
    with pytest.raises(fxdsp.FxdspError, match="nested"):
        config(f"link.spans={lists}")


def test_a_change_leaves_unset_keys_unset():
    changed = override(config("model.dgd_taps=5"), ['link.dispersion_ps_per_nm_km=["17", 4]'])
    assert changed.model.model_fields_set == {"dgd_taps"}
    assert changed.link.spans == 2


@pytest.mark.parametrize(
    ("text", "warns"), [("", True), ("# a\n[link]\n", True), ("[link]\nspans = 10", False)]
)
def test_a_file_that_sets_no_key_is_warned_about(tmp_path, caplog, text, warns):
    (tmp_path / "a.toml").write_text(text)
    fxdsp.load_config(tmp_path / "a.toml")
    assert ("sets no key" in caplog.text) == warns
