"""How far the default link simulation is from the paper's method, and how much faster it is.

On links that the paper's 1000 asymmetric steps do not resolve, the reference is 1000 symmetric steps.
"""

import time
from typing import Any

import numpy as np

from fxdsp.capture.meter import energy
from fxdsp.config.file import load_config, with_keys
from fxdsp.link.resolution import resolution
from fxdsp.link.simulate import simulate

FINE = {"simulation.steps_per_span": 1000, "simulation.samples_per_symbol": 8}
LINKS: list[tuple[list[str], dict[str, Any]]] = [
    ([], {"simulation.method": "paper"}),
    ([], FINE),
    (["signal.launch_power_dbm=0"], FINE),
    (["signal.launch_power_dbm=12"], FINE),
    (["signal.symbol_rate_gbaud=64", "link.spans=4", "signal.launch_power_dbm=10"], FINE),
    (["signal.symbol_rate_gbaud=64", "link.spans=4", "signal.launch_power_dbm=0"], FINE),
    (["signal.symbol_rate_gbaud=10", "link.spans=20", "signal.launch_power_dbm=3"], FINE),
    (["signal.rolloff=0.5", "link.spans=2", "signal.launch_power_dbm=12"], FINE),
    (["link.beta2_ps2_per_km=-5", "link.spans=5", "link.pmd_ps_per_sqrt_km=1"], FINE),
    (["link.spans=1", "signal.launch_power_dbm=16"], FINE),
]


def main() -> None:
    simulate(blocks=1)
    print("steps  samples  error dB  speed-up  link")
    for overrides, reference in LINKS:
        config = load_config(None, overrides)
        start = time.perf_counter()
        fast = simulate(config, blocks=2).rx
        middle = time.perf_counter()
        fine = simulate(with_keys(config, reference), blocks=2).rx
        ratio = (time.perf_counter() - middle) / (middle - start)
        error = 10 * np.log10(energy(fast - fine) / energy(fine))
        steps, samples = resolution(config)
        print(f"{steps:5}  {samples:7}  {error:8.1f}  {ratio:8.0f}  {' '.join(overrides) or reference}")


if __name__ == "__main__":
    main()
