"""One recording, saved in every format and layout, reads as the same numbers."""

import io
import sys
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from file_writers import (
    CHANNEL_WRITERS,
    CHANNELS,
    COUNTS,
    FIELD,
    WRITERS,
    cells,
    infiniium,
    keysight_binary,
    lecroy,
    table,
)
from hypothesis import given
from hypothesis import strategies as st
from support import cli, cli_json

from fxdsp import FxdspError
from fxdsp.importer.formats import text
from fxdsp.importer.formats.dialect import Dialect
from fxdsp.importer.received import find_received
from fxdsp.importer.variables import read_files, read_variables


def received(*paths, wanted=(), raw_type=None):
    found = find_received(read_files(paths, raw_type), wanted)
    return np.array(list(found.channels.values())), found.rates_hz


@pytest.mark.parametrize("name", WRITERS)
def test_the_same_field_and_rate(tmp_path, name):
    WRITERS[name](tmp_path / name)
    channels, rates = received(tmp_path / name)
    scale = {"sheet.csv": 64, "archive.sigmf": 2**15}.get(name, 1)
    np.testing.assert_allclose(channels * scale, np.tile(COUNTS, 3 if "rows.txt" in name else 1), atol=1e-9)
    assert rates == (() if "no rate" in name else (80e9,))


@pytest.mark.parametrize("name", CHANNEL_WRITERS)
def test_one_file_a_channel(tmp_path, name):
    if name.endswith(("trc", "bin", "wfm", "isf")):
        pytest.importorskip("RigolWFM")
    paths = [tmp_path / name.replace("#", str(k + 1)) for k in range(4)]
    for k, path in enumerate(paths):
        CHANNEL_WRITERS[name](path, k)
    channels, rates = received(*paths)
    assert np.array_equal(channels, COUNTS)
    assert rates == (80e9,)
    with pytest.raises(FxdspError, match="on one polarization"):
        received(*paths[:2])


def test_without_the_reader_the_format_and_both_remedies_are_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "RigolWFM.wfm", None)
    lecroy(tmp_path / "a", 0)
    with pytest.raises(FxdspError, match=r"LeCroy \.trc.*\[scopes\].*MATLAB"):
        read_variables(tmp_path / "a")


def test_of_a_sequence_only_the_first_segment_is_read_with_a_warning(tmp_path, caplog):
    parser = pytest.importorskip("RigolWFM.lecroy_2_3_le_trc").Lecroy23LeTrc
    lecroy(tmp_path / "a.trc", 0, segments=3)
    assert parser.from_bytes((tmp_path / "a.trc").read_bytes()[11:]).wavedesc.subarray_count == 3
    assert np.array_equal(read_variables(tmp_path / "a.trc").arrays["CH1"], COUNTS[0, :100])
    assert "holds 3 segments" in caplog.text


def test_the_list_of_one_channel_has_its_rate(tmp_path):
    pytest.importorskip("RigolWFM")
    keysight_binary(tmp_path / "a.bin", 0)
    assert cli_json("import", tmp_path / "a.bin", "--list")["sample_rates_gsps"] == [80]


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.wfm", "Infiniium.*HDF5"), ("a.bin", "no .bin file of.*--raw-type"), ("a.Wfm.bin", "Give a.bin")],
)
def test_a_binary_that_no_reader_knows_is_named_for_what_it_may_be(tmp_path, name, message):
    pytest.importorskip("RigolWFM")
    (tmp_path / name).write_bytes(b"\x07\0\0\0" + COUNTS.tobytes())
    with pytest.raises(FxdspError, match=message):
        read_variables(tmp_path / name)


@pytest.mark.parametrize(
    ("names", "order"), [("TxYQ TxXI TxYI TxXQ", [1, 3, 2, 0]), ("d c b a", [0, 1, 2, 3]), ("y x", [1, 0])]
)
def test_the_symbols_may_have_a_file_a_channel(tmp_path, names, order):
    WRITERS["a.mat"](tmp_path / "a.mat")
    stems = names.split()
    options = []
    for stem, row in zip(stems, COUNTS if len(stems) == 4 else FIELD, strict=True):
        np.savetxt(tmp_path / f"{stem}.txt", row)
        options += ["--symbols", tmp_path / f"{stem}.txt"]
    taken = cli_json("import", tmp_path / "a.mat", "--list", *options)["symbol_variables"]
    assert [name.partition("/")[0] for name in taken] == [stems[k] for k in order]


def test_raw_files_need_their_type(tmp_path):
    paths = [tmp_path / "x.dat", tmp_path / "y.dat"]
    for path, pair in zip(paths, (COUNTS[:2], COUNTS[2:]), strict=True):
        pair.T.astype("<i2").tofile(path)
    assert np.array_equal(received(*paths, raw_type="sc16")[0], COUNTS)
    with pytest.raises(FxdspError, match="--raw-type"):
        received(*paths)


