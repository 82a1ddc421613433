"""Each example, trained with the defaults, against frequency-domain DBP on the same link without PMD."""

from pathlib import Path

import fxdsp
from fxdsp.chain.baselines import pmd_free_dbp_db
from fxdsp.config.file import override


def main() -> None:
    print("example             float  10 bits  DBP without PMD")
    for path in sorted((Path(__file__).parents[1] / "examples").glob("*.toml")):
        config = fxdsp.load_config(path)
        if config.transceiver.wdm_channels > 1:  # wdm.py measures that
            continue
        result = fxdsp.compare(fxdsp.train(config), [10], fxdsp.simulate(config))
        dbp_db = pmd_free_dbp_db(fxdsp.simulate(override(config, ["link.pmd_ps_per_sqrt_km=0"])), config)
        print(
            f"{path.stem:18} {result.float_esnr_db:6.2f} {result.fixed[0].esnr_db:8.2f} {dbp_db:8.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
