"""What the API reference covers: the names in `fxdsp.__all__`, and every class that their results hold."""

import inspect
import typing
from collections.abc import Iterator
from typing import Any

import pydantic

import fxdsp


def functions() -> list[Any]:
    return [public for public in _public() if not inspect.isclass(public)]


def classes() -> list[type]:
    return [public for public in _public() if inspect.isclass(public)]


def inner_classes() -> list[type]:
    """Return the classes without a public name that a caller meets: as an argument, a result or a field."""
    waiting = _public()
    found: list[type] = []
    while waiting:
        current = waiting.pop()
        annotations = fields(current) if inspect.isclass(current) else _signature_annotations(current)
        for inner in _classes_in(list(annotations.values())):
            if inner not in found and inner not in classes():
                found.append(inner)
                waiting.append(inner)
    return sorted(found, key=lambda inner: (inner.__name__, inner.__module__))


def fields(documented: type) -> dict[str, Any]:
    """Return the annotation of each public field that a class of fxdsp declares or inherits."""
    if issubclass(documented, pydantic.BaseModel):
        return {name: field.annotation for name, field in documented.model_fields.items()}
    declared = {
        name for base in documented.__mro__ if _is_ours(base) for name in inspect.get_annotations(base)
    }
    hints = typing.get_type_hints(documented)
    return {name: hint for name, hint in hints.items() if name in declared and not name.startswith("_")}


def members(documented: type) -> dict[str, Any]:
    """Return a class's public methods and properties, with those that it inherits within fxdsp."""
    return {
        name: member
        for base in reversed(documented.__mro__)
        if _is_ours(base)
        for name, member in vars(base).items()
        if hasattr(member, "__get__") and not name.startswith("_") and name not in fields(documented)
    }


def _public() -> list[Any]:
    return [getattr(fxdsp, name) for name in fxdsp.__all__]


def _signature_annotations(function: Any) -> dict[str, Any]:
    signature = inspect.signature(function)
    arguments = {name: parameter.annotation for name, parameter in signature.parameters.items()}
    return arguments | {"return": signature.return_annotation}


def _classes_in(annotations: list[Any]) -> Iterator[type]:
    for annotation in annotations:
        if typing.get_origin(annotation):
            yield from _classes_in(list(typing.get_args(annotation)))
        elif inspect.isclass(annotation) and _is_ours(annotation):
            yield annotation


def _is_ours(candidate: type) -> bool:
    return candidate.__module__.startswith("fxdsp.")
