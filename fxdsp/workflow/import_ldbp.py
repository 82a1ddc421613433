"""Making a model from filters that were trained elsewhere."""

from collections.abc import Iterable
from pathlib import Path

from fxdsp.chain.model import Model
from fxdsp.config.file import override
from fxdsp.config.schema import Config
from fxdsp.importer.ldbp import read_ini, read_parameters, with_low_pass
from fxdsp.training.train import train_imported


def import_ldbp(
    parameters: str | Path, ini: str | Path, config: Config | None = None, overrides: Iterable[str] = ()
) -> Model:
    """Return a model of the filters from Häger's LDBP code, with simulated data to quantize and judge it.

    The INI file gives the link, and `overrides` are applied after it. It has no launch power: that comes from
    `config` or `overrides`. `train(..., start=model)` can then add PMD sections.
    """
    config, steps, low_pass = read_ini(Path(ini), config or Config())
    config = override(config, overrides)
    filters = with_low_pass(read_parameters(Path(parameters), config, steps), low_pass)
    return train_imported(config, filters)
