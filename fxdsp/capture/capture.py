"""Received samples with the symbols that were sent, and their .npz file."""

import hashlib
import math
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from fxdsp.capture.converters import Converters
from fxdsp.config.oversampling import DEFAULT_OVERSAMPLING, as_fraction, describe, samples_in
from fxdsp.config.schema import Config, Receiver
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays, Format

CAPTURE_FORMAT = Format("fxdsp-capture", 4)
"""Version 4 adds `samples_per_symbol` and `converters`, whose defaults describe the earlier ones."""
_KEYS = (
    "rx",
    "tx",
    "periodic",
    "simulated_with",
    "phase_window",
    "decided",
    "samples_per_symbol",
    "converters",
)
PHASE_WINDOW = 64
_FINGERPRINT_SAMPLES = 256
_MAX_SAMPLES_PER_SYMBOL = 64


@dataclass(frozen=True, eq=False)
class Capture:
    """A coherent receiver's samples of both polarizations, with the symbols that were sent.

    Attributes:
        rx: The complex samples, shape (blocks, 2, r·N) at r samples a symbol, at any scale. Symbol n is at
            sample r·n. When a capture is made, the blocks axis may be left out of `rx` and `tx`.
        tx: The complex symbols, shape (blocks, 2, N).
        periodic: Whether each block wraps round.
        simulated_with: The configuration of a simulated link, or None. The baselines with an ideal PMD
            inverse need it.
        phase_window: The symbols over which the eSNR tracks the carrier phase, or 0 for one phase a block. By
            default it is 0 if the capture is periodic, else 64.
        decided: Whether `tx` holds decisions, not what was sent.
        samples_per_symbol: The sample rate r, such as 2, 1.125 or 2.5. A receiver for another rate resamples
            the capture ideally. If r·N is no whole number, `rx` may have the next lower or higher.
        converters: The channels' errors that `import_recording` has removed from `rx`, or None.
            A live receiver for a model of this capture removes them from the raw samples.

    Raises:
        FxdspError: If `rx` or `tx` is not complex, not finite or all zeros, or if their shapes do not fit.
    """

    rx: ComplexArray
    tx: ComplexArray
    periodic: bool = False
    simulated_with: Config | None = None
    phase_window: int | None = None
    decided: bool = False
    samples_per_symbol: float = 2.0
    converters: Converters | None = None

    def __post_init__(self) -> None:
        rx = checked_field("rx", self.rx)
        tx = checked_field("tx", self.tx)
        oversampling = capture_oversampling(self.samples_per_symbol)
        check_pair(rx.shape, tx.shape, oversampling, periodic=self.periodic)
        tx = tx[..., : math.floor(rx.shape[-1] / oversampling)]  # without a last symbol that is cut short
        object.__setattr__(self, "samples_per_symbol", float(oversampling))
        if self.phase_window is None:
            object.__setattr__(self, "phase_window", 0 if self.periodic else PHASE_WINDOW)
        object.__setattr__(self, "rx", rx)
        object.__setattr__(self, "tx", tx)

    @property
    def blocks(self) -> int:
        """The number of blocks."""
        return self.tx.shape[0]

    @property
    def symbols(self) -> int:
        """The symbols of one block and polarization."""
        return self.tx.shape[2]

    @property
    def oversampling(self) -> Fraction:
        """`samples_per_symbol` as an exact fraction."""
        return as_fraction(self.samples_per_symbol)

    def new_output(self) -> ComplexArray:
        """Return an uninitialized array for a receiver's output, with the shape and the type of `rx`."""
        return np.empty_like(self.rx)

    def select(self, blocks: Any) -> "Capture":
        """Return a capture of some of the blocks.

        Args:
            blocks: A slice, a mask or a list of indices.
        """
        return replace(self, rx=self.rx[blocks], tx=self.tx[blocks])

    def cut(self, start: int, stop: int) -> "Capture":
        """Return a range of symbols from every block. The result does not wrap round.

        Args:
            start: The first symbol to keep. If it lies between two samples, the next that lies on one.
            stop: The symbol after the last to keep. Both count from the end if negative, as in a slice.
        """
        start, stop, _ = slice(start, stop).indices(self.symbols)
        start += -start % self.oversampling.denominator
        rx = self.rx[..., samples_in(start, self.oversampling) : samples_in(stop, self.oversampling)]
        return replace(self, rx=rx, tx=self.tx[..., start:stop], periodic=False)

    def fingerprints(self) -> list[str]:
        """Return a name for each block, from the signs of its first samples, which scaling keeps."""
        signs = np.packbits(self.rx[..., :_FINGERPRINT_SAMPLES].real > 0, axis=-1)
        return [hashlib.sha256(block.tobytes()).hexdigest()[:16] for block in signs]

    def to_arrays(self) -> Arrays:
        """Return the arrays that a file stores, by name."""
        arrays: Arrays = {"rx": self.rx, "tx": self.tx, "periodic": np.array(self.periodic)}
        arrays["phase_window"] = np.array(self.phase_window)
        arrays["samples_per_symbol"] = np.array(self.samples_per_symbol)
        if self.decided:
            arrays["decided"] = np.array(True)
        if self.simulated_with is not None:
            arrays["simulated_with"] = np.array(self.simulated_with.model_dump_json())
        if self.converters is not None:
            arrays["converters"] = np.array(self.converters.model_dump_json())
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Capture":
        """Return the capture that `to_arrays` gave these arrays for.

        Args:
            arrays: `rx`, `tx`, and any of the other attributes, by name.

        Raises:
            FxdspError: If `rx` or `tx` is missing, or an array is not valid.
        """
        for key in ("rx", "tx"):
            if key not in arrays:
                raise FxdspError(f"there is no array named {key}. A capture needs rx, tx and periodic.")
        origin = arrays.get("simulated_with")
        try:
            config = None if origin is None else _read_origin(str(origin))
        except ValidationError as error:
            raise FxdspError("simulated_with is not a configuration. Leave that key out.") from error
        return cls(
            rx=arrays["rx"],
            tx=arrays["tx"],
            periodic=read_periodic(arrays),
            simulated_with=config,
            phase_window=read_phase_window(arrays),
            decided=bool(np.any(arrays.get("decided", False))),
            samples_per_symbol=float(read_oversampling(arrays)),
            converters=read_converters(arrays),
        )

    def save(self, path: str | Path) -> None:
        """Write an .npz file.

        Args:
            path: The file to write. Only an earlier capture is replaced.

        Raises:
            FxdspError: If something else is at `path`.
        """
        CAPTURE_FORMAT.write_npz(Path(path), self.to_arrays())

    @classmethod
    def load(cls, path: str | Path) -> "Capture":
        """Return the capture in an .npz file from fxdsp or from `numpy.savez`.

        Args:
            path: A file with the arrays `rx` and `tx`, and any of the other attributes.

        Raises:
            FxdspError: If the file is missing, damaged or from a later release, or an array is not valid.
        """
        arrays = CAPTURE_FORMAT.read_npz(Path(path), _KEYS)
        try:
            return cls.from_arrays(arrays)
        except FxdspError as error:
            raise FxdspError(f"In {path}: {error}") from None


