"""One small recording, and a writer of it for every format and layout."""

import json
import struct

import h5py
import numpy as np
import scipy.io
from support import noise

from fxdsp.support.arrays import to_components, to_field

COUNTS = np.round(40 * to_components(noise(0, 2, 300))).astype(np.int16)
FIELD = to_field(COUNTS)
TIMES = -1e-9 + np.arange(300) / 80e9
CHANNELS = {f"CH{k + 1}": row for k, row in enumerate(COUNTS)}


def matlab_73(path, arrays):
    """A list is a cell array, or if it holds dictionaries a struct array. A string is an object."""

    def store(group, name, value):
        if isinstance(value, list) and isinstance(value[0], dict):
            group.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
            for key in value[0]:
                store(group[name], key, [member[key] for member in value]).attrs.pop("MATLAB_class")
            return group[name]
        if isinstance(value, list):
            hidden = group.file.require_group("#refs#")
            references = [[store(hidden, str(len(hidden)), member).ref] for member in value]
            stored = np.array(references, h5py.ref_dtype)
            kind = "cell"
        elif isinstance(value, str):
            stored = np.arange(20, dtype="u4")[::-1]
            kind = "string"
        else:
            stored = np.atleast_2d(value).T
            kind = "double"
        if np.iscomplexobj(stored):
            stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
        dataset = group.create_dataset(name, data=stored)
        dataset.attrs.update(
            {"MATLAB_class": np.bytes_(kind)} | ({"MATLAB_object_decode": 3} if kind == "string" else {})
        )
        return dataset

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def matlab_with_objects(path):
    """Objects lie before and after the samples, and their storage, which has no name, at the end."""

    def element(kind, *parts):
        content = b"".join(parts)
        return struct.pack("<II", kind, len(content)) + content.ljust(-(-len(content) // 8) * 8, b"\0")

    def array(kind, length, content):
        sizes = element(5, struct.pack("<ii", length, 1))
        return element(14, element(6, struct.pack("<II", kind, 0)), sizes, element(1), content)

    def opaque(name, kind):
        words = (element(1, word) for word in (name, b"MCOS", kind))
        return element(14, element(6, struct.pack("<II", 17, 0)), *words, array(13, 6, element(6, bytes(24))))

    scipy.io.savemat(path, {"samples": COUNTS, "fs": 80e9, "title": "text"})
    saved = path.read_bytes()
    storage = array(9, 300, element(2, bytes(range(150)) * 2))
    path.write_bytes(
        saved[:128] + opaque(b"when", b"datetime") + saved[128:] + opaque(b"log", b"table") + storage
    )


def cells(values):
    array = np.empty(len(values), object)
    array[:] = list(values)
    return array


def infiniium(k):
    return {"Data": COUNTS[k] * (k + 1) - 5 * (k + 1), "XInc": 1.25e-11, "YInc": 1 / (k + 1), "YOrg": 5.0}


def keysight(path):
    with h5py.File(path, "w") as file:
        for k, row in enumerate(COUNTS, 1):
            group = file.create_group(f"Waveforms/Channel {k}")
            group[f"Channel {k}Data"] = row * k - 5 * k
            group.attrs.update(XInc=1.25e-11, YInc=1 / k, YOrg=5.0)


def sigmf(path, pieces=(COUNTS,), captures=({},), header=b""):
    content = b"".join(header + piece.T.astype(">i2").tobytes() for piece in pieces)
    path.with_suffix(".sigmf-data").write_bytes(content)
    about = {"datatype": "ci16_be", "num_channels": 2, "sample_rate": 80e9, "version": "1.2.0"}
    starts = np.cumsum([0, *(piece.shape[1] for piece in pieces)]).tolist()
    captures = [
        {"sample_start": s, "header_bytes": len(header)} | c for s, c in zip(starts, captures, strict=False)
    ]
    about, *captures = ({f"core:{key}": value for key, value in keys.items()} for keys in (about, *captures))
    path.write_text(json.dumps({"global": about, "captures": captures, "annotations": []}))


def sigmf_archive(path):
    import sigmf as library

    sigmf(path.with_suffix(".sigmf-meta"), (COUNTS[:, :50], COUNTS), ({}, {"global_index": 99}))
    library.fromfile(path.with_suffix(".sigmf-meta")).archive(str(path))


def table(
    header="", *, separator=",", timed=False, scale=1.0, encoding="utf-8", end="\n", decimal=".", lead=""
):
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
    "headers.sigmf-meta": lambda p: sigmf(p, (COUNTS[:, :99], COUNTS[:, 99:]), ({}, {}), b"header!"),
    "gaps.sigmf-meta": lambda p: sigmf(
        p,
        (COUNTS[:, :200], COUNTS[:, :150], COUNTS[:, 150:], COUNTS[:, :20]),
        [{"global_index": index} for index in (0, 201, 351, 900)],
    ),
    "archive.sigmf": sigmf_archive,
    "objects.mat": matlab_with_objects,
    "cells.mat": lambda p: scipy.io.savemat(p, {"w": cells(COUNTS), "Spacing": 1.25e-11}),
    "cells73.mat": lambda p: matlab_73(p, {"w": list(FIELD), "note": "text", "sampleInterval": 1.25e-11}),
    "structs.mat": lambda p: scipy.io.savemat(
        p, {"wfm": np.array([(TIMES, row) for row in COUNTS], [("t", object), ("y", object)])}
    ),
    "structs73.mat": lambda p: matlab_73(p, {"wfm": [infiniium(k) for k in range(4)]}),
    "infiniium.mat": lambda p: scipy.io.savemat(p, {f"Channel_{k + 1}": infiniium(k) for k in range(4)}),
    "dotted.mat": lambda p: scipy.io.savemat(
        p,
        {
            "tx": {"x": FIELD[1], "y": FIELD[0], "fs": 92e9},
            "rx": {"x": FIELD[0], "y": FIELD[1], "fs": 80e9},
        },
    ),
    "times.npy": lambda p: np.save(p, np.vstack([TIMES, COUNTS])),
    "four times.csv": lambda p: np.savetxt(
        p,
        np.transpose([c for row in COUNTS for c in (1e9 * TIMES, row)]),
        "%.9g",
        ",",
        header="Time (ns),V," * 4,
    ),
    "rows.csv": lambda p: p.write_text(
        "Sample Interval,1.25e-11\n" + "".join(f"{k},{','.join(map(str, v))}\n" for k, v in CHANNELS.items())
    ),
    "infiniium.csv": lambda p: p.write_bytes(
        table(
            ",Channel 1,Channel 2,Channel 3,Channel 4\nRevision:,0,0,0,0\nType:,raw,raw,raw,raw\n"
            f"XInc:{',1.25E-11' * 4}\nYUnits:{',Volt' * 4}\nMax Bandwidth:{',3.3E10' * 4}\nData:\n",
            lead=",",
        )
    ),
    "savetxt.txt": lambda p: np.savetxt(p, np.vstack([TIMES, COUNTS]).T, header="t XI XQ YI YQ"),
    "no rate, complex.txt": lambda p: np.savetxt(p, FIELD.T),
    "no rate, complex.csv": lambda p: np.savetxt(p, FIELD.T, delimiter=","),
    "no rate, rows.txt": lambda p: np.savetxt(p, np.tile(FIELD, 3)),
    "no rate.cf32": lambda p: FIELD.T.astype(np.complex64).tofile(p),
    "scope.csv": lambda p: p.write_bytes(
        table("Model,X 1\n\nTIME,CH1,CH2,CH3,CH4\ns,V,V,V,V\n", timed=True, end="\r\n")
    ),
    "offset.csv": lambda p: p.write_bytes(table("Record Length,300,,,,,\n", timed=True, lead=",,")),
    "sheet.csv": lambda p: p.write_bytes(
        table("Zeit;xi;xq;yi;yq\n", separator=";", timed=True, scale=1 / 64, encoding="utf-16", decimal=",")
    ),
    "no rate.npy": lambda p: np.save(p, COUNTS.T),
    "no rate.txt": lambda p: p.write_bytes(table("# µ\n", separator="  ", encoding="cp1252")),
    "no rate.csv": lambda p: p.write_bytes(
        table('"Ch 1 (V)"\t"Ch 2 (V)"\t"Ch 3 (V)"\t"Ch 4 (V)"\n', separator="\t", encoding="utf-8-sig")
    ),
}


def lecroy(path, k, segments=1):
    descriptor = bytearray(b"WAVEDESC".ljust(16, b"\0") + b"LECROY_2_3".ljust(330, b"\0"))
    struct.pack_into("<hhi", descriptor, 32, 1, 1, 346)
    struct.pack_into("<i", descriptor, 60, 600)
    struct.pack_into("<i", descriptor, 116, 300)
    struct.pack_into("<i", descriptor, 144, segments)
    struct.pack_into("<ff", descriptor, 156, 2.0**-k, 0)
    struct.pack_into("<fd", descriptor, 176, 1.25e-11, -1e-9)
    struct.pack_into("<h", descriptor, 344, k)
    path.write_bytes(b"#9000000946" + descriptor + (COUNTS[k] * 2**k).astype("<i2").tobytes())


def keysight_binary(path, k):
    about = struct.pack("<5if3d2i", 140, 1, 1, 300, 1, 0, 0, 1.25e-11, -1e-9, 2, 1) + bytes(56)
    about += f"Channel {k + 1}".encode().ljust(28, b"\0") + struct.pack("<ihhi", 12, 1, 4, 1200)
    path.write_bytes(b"AG10" + struct.pack("<ii", 1364, 1) + about + COUNTS[k].astype("<f4").tobytes())


def tektronix(path, k):
    header = bytearray(b"\x0f\x0f:WFM#003".ljust(838, b"\0"))
    struct.pack_into("<Bi", header, 15, 2, 838)
    struct.pack_into("<I", header, 110, 0)
    struct.pack_into("<dd", header, 168, 2.0**-k, 0)
    struct.pack_into("<dd", header, 488, 1.25e-11, -1e-9)
    struct.pack_into("<4I", header, 822, 0, 600, 600, 600)
    struct.pack_into("<I", header, 142, 1)
    path.write_bytes(header + (COUNTS[k] * 2**k).astype("<i2").tobytes() + bytes(8))


def rigol_binary(path, k):
    about = struct.pack("<5If3d2I", 140, 1, 1, 300, 1, 0, 0, 1.25e-11, 1e-9, 2, 1) + bytes(56)
    about += f"CH{k + 1}".encode().ljust(28, b"\0") + struct.pack("<IHHI", 12, 1, 4, 1200)
    path.write_bytes(b"RG01" + struct.pack("<II", 1364, 1) + about + COUNTS[k].astype("<f4").tobytes())


def rohde_schwarz(path, k):
    values = {
        "SignalFormat": "eRS_SIGNAL_FORMAT_FLOAT",
        "TraceType": "eRS_TRACE_TYPE_NORMAL",
        "NumberOfAcquisitions": 1,
        "SignalHardwareRecordLength": 304,
        "RecordLength": 300,
        "LeadingSettlingSamples": 4,
        "MultiChannelExport": "eRS_ONOFF_OFF",
        "Source": f"eRS_SIGNAL_SOURCE_CH{k + 1}_TR1",
        "XStart": 0,
        "XStop": 300 * 1.25e-11,
        "VerticalScale": 1,
        "VerticalPosition": 0,
        "VerticalOffset": 0,
    }
    tags = "".join(f'<Prop Name="{name}" Value="{value}"/>' for name, value in values.items())
    path.write_text(f'<?xml version="1.0"?>\n<Database SaveItemType="Data">{tags}</Database>')
    samples = np.r_[np.ones(4), COUNTS[k]].astype("<f4")
    path.with_suffix(".Wfm.bin").write_bytes(struct.pack("<II", 4, 304) + samples.tobytes())


def tektronix_isf(path, k):
    about = (
        f':WFMPRE:BYT_NR 2;BIT_NR 16;ENCDG BIN;BN_FMT RI;BYT_OR MSB;WFID "Ch{k + 1}";NR_PT 300;PT_FMT Y;'
        "XINCR 1.25E-11;XZERO 0;PT_OFF 0;YMULT 0.5;YOFF 0;YZERO 0;:CURVE #3600"
    )
    path.write_bytes(about.encode() + (2 * COUNTS[k]).astype(">i2").tobytes())


def early_start(path, k):
    """Each file starts a few samples earlier than the last."""
    times = np.arange(-3 * k, 300) / 80e9
    np.savetxt(
        path, np.column_stack([times, np.r_[np.ones(3 * k), COUNTS[k]]]), "%.9g", ",", header="Time,Ampl"
    )


CHANNEL_WRITERS = {
    "C#.csv": early_start,
    "ch#.mat": lambda p, k: scipy.io.savemat(p, {"data": COUNTS[k], "time": TIMES, "recordLength": 300}),
    "C#Trace00000.trc": lecroy,
    "#.bin": keysight_binary,
    "run_Ch#.wfm": tektronix,
    "rigol#.bin": rigol_binary,
    "rtp#.bin": rohde_schwarz,
    "tek#.isf": tektronix_isf,
}
