"""The quantizer and the search on the paper's link, over PMD realizations. Every eSNR is on fresh data."""

import argparse
import time

import numpy as np
from rich.console import Console

import fxdsp
from fxdsp.config.design_options import Objective
from fxdsp.config.file import load_config
from fxdsp.hardware.rtl.cost import design_cost
from fxdsp.support import progress

PAPER_DB = 26.16


def measure(seed: int, objective: str) -> dict[str, float]:
    config = load_config(
        None, [f"simulation.pmd_seed={seed}", f"simulation.seed={seed}", f"training.seed={seed}"]
    )
    model = fxdsp.train(config)
    test = fxdsp.simulate(config)

    def esnr_db(receiver: fxdsp.Model | fxdsp.FixedChain) -> float:
        return fxdsp.esnr_db(fxdsp.apply(receiver, test), test, config)

    uniform = fxdsp.quantize(model, 10)
    start = time.perf_counter()
    found = fxdsp.optimize(model, min_esnr_db=PAPER_DB, objective=objective)
    minutes = (time.perf_counter() - start) / 60
    float_db = esnr_db(model)
    uniform_db = esnr_db(uniform)
    as_good = [point.cost.bit_operations for point in found.front if esnr_db(point.design) >= uniform_db]
    fewest_share = min(as_good) / design_cost(uniform).bit_operations

    def coefficient_penalty_db(bits: int) -> float:
        return float_db - esnr_db(fxdsp.quantize(model, coef_bits=bits, signal_bits=16))

    return {
        "float, dB": float_db,
        "8-bit coefficients, penalty dB": coefficient_penalty_db(8),
        "6-bit coefficients, penalty dB": coefficient_penalty_db(6),
        "10 bits, dB": uniform_db,
        "10 bits, multiplications": design_cost(uniform).real_multiplications,
        "10 bits, bit operations": design_cost(uniform).bit_operations,
        "searched, dB": esnr_db(found.design),
        "searched, held-out dB": found.esnr_db,
        "searched, multiplications": found.cost.real_multiplications,
        "searched, bit operations": found.cost.bit_operations,
        "searched, gate equivalents": found.cost.gate_equivalents,
        "front at the eSNR of 10 bits, % fewer bit operations": 100 * (1 - fewest_share),
        "search, minutes": minutes,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realizations", type=int, default=3)
    parser.add_argument("--objective", choices=list(Objective), default=Objective.BALANCED)
    options = parser.parse_args()
    results = []
    for seed in range(options.realizations):
        with progress.shown_on(Console(stderr=True, soft_wrap=True)):
            results.append(measure(seed, options.objective))
        print(
            f"realization {seed}: " + ", ".join(f"{value:.6g}" for value in results[-1].values()), flush=True
        )
    for name in results[0]:
        print(f"{np.mean([result[name] for result in results]):12.3f}  {name}")


if __name__ == "__main__":
    main()
