"""A study file, and the cases that it stands for."""

import hashlib
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, ValidationError

from fxdsp.config.design_options import MAX_BITS, MIN_BITS
from fxdsp.config.file import config_from_tables, explain, override, read_toml, with_keys
from fxdsp.config.schema import Config
from fxdsp.config.section import Section
from fxdsp.support.errors import FxdspError

BUILT_IN = Path(__file__).parent / "builtin"
_MAX_CASES = 100_000
_SEEDS = ("simulation.pmd_seed", "simulation.seed", "training.seed")


class Measure(Section):
    """What each case measures, beyond its eSNR, its learning curve and the PMD-free model's eSNR."""

    test_symbols: int = Field(default=2**16, ge=512, le=2**24)
    bits: list[Annotated[int, Field(ge=MIN_BITS, le=MAX_BITS)]] = Field(default_factory=list)
    launch_powers_dbm: list[Annotated[float, Field(ge=-50, le=30)]] = Field(default_factory=list)
    baselines: list[Literal["ldbp", "dbp"]] = Field(default_factory=list)
    dbp_steps_per_span: int = Field(default=1000, ge=1, le=100_000)
    pmd_changes: list[Literal["all", "span", "drift"]] = Field(default_factory=list)


class StudyTables(Section):
    """The keys that a study file has on top of a configuration's."""

    realizations: int = Field(default=5, ge=1)
    grid: dict[str, Any] = Field(default_factory=dict)
    variants: list[dict[str, Any]] = Field(default=[{}], min_length=1)
    measure: Measure = Measure()


class Job(Section):
    """All that a worker needs for one case."""

    config: Config
    measure: Measure

    @property
    def key(self) -> str:
        """A hash of the job, which names the file of its result. A key that is unused must not change it."""
        # The keys that may be lists are written even at their defaults.
        unused = None if self.config.link.raman_gain_db else {"config": {"link": {"raman_gain_db"}}}
        text = self.model_dump_json(exclude_defaults=True, exclude=unused)
        return hashlib.sha256(text.encode()).hexdigest()[:20]


@dataclass(frozen=True)
class Case:
    """One point of the grid, on one PMD realization."""

    variant: str
    realization: int
    job: Job


class Row(NamedTuple):
    """One measurement of a case. `x` is its iteration, launch power, word length or drift, if any."""

    quantity: str
    x: float | None
    value: float


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def locate(study: str) -> Path:
    """Return the study file with this path, or else the built-in one with this name."""
    if Path(study).is_file():
        return Path(study)
    if study not in built_in_names():
        raise FxdspError(f"{study} is neither a file nor a built-in study ({', '.join(built_in_names())}).")
    return BUILT_IN / f"{study}.toml"


def read_study(path: Path, overrides: Iterable[str] = (), realizations: int | None = None) -> list[Case]:
    """Return the cases, realization by realization. Realization r adds r to each of the three seeds."""
    tables = read_toml(path)
    study_keys = {key: tables.pop(key) for key in StudyTables.model_fields if key in tables}
    if realizations is not None:
        study_keys["realizations"] = realizations
    try:
        study = StudyTables.model_validate(study_keys)
    except ValidationError as error:
        raise FxdspError(f"In {path}: {explain(error, {'measure': Measure().model_dump()})}") from None
    base = config_from_tables(tables)
    grid = dict(_dotted(study.grid))
    for key, values in grid.items():
        if not isinstance(values, list) or not values:
            raise FxdspError(f"In {path}: the grid's {key} must be a list of values, such as [3, 5].")
    count = study.realizations * len(study.variants) * math.prod(map(len, grid.values()))
    if count > _MAX_CASES:
        raise FxdspError(f"{path} has {count} cases; the limit is {_MAX_CASES}. Split the study.")

    variants = {}
    for variant, *values in itertools.product(study.variants, *grid.values()):
        changes = dict(_dotted(variant)) | dict(zip(grid, values, strict=True))
        config = override(with_keys(base, changes), overrides)
        label = " ".join(f"{key}={_value(config, key, changes)}" for key in changes)
        variants[label or "default"] = config
    return [
        Case(label, realization, Job(config=_reseeded(config, realization), measure=study.measure))
        for realization in range(study.realizations)
        for label, config in variants.items()
    ]


def _reseeded(config: Config, realization: int) -> Config:
    return with_keys(config, {key: _value(config, key, {}) + realization for key in _SEEDS})


def _dotted(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield section.key names, whether the file quotes them or nests them."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}".lower(), value


def _value(config: Config, name: str, given: dict[str, Any]) -> Any:
    """Return the value of section.key, or what was `given` for a key that the configuration does not keep."""
    section, key = name.split(".")
    return getattr(getattr(config, section), key, given.get(name))
