"""One recording, saved in every format and layout, reads as the same numbers."""

import io
import json
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from support import noise

from fxdsp import FxdspError
from fxdsp.recordings.layouts import find_received, find_sent
from fxdsp.recordings.variables import read_variables
from fxdsp.support.arrays import to_components, to_field

COUNTS = np.round(40 * to_components(noise(0, 2, 300))).astype(np.int16)
FIELD, TIMES = to_field(COUNTS), -1e-9 + np.arange(300) / 80e9
CHANNELS = {f"CH{k + 1}": row for k, row in enumerate(COUNTS)}


def matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            stored = np.atleast_2d(array).T
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def keysight(path):
    with h5py.File(path, "w") as file:
        for k, row in enumerate(COUNTS, 1):
            group = file.create_group(f"Waveforms/Channel {k}")
            group[f"Channel {k}Data"] = row * k - 5 * k
            group.attrs.update(XInc=1.25e-11, YInc=1 / k, YOrg=5.0)


def sigmf(path):
    COUNTS.T.astype("<f4").tofile(path.with_suffix(".sigmf-data"))
    about = {
        "core:datatype": "cf32_le",
        "core:num_channels": 2,
        "core:sample_rate": 80e9,
        "core:version": "1.2.0",
    }
    path.write_text(json.dumps({"global": about, "captures": [{"core:sample_start": 0}], "annotations": []}))


def table(header="", separator=",", timed=False, scale=1.0, encoding="utf-8", end="\n", decimal=".", lead=""):
    rows = np.vstack([TIMES, COUNTS * scale] if timed else [COUNTS * scale]).T
    lines = [lead + separator.join(f"{value:.9g}".replace(".", decimal) for value in row) for row in rows]
    return (header + "\n".join([*lines[:9], "", *lines[9:], ""])).replace("\n", end).encode(encoding)


WRITERS = {
    "a.mat": lambda p: scipy.io.savemat(p, CHANNELS | {"fs": 80e9}, oned_as="column"),
    "struct.mat": lambda p: scipy.io.savemat(
        p, {"scope": {"recv": FIELD.T, "Fs": 80e9}}, do_compression=True
    ),
    "v73.mat": lambda p: matlab_73(p, {"rx": FIELD, "sample_rate": 80e9}),
    "a.npz": lambda p: np.savez(
        p, XI=COUNTS[0], XQ=COUNTS[1], YI=COUNTS[2], YQ=COUNTS[3], sample_rate_gsps=80
    ),
    "keysight.h5": keysight,
    "a.sigmf-meta": sigmf,
    "scope.csv": lambda p: p.write_bytes(
        table("Model,X 1\n\nTIME,CH1,CH2,CH3,CH4\ns,V,V,V,V\n", timed=True, end="\r\n")
    ),
    "offset.csv": lambda p: p.write_bytes(table("Record Length,300,,,,,\n", timed=True, lead=",,")),
    "sheet.csv": lambda p: p.write_bytes(
        table("Zeit;xi;xq;yi;yq\n", ";", True, 1 / 64, "utf-16", decimal=",")
    ),
    "no rate.npy": lambda p: np.save(p, COUNTS.T),
    "no rate.txt": lambda p: p.write_bytes(table("# µ\n", "  ", encoding="cp1252")),
    "no rate.csv": lambda p: p.write_bytes(
        table('"Ch 1 (V)"\t"Ch 2 (V)"\t"Ch 3 (V)"\t"Ch 4 (V)"\n', "\t", encoding="utf-8-sig")
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_same_field_and_rate(tmp_path, name):
    WRITERS[name](tmp_path / name)
    file = read_variables(tmp_path / name)
    np.testing.assert_allclose(find_received(file, [])[0] * (64 if "sheet" in name else 1), FIELD, atol=1e-9)
    assert file.sample_rate_hz == (None if "no rate" in name else pytest.approx(80e9, rel=1e-12))


def test_a_symbols_file_needs_no_names(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"whatever": FIELD[0], "bits": COUNTS[0]})
    (tmp_path / "a.csv").write_text("\n".join(f"{z.real:g}{z.imag:+g}i" for z in FIELD[0]))
    for name in ("a.mat", "a.csv"):
        assert np.array_equal(find_sent(read_variables(tmp_path / name), [], own_file=True)[0], FIELD[:1])


@pytest.mark.parametrize(
    "arrays", [{"a": FIELD[0], "b": FIELD[1]}, CHANNELS | {"rx": FIELD, "a": FIELD[0], "b": FIELD[1]}]
)
def test_an_unclear_layout_lists_the_variables_and_the_option(tmp_path, arrays):
    np.savez(tmp_path / "a.npz", **arrays)
    file = read_variables(tmp_path / "a.npz")
    with pytest.raises(FxdspError, match=r"(?s)--channels.*b: \(300,\), complex128"):
        find_received(file, [])
    assert np.array_equal(find_received(file, ["a", "b"])[0], FIELD)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table() + b"1,2,oops,4\n" + table(), "Line 302"),
        (table() + b"1,2,(3),4\n", "Line 302"),
        (table()[:-6], "Line 301"),
        (b"1,234;5,678;1,234;5,678\n" * 30, "decimals or thousands"),
        (b"hello\nworld\n", "no table of numbers"),
        (bytes(range(1, 256)) + bytes(99), "no format"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "damaged"),
        (b"MATLAB 5.0".ljust(124) + b"\0\1IM" + b"\x0e\0\0\0\xff\0\0\0", "damaged"),
    ],
    ids=range(8),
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