def _read_origin(text: str) -> Config:
    """The file has every key. Those of [model] at their defaults count as left out, and may be widened."""
    config = Config.model_validate_json(text)
    return config.model_copy(update={"model": Receiver(**config.model.model_dump(exclude_defaults=True))})


def read_converters(arrays: Arrays) -> Converters | None:
    try:
        return Converters.model_validate_json(str(arrays["converters"])) if "converters" in arrays else None
    except ValidationError as error:
        raise FxdspError("converters is not what `fxdsp import` writes. Leave that key out.") from error


def read_periodic(arrays: Arrays) -> bool:
    periodic = np.unique(arrays.get("periodic", False))
    if periodic.size != 1 or periodic.dtype.kind not in "biuf" or periodic[0] not in (0, 1):
        raise FxdspError("periodic must be one true or false value.")
    return bool(periodic[0])


def read_oversampling(arrays: Arrays) -> Fraction:
    rate = np.asarray(arrays.get("samples_per_symbol", float(DEFAULT_OVERSAMPLING)))
    if rate.size != 1 or rate.dtype.kind not in "iuf":
        raise FxdspError("samples_per_symbol must be one real number, such as 2 or 1.125.")
    return capture_oversampling(rate.item())


def capture_oversampling(samples_per_symbol: float) -> Fraction:
    """Return a capture's rate as a fraction, or refuse it."""
    if not 1 <= samples_per_symbol <= _MAX_SAMPLES_PER_SYMBOL:
        raise FxdspError(
            f"samples_per_symbol is {samples_per_symbol}. It must be 1 to {_MAX_SAMPLES_PER_SYMBOL}."
        )
    oversampling = as_fraction(float(samples_per_symbol))
    if not math.isclose(oversampling, samples_per_symbol, rel_tol=2e-7):
        raise FxdspError(
            f"samples_per_symbol is {samples_per_symbol}, which is no simple fraction; the nearest is "
            f"{oversampling}. For samples on a free-running clock, use `fxdsp import`."
        )
    return oversampling


