"""Reading HDF5 in a process of its own. A damaged file can crash that library, or keep it busy for ever.

The child writes a line of JSON with the arrays' names or its error, and then each array as .npy.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import IO

import numpy as np

from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays

_LEAST_SECONDS = 60
_SLOWEST_BYTES_A_SECOND = 1e6
_PACKAGE_ROOT = Path(__file__).parents[3]
_CHILD = f"import sys; sys.path.append(sys.argv[2]); from {__name__} import serve; serve(sys.argv[1])"


def read_hdf5_apart(path: Path) -> Arrays:
    """Return what `hdf5.read_hdf5` does. Raises ValueError if the file is damaged."""
    seconds = _LEAST_SECONDS + path.stat().st_size / _SLOWEST_BYTES_A_SECOND
    command = [sys.executable, "-P", "-c", _CHILD, str(path), str(_PACKAGE_ROOT)]
    with tempfile.TemporaryFile() as answer:
        try:
            child = subprocess.run(
                command, stdout=answer, stderr=subprocess.PIPE, timeout=seconds, check=False
            )
        except subprocess.TimeoutExpired:
            raise ValueError(f"the HDF5 library was not done with it after {seconds:.0f} s") from None
        if child.returncode:
            last_words = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise ValueError(last_words[:200] or "the HDF5 library crashed on it")
        answer.seek(0)
        return _received(answer)


def _received(answer: IO[bytes]) -> Arrays:
    header = json.loads(answer.readline())
    if "refusal" in header:
        raise FxdspError(header["refusal"])
    return {name: np.lib.format.read_array(answer, allow_pickle=False) for name in header["names"]}


def serve(path: str) -> None:
    """Be the child."""
    from fxdsp.importer.formats.hdf5 import read_hdf5

    try:
        arrays = read_hdf5(Path(path))
    except FxdspError as error:
        print(json.dumps({"refusal": str(error)}))
        return
    print(json.dumps({"names": list(arrays)}), flush=True)
    for array in arrays.values():
        np.lib.format.write_array(sys.stdout.buffer, array, allow_pickle=False)
