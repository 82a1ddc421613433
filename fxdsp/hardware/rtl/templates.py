"""Finding and rendering the template folders, and loading the simulation runner that lies among them."""

import importlib
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import jinja2

_PACKAGE = Path(__file__).resolve().parents[2]
ROOT = _PACKAGE / "templates" if (_PACKAGE / "templates").is_dir() else _PACKAGE.parent
"""A wheel carries the folders inside the package; a checkout has them beside it."""


def literal(value: int, bits: int) -> str:
    """Return a signed Verilog number."""
    return f"{'-' if value < 0 else ''}{bits}'sd{abs(value)}"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(ROOT),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["literal"] = literal
    return environment


def render(name: str, context: dict[str, Any]) -> bytes:
    """Render `name`.j2. No free text from users reaches a template: only numbers and checked names."""
    return _environment().get_template(f"{name}.j2").render(context).encode()


def runner() -> Any:
    """Return sim/run.py, so that fxdsp and a stand-alone export build and judge in the same way."""
    package = sys.modules.setdefault(f"{__package__}._sim", ModuleType(f"{__package__}._sim"))
    package.__path__ = [str(ROOT / "sim")]
    return importlib.import_module(f"{package.__name__}.run")