def read_phase_window(arrays: Arrays) -> int | None:
    window = arrays.get("phase_window")
    if window is not None and (
        window.size != 1 or window.dtype.kind not in "iu" or window.item() not in (0, *range(2, 65537))
    ):
        raise FxdspError("phase_window must be one whole number: 0, or 2 to 65536.")
    return None if window is None else int(window.item())


def check_layout(name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if dtype.kind != "c":
        raise FxdspError(f"{name} holds {dtype} values. It must be complex: I + 1j*Q.")
    if len(shape) not in (2, 3) or shape[-2] != 2 or 0 in shape:
        raise FxdspError(f"{name} has shape {shape}. It must be (blocks, 2, length) or (2, length).")


def check_pair(rx: tuple[int, ...], tx: tuple[int, ...], oversampling: Fraction, *, periodic: bool) -> None:
    """Refuse shapes, with or without the blocks axis, unless rx has its samples for each symbol of tx."""
    if not tx or (1, *rx)[-3:-1] != (1, *tx)[-3:-1] or abs(rx[-1] - oversampling * tx[-1]) >= 1:
        stated = "two" if oversampling == DEFAULT_OVERSAMPLING else describe(oversampling)
        raise FxdspError(
            f"rx has shape {rx} and tx {tx}. They need the same blocks, and rx {stated} samples for each "
            "symbol of tx. Another rate is stated as samples_per_symbol."
        )
    if periodic and rx[-1] != oversampling * tx[-1]:
        raise FxdspError(
            f"At {describe(oversampling)} samples a symbol, a block of {tx[-1]} symbols cannot be periodic. "
            f"It needs a multiple of {oversampling.denominator}."
        )


def check_finite(name: str, array: ComplexArray, first_block: int = 0, first_index: int = 0) -> None:
    if not np.isfinite(array).all():
        block, polarization, index = np.argwhere(~np.isfinite(array))[0]
        raise FxdspError(
            f"{name} has NaN or infinite values, the first in block {first_block + block}, polarization "
            f"{polarization}, at index {first_index + index}. Remove or repair those blocks."
        )


def checked_field(name: str, values: Any) -> ComplexArray:
    """Return `values` as finite complex numbers, (blocks, 2, n), or refuse them under this name."""
    array = np.asarray(values)
    check_layout(name, array.shape, array.dtype)
    array = array.reshape(-1, *array.shape[-2:]).astype(
        np.complex64 if array.itemsize == 8 else complex, copy=False
    )
    check_finite(name, array)
    if not array.any():
        raise FxdspError(f"{name} is all zeros. Check what was saved.")
    return array