@pytest.mark.parametrize(
    "wanted", ["a.x a.y", "b{1} b{2}", "b", "m[3] m[4] m[5] m[6]", "7 8 9 10", "A/X b{2}"]
)
def test_a_choice_of_variables_and_columns(tmp_path, wanted):
    others = {"a": {"x": FIELD[0], "y": FIELD[1]}, "b": cells(FIELD)}
    scipy.io.savemat(tmp_path / "a.mat", others | {"m": np.vstack([COUNTS[2:], COUNTS]).T})
    assert np.array_equal(received(tmp_path / "a.mat", wanted=wanted.split())[0], COUNTS)


def test_channels_of_different_rates_or_acquisitions_are_refused(tmp_path):
    for change, message in (
        ({"XInc": 2.5e-11}, "differ in their sample rate"),
        ({"Data": COUNTS[3, :99]}, "same time"),
    ):
        structs = {f"Channel_{k + 1}": infiniium(k) | (change if k == 3 else {}) for k in range(4)}
        scipy.io.savemat(tmp_path / "a.mat", structs)
        with pytest.raises(FxdspError, match=message):
            received(tmp_path / "a.mat")


def test_the_list_shows_what_is_there_and_what_would_be_taken(tmp_path):
    WRITERS["dotted.mat"](tmp_path / "a.mat")
    listed = cli_json("import", tmp_path / "a.mat", "--list")
    assert listed["channels"] == ["rx/x", "rx/y"]
    assert listed["symbol_variables"] == ["tx/x", "tx/y"]
    np.savez(tmp_path / "a.npz", a=FIELD[0], b=FIELD[1])
    result = cli("import", tmp_path / "a.npz", "--list")
    assert result.exit_code == 0
    assert "b: (300,), complex128" in result.stdout
    assert "--channels" in result.stdout


@pytest.mark.parametrize(("spelling", "axes"), [("%d", (1, 0)), ("%.1f", (1, 0)), ("%d", (0, 1))])
def test_text_takes_less_than_three_times_its_size_in_memory(tmp_path, spelling, axes):
    np.savetxt(tmp_path / "a.csv", np.tile(COUNTS / 3, 250).transpose(axes), spelling, ",")
    tracemalloc.start()
    read_variables(tmp_path / "a.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * (tmp_path / "a.csv").stat().st_size


@given(
    st.lists(st.tuples(*[st.floats(-1e30, 1e30)] * 3), min_size=1),
    st.sampled_from([",", ";", "\t", None]),
    st.sampled_from(["{}", '"{:e}"', " {:+.3f}"]),
)
def test_the_quick_reader_equals_the_plain_one(rows, delimiter, spelling):
    spelling = spelling if delimiter else spelling.strip('"')
    lines = [(delimiter or " ").join(map(spelling.format, row)) + "\n" for row in rows]
    arguments = (lines, 1, Dialect(None, delimiter), (0, 2))
    assert np.array_equal(text._numbers(*arguments), text._plainly(*arguments))


def test_deep_nesting_is_refused_and_a_loop_ends(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["rx"] = FIELD
        file["loop"] = file
    assert np.array_equal(received(tmp_path / "a.h5")[0], COUNTS)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_group("a/" * 2000)
    nested = {"a": 1}
    for _ in range(70):
        nested = {"a": nested}
    scipy.io.savemat(tmp_path / "a.mat", nested)
    (tmp_path / "a.sigmf-meta").write_text("[" * 100_000)
    for path in list(tmp_path.iterdir()):
        with pytest.raises(FxdspError, match="nested"):
            read_variables(path)


@pytest.mark.parametrize(
    "arrays", [{"a": FIELD[0], "b": FIELD[1]}, CHANNELS | {"rx": FIELD, "a": FIELD[0], "b": FIELD[1]}]
)
def test_an_unclear_layout_lists_the_variables_and_the_option(tmp_path, arrays):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(FxdspError, match=r"(?s)--channels.*b: \(300,\), complex128"):
        received(tmp_path / "a.npz")
    assert np.array_equal(received(tmp_path / "a.npz", wanted=["a", "b"])[0], COUNTS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table() + b"1,2,oops,4\n" + table(), "Line 302"),
        (table() + b"1,2,(3),4\n", "Line 302"),
        (table()[:-6], "Line 301"),
        (table() * 30 + b"1,2,,4\n", "Line 9031"),
        (b"1," * 200 + b"oops,1\n", "Line 1 .*oops"),
        (b"1," * 200 + b"1\nn/a" + b",1" * 200, "Line 2 .*n/a"),
        (b"1,234;5,678;1,234;5,678\n" * 30, "decimals or thousands"),
        (b"hello\nworld\n", "no table of numbers"),
        (bytes(range(1, 256)) + bytes(99), "no format"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "damaged"),
        (b"MATLAB 5.0".ljust(124) + b"\0\1IM" + b"\x0e\0\0\0\xff\0\0\0", "damaged"),
    ],
    ids=range(11),
)
def test_damaged_files_are_named(tmp_path, content, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(FxdspError, match=message):
        read_variables(tmp_path / "a")


def test_a_huge_declared_size_is_refused_before_reading(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c8", "fortran_order": False, "shape": (2, 10**12)}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("rx.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("rx", (2, 10**12), "f4", chunks=(1, 1024))
    for path in list(tmp_path.iterdir()):
        with pytest.raises(FxdspError, match="limit"):
            read_variables(path)
