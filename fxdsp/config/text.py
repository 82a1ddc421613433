"""Writing a configuration as TOML."""

import json
from typing import Any

from fxdsp.config.schema import Config


def to_toml(config: Config) -> str:
    """Return every key. Those of [model] that were left out stay out, since training may widen them."""
    tables = config.model_dump(exclude_none=True, exclude={"version": True, "frame": {"contents"}})
    tables["model"] = config.model.model_dump(exclude_none=True, exclude_unset=True)
    return "\n".join(
        "".join([f"[{name}]\n", *(f"{key} = {_value(value)}\n" for key, value in table.items())])
        for name, table in tables.items()
        if table or name != "frame"
    )


def _value(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value, ensure_ascii=False)
