"""Making a model from filters that were trained elsewhere."""

from collections.abc import Iterable
from pathlib import Path

from fxdsp.chain.model import Model
from fxdsp.config.file import override
from fxdsp.config.schema import Config
from fxdsp.importer.ldbp import read_ini, read_parameters
from fxdsp.support.errors import FxdspError
from fxdsp.training.train import train_imported


def import_ldbp(
    parameters: str | Path, ini: str | Path, config: Config | None = None, overrides: Iterable[str] = ()
) -> Model:
    """Return a model of the filters from Häger's LDBP code, with simulated data to quantize and judge it.

    That code (github.com/chaeger/LDBP) trains learned digital backpropagation for one polarization: chromatic
    dispersion (CD) filters and Kerr steps. The model has no PMD sections; `train(..., start=model)` can add
    them.

    Args:
        parameters: The parameters.csv that the code wrote.
        ini: The INI file that it was trained with. It gives the link, the signal and the sample rate.
        config: Gives what the INI file does not, above all the launch power. By default it is the paper's.
        overrides: Settings such as "signal.launch_power_dbm=2", which are applied last.

    Returns:
        The model, with its eSNR on a simulation of the link without PMD.

    Raises:
        FxdspError: If a file cannot be read, or the two do not fit each other.
    """
    setup = read_ini(Path(ini), config or Config())
    config = override(setup.config, overrides)
    if config.model.oversampling != setup.config.model.oversampling:
        raise FxdspError(
            "The filters hold for the INI file's sample rate, so model.samples_per_symbol is set."
        )
    filters = read_parameters(Path(parameters), config, setup.filter_counts)
    return train_imported(config, filters, setup.low_pass_edge)
