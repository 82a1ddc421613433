"""An export folder on disk. Its manifest lists the files that fxdsp wrote: all that it may replace."""

import hashlib
import itertools
import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model

from fxdsp.config.export_options import ChainOptions
from fxdsp.fixed.design import FixedChain
from fxdsp.hardware.export.version1 import IMPLIED_OPTIONS, Version1Layout
from fxdsp.hardware.live.modules import verilog_name
from fxdsp.hardware.rtl.layout import Layout
from fxdsp.live.design import LiveDesign
from fxdsp.live.stored import load_receiver, receiver_version
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Format, check_replaceable, read_json, stage

MANIFEST_FORMAT = Format("fxdsp-export", 2)
"""Version 2 has more options, another pipeline and more tests. `version1` has what the first assumed."""
MANIFEST = "manifest.json"
DESIGN = "design.json"
RECEIVER = "receiver.json"

log = logging.getLogger(__name__)


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class _Manifest(BaseModel):
    """What manifest.json holds. In the file, the `options` stand beside the other keys."""

    model_config = ConfigDict(frozen=True)

    version: int
    files: dict[str, str]
    bits_per_symbol: float | None = Field(default=None, gt=0)
    options: dict[str, Any]


_OPTION_TYPES: dict[str, Any] = {field.name: (field.type, ...) for field in fields(ChainOptions)}
_StoredOptions = create_model("_StoredOptions", **_OPTION_TYPES)
"""Requires each of the `ChainOptions`, with its type."""


@dataclass(frozen=True)
class ExportFolder:
    """An export as it lies on disk. `written` has each file's hash at the time of the export."""

    path: Path
    layout: Layout
    written: dict[str, str]
    version: int = MANIFEST_FORMAT.version
    bits_per_symbol: float | None = None
    """In each polarization. None for Gaussian symbols, and in version 1."""

    @classmethod
    def open(cls, path: str | Path) -> "ExportFolder":
        path = Path(path)
        if not (path / MANIFEST).is_file():
            raise FxdspError(
                f"There is no export in {path}. Run `fxdsp export`, or name its folder with --export."
            )
        manifest = _read_manifest(path)
        layout_class = Version1Layout if manifest.version == 1 else Layout
        layout = layout_class(FixedChain.load(path / DESIGN), **manifest.options)
        return cls(path, layout, manifest.files, manifest.version, manifest.bits_per_symbol)

    @cached_property
    def receiver(self) -> LiveDesign | None:
        """The live receiver around the chain, if it was exported with one."""
        return load_receiver(self.path / RECEIVER, self.layout.design) if RECEIVER in self.written else None

    def required_receiver(self) -> LiveDesign:
        if not (live := self.receiver):
            raise FxdspError(
                f"The export in {self.path} has no live receiver. Run `fxdsp export --receiver`."
            )
        return live

    def receiver_name(self, name: str, module: str = "") -> str:
        """Return what this export's receiver calls a module, or a signal of `module`."""
        return verilog_name(self._receiver_version, name, module)

    @cached_property
    def _receiver_version(self) -> int:
        return receiver_version(self.path / RECEIVER)

    def changed(self, *starts: str) -> list[str]:
        """Return the files, of those whose names start so, that were edited or removed since the export."""
        names = [name for name in self.written if name.startswith(starts)]
        return [name for name in names if _digest_of(self.path / name) != self.written[name]]

    def rtl_digest(self) -> str:
        """Return one hash of the Verilog as it is now."""
        return digest(b"".join(path.read_bytes() for path in sorted((self.path / "rtl").glob("*.v"))))


def write_folder(path: Path, layout: Layout, files: dict[str, bytes], bits_per_symbol: float | None) -> None:
    """Replace an earlier export. Other files stay, and an edited one of ours is kept under a new name."""
    check_replaceable(path / MANIFEST, MANIFEST_FORMAT.owns)
    earlier = _read_manifest(path).files if MANIFEST_FORMAT.owns(path / MANIFEST) else {}
    hashes = {name: digest(content) for name, content in files.items()}
    for name in files:
        ours = name in earlier or _digest_of(path / name) == hashes[name]
        check_replaceable(path / name, lambda _, ours=ours: ours)  # type: ignore[misc]
    manifest = MANIFEST_FORMAT.to_json(
        layout.chain_options | {"bits_per_symbol": bits_per_symbol, "files": hashes}
    )
    staged: dict[str, Path] = {}
    try:
        for name, content in (files | {MANIFEST: manifest}).items():
            staged[name] = stage(path / name, content)
        with _uninterrupted():
            _clear_earlier(path, earlier, hashes)
            for name, file in staged.items():
                file.replace(path / name)
    finally:
        for file in staged.values():
            file.unlink(missing_ok=True)


def _clear_earlier(path: Path, earlier: dict[str, str], coming: dict[str, str]) -> None:
    """Set the earlier export's edited files aside, and remove those that no coming file replaces."""
    for name, written in earlier.items():
        if _digest_of(path / name) not in (None, written, coming.get(name)):
            _set_aside(path / name)
        elif name not in coming and (path / name).is_file():
            (path / name).unlink()


def _read_manifest(path: Path) -> _Manifest:
    content = MANIFEST_FORMAT.read_json(path / MANIFEST)
    with suppress(ValidationError):
        options = _StoredOptions.model_validate(IMPLIED_OPTIONS | content).model_dump()
        version = read_json(path / MANIFEST)["version"]
        manifest = _Manifest.model_validate(content | {"version": version, "options": options})
        if not any(name.is_absolute() or ".." in name.parts for name in map(PurePosixPath, manifest.files)):
            return manifest
    raise FxdspError(f"{path / MANIFEST} is damaged. Export to a new folder.")


def _digest_of(path: Path) -> str | None:
    return digest(path.read_bytes()) if path.is_file() else None


def _set_aside(path: Path) -> None:
    names = (path.with_name(f"{path.name}.edited-{number}") for number in itertools.count(1))
    kept = path.rename(next(name for name in names if not name.exists()))
    log.warning("%s was edited after the last export; that version is kept as %s.", path, kept.name)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and termination until the renames are done."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    handlers = {
        n: signal.signal(n, lambda number, _: received.append(number))
        for n in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])
