"""Whatever happens to a file, its reader gives a result or a clear refusal."""

import os
import shutil
import tarfile
from contextlib import suppress

import numpy as np
import pytest
from file_writers import CHANNEL_WRITERS, WRITERS
from hypothesis import given, settings
from hypothesis import strategies as st
from support import EXAMPLES, ROOT

import fxdsp
from fxdsp.capture.frame import Frame
from fxdsp.capture.on_disk import samples_on_disk
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.importer import ldbp
from fxdsp.importer.formats import hdf5_process
from fxdsp.importer.import_recording import contents
from fxdsp.studies.plan import read_study

STORED = ROOT / "tests/stored"
TRIES = int(os.environ.get("DAMAGED_FILES", "12"))
"""For each kind of file. A longer search sets more."""
ODD_BYTES = [
    b"\0",
    b"\xff",
    b"\xff\xff\xff\x7f",
    b"\0\0\0\x80",
    b"nan",
    b"1e999",
    b"-",
    b"\n",
    b'"',
    b",",
    b"9" * 30,
]

LDBP_INI = """[system parameters]
span length [km] = 80
alpha [dB/km] = 0.2
D [ps/nm/km] = 17
gamma [1/W/km] = 1.3
amplifier noise figure [dB] = 5
number of spans = 2
symbol rate [Gbaud] = 10
RRC roll-off = 0.1
low-pass filter bandwidth [GHz] = 12
digital oversampling = 2
[LDBP parameters]
split step method = asymmetric
steps per span = 1
"""


def damaged(content, seed):
    """Cut the file short, or make a few changes, half of them near its start, where the headers are."""
    rng = np.random.default_rng(seed)
    if rng.random() < 0.25:
        return content[: rng.integers(len(content))]
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        place = rng.integers(len(content) if rng.random() < 0.5 else min(len(content), 400))
        new = ODD_BYTES[rng.integers(len(ODD_BYTES))] if rng.random() < 0.6 else rng.bytes(1)
        content[place : place + (len(new) if rng.random() < 0.8 else rng.integers(4))] = new
    return bytes(content)


def read_ldbp(folder):
    setup = ldbp.read_ini(folder / "a.ini", fxdsp.Config())
    return ldbp.read_parameters(folder / "parameters.csv", setup.config, setup.filter_counts)


def write_ldbp(folder):
    (folder / "a.ini").write_text(LDBP_INI)
    (folder / "parameters.csv").write_text("0.1,0.8,0.1\n0.2,-0.4,0.2\n-13.7\n" * 2)


def write_frame(folder):
    np.save(folder / "frame.npy", Frame.with_pilot_every(4).symbols)
    (folder / "a.toml").write_text('[signal]\nmodulation = "16qam"\n[frame]\nfile = "frame.npy"\n')


def write_export(folder):
    """A released export, of which only the files that fxdsp reads back are kept."""
    with tarfile.open(ROOT / "tests/stored_exports/03687bd.tar.xz") as archive:
        for name in ("manifest.json", "design.json", "receiver.json"):
            (folder / name).write_bytes(archive.extractfile(f"run/export/{name}").read())


def read_on_disk(path):
    with samples_on_disk(path, path.parent.with_name("scratch") / "out.npz") as samples:
        return samples.rx.shape


def copy_of(source, read):
    return lambda folder: shutil.copy(source, folder), lambda folder: read(folder / source.name)


def recording(name, write):
    return lambda folder: write(folder / name), lambda folder: contents([folder / name])


KINDS = {
    **{name: recording(name, write) for name, write in WRITERS.items()},
    **{name: recording(name, lambda p, write=write: write(p, 0)) for name, write in CHANNEL_WRITERS.items()},
    "LDBP": (write_ldbp, read_ldbp),
    "frame": (write_frame, lambda folder: fxdsp.load_config(folder / "a.toml")),
    "configuration": copy_of(EXAMPLES / "tutorial/as_built.toml", fxdsp.load_config),
    "study": copy_of(ROOT / "fxdsp/studies/builtin/launch-power.toml", read_study),
    "capture": copy_of(STORED / "03687bd/capture.npz", fxdsp.Capture.load),
    "long capture": copy_of(STORED / "03687bd/capture.npz", read_on_disk),
    "export": (write_export, lambda folder: ExportFolder.open(folder).receiver),
    "model": copy_of(STORED / "03687bd/model.npz", fxdsp.Model.load),
    "design": copy_of(STORED / "03687bd/design.json", fxdsp.FixedChain.load),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_damaged_file_is_read_or_refused(tmp_path, kind):
    if kind.endswith(("trc", "bin", "wfm", "isf")):
        pytest.importorskip("RigolWFM")
    write, read = KINDS[kind]
    write(tmp_path)
    assert read(tmp_path)
    whole = {path: path.read_bytes() for path in sorted(tmp_path.iterdir())}

    in_its_own_process = kind.endswith((".h5", "73.mat"))

    @settings(max_examples=TRIES // 4 if in_its_own_process else TRIES)
    @given(st.sampled_from(list(whole)), st.integers(0, 2**32))
    def check(path, seed):
        path.write_bytes(damaged(whole[path], seed))
        try:
            with suppress(fxdsp.FxdspError):
                read(tmp_path)
        finally:
            path.write_bytes(whole[path])

    check()


@pytest.mark.parametrize(
    ("child", "message"),
    [("import os; os.abort()", "crashed"), ("while True: pass", "not done with it after")],
)
def test_a_crash_or_a_hang_of_the_hdf5_library_is_a_refusal(tmp_path, monkeypatch, child, message):
    WRITERS["keysight.h5"](tmp_path / "a.h5")
    monkeypatch.setattr(hdf5_process, "_CHILD", child)
    monkeypatch.setattr(hdf5_process, "_LEAST_SECONDS", 60 if "abort" in child else 0.3)
    with pytest.raises(fxdsp.FxdspError, match=message):
        contents([tmp_path / "a.h5"])
