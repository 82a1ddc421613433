"""Received samples with the symbols that were sent, and their .npz file."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from fxdsp.arrays import ComplexArray
from fxdsp.config import Config
from fxdsp.errors import FxdspError
from fxdsp.files import Arrays, Format

CAPTURE_FORMAT = Format("fxdsp-capture", 1)
_KEYS = ("rx", "tx", "periodic", "simulated_with")
_FINGERPRINT_SAMPLES = 256


@dataclass(frozen=True, eq=False)
class Capture:
    """`rx`, (blocks, 2, 2N) at any scale, and `tx`, (blocks, 2, N), with symbol n at sample 2n.

    `periodic` says that each block wraps round. `simulated_with` is the configuration of a simulated
    link; only the baselines with an ideal PMD inverse read it. The blocks axis may be left out.
    """

    rx: ComplexArray
    tx: ComplexArray
    periodic: bool = False
    simulated_with: Config | None = None

    def __post_init__(self) -> None:
        rx, tx = _checked("rx", self.rx), _checked("tx", self.tx)
        if rx.shape != (*tx.shape[:2], 2 * tx.shape[2]):
            raise FxdspError(
                f"rx has shape {rx.shape} and tx {tx.shape}. "
                "They need the same blocks, and rx two samples for each symbol of tx."
            )
        object.__setattr__(self, "_has_blocks_axis", np.ndim(self.rx) == 3)
        object.__setattr__(self, "rx", rx)
        object.__setattr__(self, "tx", tx)

    @property
    def blocks(self) -> int:
        return self.tx.shape[0]

    @property
    def symbols(self) -> int:
        """The symbols of one block and polarization."""
        return self.tx.shape[2]

    def shaped_as_given(self, samples: ComplexArray) -> ComplexArray:
        """Drop the blocks axis of `samples` if `rx` came without one."""
        return samples if vars(self)["_has_blocks_axis"] else samples[0]

    def select(self, blocks: Any) -> "Capture":
        """Return the blocks picked by a slice, a mask or a list of indices."""
        return replace(self, rx=self.rx[blocks], tx=self.tx[blocks])

    def cut(self, start: int, stop: int) -> "Capture":
        """Return a range of symbols from every block. The result does not wrap round."""
        return replace(
            self, rx=self.rx[..., 2 * start : 2 * stop], tx=self.tx[..., start:stop], periodic=False
        )

    def fingerprints(self) -> list[str]:
        """Name each block by the signs of its first samples, which no change of scale alters."""
        signs = np.packbits(self.rx[..., :_FINGERPRINT_SAMPLES].real > 0, axis=-1)
        return [hashlib.sha256(block.tobytes()).hexdigest()[:16] for block in signs]

    def to_arrays(self) -> Arrays:
        arrays: Arrays = {"rx": self.rx, "tx": self.tx, "periodic": np.array(self.periodic)}
        if self.simulated_with is not None:
            arrays["simulated_with"] = np.array(self.simulated_with.model_dump_json())
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Capture":
        for key in ("rx", "tx"):
            if key not in arrays:
                raise FxdspError(f"there is no array named {key}. A capture needs rx, tx and periodic.")
        periodic = np.unique(arrays.get("periodic", False))
        if periodic.size != 1 or periodic.dtype.kind not in "biuf" or periodic[0] not in (0, 1):
            raise FxdspError("periodic must be one true or false value.")
        origin = arrays.get("simulated_with")
        try:
            config = None if origin is None else Config.model_validate_json(str(origin))
        except ValidationError as error:
            raise FxdspError("simulated_with is not a configuration. Leave that key out.") from error
        return cls(arrays["rx"], arrays["tx"], bool(periodic[0]), config)

    def save(self, path: str | Path) -> None:
        """Write an .npz file."""
        CAPTURE_FORMAT.write_npz(Path(path), self.to_arrays())

    @classmethod
    def load(cls, path: str | Path) -> "Capture":
        """Read an .npz file from fxdsp or from `numpy.savez`."""
        arrays = CAPTURE_FORMAT.read_npz(Path(path), _KEYS)
        try:
            return cls.from_arrays(arrays)
        except FxdspError as error:
            raise FxdspError(f"In {path}: {error}") from None


def _checked(name: str, values: Any) -> ComplexArray:
    array = np.asarray(values)
    if array.dtype.kind != "c":
        raise FxdspError(f"{name} holds {array.dtype} values. It must be complex: I + 1j*Q.")
    if array.ndim not in (2, 3) or array.shape[-2] != 2 or array.size == 0:
        raise FxdspError(f"{name} has shape {array.shape}. It must be (blocks, 2, length) or (2, length).")
    array = array.reshape(-1, *array.shape[-2:])
    if not np.isfinite(array).all():
        block, polarization, index = np.argwhere(~np.isfinite(array))[0]
        raise FxdspError(
            f"{name} has NaN or infinite values, the first in block {block}, polarization {polarization}, "
            f"at index {index}. Remove or repair those blocks."
        )
    if not array.any():
        raise FxdspError(f"{name} is all zeros. Check what was saved.")
    return array
