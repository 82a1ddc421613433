"""The docstrings say all that the API reference needs, and nothing that is not there."""

import dataclasses
import inspect

import docstring_parser
import public_api
import pytest

import fxdsp

CLASSES = public_api.classes() + public_api.inner_classes()


def name_of(documented):
    return f"{documented.__module__}.{documented.__qualname__}"


def parsed(documented):
    """Python makes up a docstring for a dataclass or a named tuple without one. That does not count."""
    text = documented.__doc__ or ""
    if inspect.isclass(documented) and text.startswith(f"{documented.__name__}("):
        text = ""
    return docstring_parser.parse(text, docstring_parser.Style.GOOGLE)


def described(documented, section):
    """Return the names in the docstring's `Args:` ("param") or `Attributes:` ("attribute")."""
    entries = parsed(documented).params
    return {entry.arg_name for entry in entries if entry.args[0] == section and entry.description}


def test_every_public_name_is_there():
    assert sorted(fxdsp._HOMES) == sorted(fxdsp.__all__)


@pytest.mark.parametrize("documented", public_api.functions() + CLASSES, ids=name_of)
def test_it_has_a_summary(documented):
    assert parsed(documented).short_description


@pytest.mark.parametrize("function", public_api.functions(), ids=name_of)
def test_a_function_describes_its_arguments_and_its_result(function):
    assert described(function, "param") == set(inspect.signature(function).parameters)
    assert parsed(function).returns


@pytest.mark.parametrize("documented", [c for c in CLASSES if public_api.fields(c)], ids=name_of)
def test_a_class_describes_its_fields(documented):
    assert described(documented, "attribute") == set(public_api.fields(documented))


@pytest.mark.parametrize("documented", [c for c in CLASSES if public_api.members(c)], ids=name_of)
def test_every_method_and_property_has_a_summary(documented):
    members = public_api.members(documented)
    assert [name for name, member in members.items() if not parsed(member).short_description] == []


def test_the_reference_reaches_the_parts_of_results():
    names = {inner.__name__ for inner in public_api.inner_classes()}
    assert names >= {
        "Reception",
        "Round",
        "Tracking",
        "Course",
        "Mismatch",
        "FixedResult",
        "Link",
        "Pipeline",
    }


def test_a_made_up_docstring_is_no_summary():
    bare = dataclasses.make_dataclass("Bare", ["field"])
    assert bare.__doc__
    assert not parsed(bare).short_description
