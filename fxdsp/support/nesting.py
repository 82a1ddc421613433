"""One limit on how deeply a file may nest its brackets or groups, so that no reader runs out of stack."""

from typing import Any

MAX_DEPTH = 64
TOO_DEEP = f"it is nested more than {MAX_DEPTH} levels deep"


def check_depth(content: Any) -> None:
    """Raise ValueError if dictionaries and lists are nested beyond the limit."""
    level = [content]
    for _ in range(MAX_DEPTH + 1):
        level = [
            member
            for value in level
            if isinstance(value, dict | list)
            for member in (value.values() if isinstance(value, dict) else value)
        ]
        if not level:
            return
    raise ValueError(TOO_DEEP)
