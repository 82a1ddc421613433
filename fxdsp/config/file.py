"""Reading a configuration from TOML and from `section.key=value` overrides."""

import codecs
import difflib
import logging
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from fxdsp.config.schema import Config
from fxdsp.support.errors import FxdspError
from fxdsp.support.nesting import TOO_DEEP, check_depth

_DISPERSION_KEYS = ("beta2_ps2_per_km", "dispersion_ps_per_nm_km")
_ALTERNATIVES = (_DISPERSION_KEYS, ("steps", "steps_per_span"), ("file", "pilot_every", "contents"))
"""Keys that say one thing in two ways. An override of either replaces the other."""
PLAIN_CHARACTERS = str.maketrans("\u00a0\u2007\u2009\u202f\u2212", "    -", "\u200b\ufeff")
"""What text copied from a data sheet or a web page has for a space and a minus sign, or hides."""
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

log = logging.getLogger(__name__)


def load_config(path: str | Path | None = None, overrides: Iterable[str] = ()) -> Config:
    """Read a configuration from a TOML file, or start from the paper's link, and apply overrides.

    Args:
        path: A TOML file, in which every key is optional. Without one, all keys have their defaults.
        overrides: Settings such as "link.spans=4", which replace the file's.

    Returns:
        The checked configuration.

    Raises:
        FxdspError: If the file cannot be read, a key is unknown, or a value is not valid. The message names
            the key.
    """
    tables = {}
    if path is not None:
        tables = read_toml(Path(path))
        if all(table == {} for table in tables.values()):
            log.warning("%s sets no key, so all have their defaults: the paper's link and signal.", path)
        _find_frame_file(tables, Path(path).parent)
    return config_from_tables(tables, dict(map(_parse_override, overrides)))


def _find_frame_file(tables: dict[str, Any], folder: Path) -> None:
    """A relative path starts from the configuration file's folder, or else from the working one."""
    table = tables.get("frame")
    if isinstance(table, dict) and isinstance(name := table.get("file"), str):
        with suppress(OSError, ValueError):  # reading it will say why
            if (folder / name).exists():
                table["file"] = str(folder / name)


def override(config: Config, overrides: Iterable[str]) -> Config:
    """Return a checked copy with overrides such as "link.spans=4" applied."""
    return with_keys(config, dict(map(_parse_override, overrides)))


def with_keys(config: Config, changes: Mapping[str, Any]) -> Config:
    """Return a checked copy with `changes`, such as {"link.spans": 4}, applied. Unset keys stay unset."""
    return config_from_tables(config.model_dump(exclude_unset=True), changes)


def text_encoding(start: bytes) -> str:
    """Go by the byte-order mark, else take UTF-8, else Latin-1: only comments and headings leave ASCII."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in start[:2]:
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    try:
        codecs.getincrementaldecoder(encoding)().decode(start)
    except UnicodeDecodeError:
        return "latin-1"
    return encoding


def decode_text(content: bytes) -> str:
    return content.decode(text_encoding(content), "replace").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    """Return a TOML file's tables, with all keys in lower case."""
    try:
        return _parse_toml(decode_text(path.read_bytes()))
    except OSError as error:
        raise FxdspError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except tomllib.TOMLDecodeError as error:
        raise FxdspError(
            f'{path} is not valid TOML: {error}. Write key = 0.2 or key = "text", with a decimal point.'
        ) from error
    except ValueError as error:
        raise FxdspError(f"Cannot read {path}: {error}. Check that it is the right file.") from None


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        tables = tomllib.loads(text.translate(PLAIN_CHARACTERS))
    except RecursionError:
        raise ValueError(TOO_DEEP) from None
    check_depth(tables)
    return dict(_as_meant(tables))


def _as_meant(value: Any) -> Any:
    """Put keys in lower case, and take the quotes off numbers and truth values: no key takes such text."""
    if isinstance(value, dict):
        lowered: dict[str, Any] = {}
        for key, member in value.items():
            if key.lower() in lowered:
                raise FxdspError(f"The key {key} is given twice, in different letter case. Keep one.")
            lowered[key.lower()] = _as_meant(member)
        return lowered
    if isinstance(value, list):
        return [_as_meant(member) for member in value]
    if not isinstance(value, str):
        return value
    word = value.strip().lower()
    if re.fullmatch(r"[-+]?\d{1,30}", word):
        return int(word)
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", word):
        return float(word)
    return {"true": True, "false": False}.get(word, value)


def _parse_override(override: str) -> tuple[str, Any]:
    name, equals, text = override.translate(PLAIN_CHARACTERS).partition("=")
    if not equals:
        raise FxdspError(
            f"Cannot read the setting {override!r}. Write section.key=value, as in link.spans=4."
        )
    name = name.strip().lower()
    try:
        return name, _parse_toml(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return name, _as_meant(text.strip())
    except ValueError as error:
        raise FxdspError(
            f"Cannot read the value of {name}: {error}. Give a number, a word or a list."
        ) from None


def config_from_tables(tables: dict[str, Any], changes: Mapping[str, Any] | None = None) -> Config:
    """Check the tables of a file, after applying `changes` to them."""
    changes = changes or {}
    for name, value in changes.items():
        section, dot, key = name.partition(".")
        if not dot or not isinstance(tables.setdefault(section, {}), dict):
            raise FxdspError(f"Unknown key {name}. {_suggestion(name, {})}")
        for other in next((keys for keys in _ALTERNATIVES if key in keys), ()):
            if f"{section}.{other}" not in changes:
                tables[section].pop(other, None)
        tables[section][key] = value
    try:
        return Config.model_validate(tables)
    except ValidationError as error:
        raise FxdspError(explain(error)) from None


def explain(error: ValidationError, more_tables: dict[str, Any] | None = None) -> str:
    """Return a line for each problem. Keys are suggested from a configuration's tables and `more_tables`."""
    return "\n".join(_explain(problem, more_tables or {}) for problem in error.errors())


def _explain(problem: Mapping[str, Any], more_tables: dict[str, Any]) -> str:
    name = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        return f"Unknown key {name}. {_suggestion(name, more_tables)}"
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if isinstance(problem["input"], dict):
        return f"In [{name}]: {reason}." if name else f"{reason}."
    out_of_range = problem["type"].startswith(("less", "greater"))
    has_unit = name.endswith(("_km", "_nm", "_db", "_dbm", "_gbaud", "hz", "_gsps", "_ps", "_deg"))
    hint = " Check the unit in the key's name." if out_of_range and has_unit else ""
    return f"{name} = {problem['input']!r}: {reason}.{hint}"


def _suggestion(name: str, more_tables: dict[str, Any]) -> str:
    """Return a sentence with the known key or table that is nearest to an unknown name."""
    tables = {key: value for key, value in Config().model_dump().items() if isinstance(value, dict)}
    tables |= more_tables
    known = {key: f"{section}.{key}" for section, keys in tables.items() for key in keys}
    known |= {key: f"link.{key}" for key in _DISPERSION_KEYS}
    known |= {key: f"[{key}]" for key in tables}
    section, _, word = name.rpartition(".")
    known |= {key: f"{section}.{key}" for key in tables.get(section, ())}  # a key that two tables have
    close = [key for key in known if key.startswith(f"{word}_")] + difflib.get_close_matches(word, known, 1)
    return f"Did you mean {known[close[0]]}?" if close else "docs/configuration.md lists the keys."
