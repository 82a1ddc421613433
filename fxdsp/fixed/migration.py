"""Bringing a stored design of an earlier format version up to the current one.

Version 2 adds shaped rounding and `tap_bits`, whose defaults describe version 1.
Version 3 adds `budget`. The earlier versions have it only as an option of the command in `made_by`.
"""

import re
from typing import Any

_BUDGET_OPTION = re.compile(r"--(?P<name>(max-penalty|min-esnr)-db) (?P<decibels>\d+(\.\d+)?(e-\d+)?)\b")


def migrated(stored: Any) -> Any:
    """Return the fields of a stored design as version 3 has them. Anything damaged is left to validation.

    The design inside an update.json has no version number, so an earlier one is told by its lack of `budget`.
    """
    if not isinstance(stored, dict) or "budget" in stored:
        return stored
    return stored | {"budget": _budget_in(str(stored.get("made_by", "")))}


def _budget_in(command: str) -> dict[str, float] | None:
    if not command.startswith("optimize"):
        return None
    option = _BUDGET_OPTION.search(command)
    if option is None:  # the design is still an optimized one, and is held to the float model's eSNR
        return {"max_penalty_db": 0.0}
    return {option["name"].replace("-", "_"): float(option["decibels"])}
