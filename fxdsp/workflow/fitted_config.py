"""The fitted link as a configuration file in the run folder."""

import hashlib
import logging
from pathlib import Path

from fxdsp.chain.model import Model
from fxdsp.config.text import to_toml
from fxdsp.support.files import write_atomically

log = logging.getLogger(__name__)


def write_fitted_config(model: Model, folder: Path) -> Path | None:
    """Write fitted.toml, or remove an earlier model's. A file that a user wrote or edited is left alone."""
    path = folder / "fitted.toml"
    fit = model.link_fit
    if path.exists() and not _is_unedited(path):
        if fit:
            log.warning(
                "%s was edited or is not from fxdsp, so it stays. The report has the fitted link.", path
            )
        return None
    if fit is None:
        path.unlink(missing_ok=True)
        return None
    text = to_toml(model.stated_config.model_copy(update={"link": fit.link})).encode()
    write_atomically(path, _heading(text) + text, _is_unedited)
    return path


def _heading(text: bytes) -> bytes:
    """Return the first line, whose checksum shows whether the rest was edited."""
    checksum = hashlib.sha256(text).hexdigest()[:8]
    return f"# The link that fxdsp fitted to the capture. Checksum {checksum}.\n".encode()


def _is_unedited(path: Path) -> bool:
    if not path.is_file():
        return False
    heading, newline, text = path.read_bytes().partition(b"\n")
    return heading + newline == _heading(text)
