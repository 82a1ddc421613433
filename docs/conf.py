"""Sphinx's settings for the manual. `make docs` builds it, and fails on any warning."""

import enum
import re
import sys
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import fxdsp

sys.path.insert(0, str(Path(__file__).parent))
import public_api

project = "fxdsp"
release = fxdsp.__version__
html_title = f"fxdsp {release}"
html_theme = "furo"
html_show_copyright = False

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
highlight_language = "none"
smartquotes = False

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 900

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
napoleon_use_rtype = False
python_use_unqualified_type_names = True
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

_ARRAY_TYPE = re.compile(r"ndarray\[tuple\[.*?\], ~?numpy\.dtype\[[^][]*(\[[^][]*\])?\]\]")
"""NumPy's full type says less than a docstring does."""


def _class_entry(documented: type, module: str) -> str:
    """Fields come from the docstring's `Attributes:`, so autodoc gets only the methods and properties."""
    entry = f".. autoclass:: {module}.{documented.__name__}\n"
    if issubclass(documented, enum.Enum):
        described_above = "Attributes:" in str(documented.__doc__)
        return entry if described_above else entry + "   :members:\n   :undoc-members:\n"
    members = ", ".join(public_api.members(documented))
    return entry + (f"   :members: {members}\n" if members else "")


def _fill_api_reference(app: Sphinx, page: str, source: list[str]) -> None:
    if page != "api":
        return
    sections = {
        "functions": [
            f".. autofunction:: fxdsp.{function.__name__}\n" for function in public_api.functions()
        ],
        "classes": [_class_entry(public, "fxdsp") for public in public_api.classes()],
        "inner classes": [_class_entry(inner, inner.__module__) for inner in public_api.inner_classes()],
    }
    for name, entries in sections.items():
        before, after = source[0].split(f"<!-- generated: {name} -->")
        source[0] = before + "```{eval-rst}\n" + "\n".join(entries) + "```" + after


def _short_signature(app: Sphinx, *event: Any) -> tuple[str, str] | None:
    """A class's fields are listed below it, so its signature need not repeat them."""
    _, _, documented, _, arguments, result = event
    if arguments is None:
        return None
    if isinstance(documented, type) and "Args:" not in str(documented.__doc__):
        return "", ""
    return _ARRAY_TYPE.sub("ndarray", arguments), _ARRAY_TYPE.sub("ndarray", result or "")


def _short_field_types(app: Sphinx, *event: Any) -> None:
    lines = event[-1]
    lines[:] = [_ARRAY_TYPE.sub("ndarray", line) for line in lines]


def _link_the_licence(app: Sphinx, included: Path, page: str, source: list[str]) -> None:
    """The README lies a folder above the page that includes it."""
    source[0] = source[0].replace("](LICENSE)", "](../LICENSE)")


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", _short_signature)
    app.connect("autodoc-process-docstring", _short_field_types, priority=900)  # after napoleon
    app.connect("include-read", _link_the_licence)
    app.connect("source-read", _fill_api_reference)
