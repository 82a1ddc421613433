"""The live receiver's design as a file: an export's receiver.json. The chain has a file of its own."""

import hashlib
import json
from pathlib import Path

from pydantic import ValidationError

from fxdsp.fixed.design import FixedChain
from fxdsp.live.design import LiveDesign
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Format, read_json

RECEIVER_FORMAT = Format("fxdsp-receiver", 4)
"""Version 3 has no signal monitor. It has two other keys, and other names inside its Verilog."""
_FIRST_RELEASED_VERSION = 3
_VERSION_3_CONSTANTS = {"dithers": True, "spare": 1}


def receiver_json(design: LiveDesign) -> bytes:
    return RECEIVER_FORMAT.to_json(design.model_dump(mode="json", by_alias=True, exclude={"chain"}))


def receiver_version(path: Path) -> int:
    RECEIVER_FORMAT.read_json(path)
    return int(read_json(path)["version"])


def load_receiver(path: Path, chain: FixedChain) -> LiveDesign:
    version = receiver_version(path)
    if version < _FIRST_RELEASED_VERSION:
        raise FxdspError(
            f"{path} holds a live receiver of version {version}, which was never released. "
            "To use its model, export it again."
        )
    content = RECEIVER_FORMAT.read_json(path)
    if version == 3:
        for key, value in _VERSION_3_CONSTANTS.items():
            if content.pop(key, None) != value:
                raise _damaged(path, key, f"should be {json.dumps(value)}")
    try:
        return LiveDesign.model_validate(content | {"chain": chain})
    except ValidationError as error:
        problem = error.errors()[0]
        raise _damaged(path, ".".join(map(str, problem["loc"])), problem["msg"]) from None


def _damaged(path: Path, key: str, fault: str) -> FxdspError:
    return FxdspError(f"{path} is damaged ({key}: {fault}). Export again.")


def receiver_id(design: LiveDesign) -> str:
    """Return a hash of the design, by which a stored result names it.

    It is taken of the text of version 3, so that a design has one hash in every release.
    """
    text = design.model_dump_json(by_alias=True, exclude_defaults=True, exclude={"chain": {"budget"}})
    constants = json.dumps(_VERSION_3_CONSTANTS, separators=(",", ":")).strip("{}")
    text = text.replace('"snapshot_words":', f'{constants},"snapshot_words":')
    return hashlib.sha256(text.encode()).hexdigest()[:16]
