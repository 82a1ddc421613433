"""What all tables of a configuration share."""

from typing import Any

from pydantic import BaseModel, BeforeValidator, ConfigDict


def _plain_name(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Name = BeforeValidator(_plain_name)


class Section(BaseModel):
    """A frozen table that refuses unknown keys and values of the wrong type."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, strict=True)
