"""The compiled chain against plain PyTorch, and Gauss-Newton against the paper's Adam recipe."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import torch
from timing import timed
from torch import Tensor

import fxdsp
from fxdsp.capture.dataset import Dataset, split
from fxdsp.capture.meter import energy
from fxdsp.chain.chain import Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.chain.kinds import Kind
from fxdsp.config.schema import Config
from fxdsp.support.arrays import FloatArray, rms, to_components
from fxdsp.support.simd import WIDTH, kernel, load, total, zero
from fxdsp.support.threads import parallel_map, serial_libraries, thread_count
from fxdsp.training.adam import adam
from fxdsp.training.gauss_newton import gauss_newton
from fxdsp.training.initial import add_pmd_sections, aligned
from fxdsp.training.module import LdbpPmd
from fxdsp.training.pmd_free import pmd_free_chain

CONFIG = Config()
GOAL_DB = 26.16


class Conv1d(LdbpPmd):
    """The same model with each filter as one real convolution."""

    def _plain(self, values: Tensor, field: Tensor) -> Tensor:
        x = torch.view_as_real(field).transpose(-1, -2).flatten(1, 2)
        for block, place in self._chain.places():
            if block.kind is Kind.KERR:
                phase = values[place] * x.square().sum(1, keepdim=True)
                i = x[:, 0::2]
                q = x[:, 1::2]
                cos = phase.cos()
                sin = phase.sin()
                x = torch.stack([i * cos - q * sin, q * cos + i * sin], 2).flatten(1, 2)
                continue
            coefficients = values[place].detach() if not block.traits.rewritable else values[place]
            taps = block.traits.matrix_taps(coefficients, torch).flip(-1)
            rows = [torch.stack(pair, 2) for pair in ((taps.real, -taps.imag), (taps.imag, taps.real))]
            padded = torch.nn.functional.pad(x, [block.length // 2] * 2, "circular")
            x = torch.nn.functional.conv1d(padded, torch.stack(rows, 1).reshape(4, 4, -1))
        return torch.complex(x[:, 0::2], x[:, 1::2])


def frozen(module: LdbpPmd) -> LdbpPmd:
    for name, parameter in module.weights.items():
        parameter.requires_grad_(Kind(name).traits.rewritable)
    return module


@kernel
def multiply_adds(rows: FloatArray, count: int) -> float:
    """Twelve independent chains of fused multiply-adds: the most that a core can do."""
    x = load(rows, 0, 0)
    a, b, c, d, e, f = x + 1.0, x + 2.0, x + 3.0, x + 4.0, x + 5.0, x + 6.0
    g, h, i, j, k, m = x + 7.0, x + 8.0, x + 9.0, x + 10.0, x + 11.0, zero()
    for _ in range(count // (12 * WIDTH)):
        a, b, c, d, e, f = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x, f * x + x
        g, h, i, j, k, m = g * x + x, h * x + x, i * x + x, j * x + x, k * x + x, m * x + x
    return float(total(a + b + c + d + e + f + g + h + i + j + k + m))


def against_the_machine(chain: Chain, data: Dataset) -> None:
    count = 2 * 10**10
    rows = np.full((1, WIDTH), 0.5, np.float32)
    on_all_cores = timed(lambda: parallel_map(lambda _: multiply_adds(rows, count), range(thread_count())), 3)
    peak = thread_count() * count / on_all_cores.seconds
    products = sum(12 if b.kind is Kind.KERR else 4 * len(b.values) for b in chain.blocks)
    samples = to_components(data.rx).size / 4
    forward = timed(partial(FastChain(chain).forward, chain.values, data.rx), 5)
    rate = products * samples / forward.seconds
    print(
        f"forward pass: {rate / 1e9:.0f} G multiply-adds a second, "
        f"{rate / peak:.0%} of the machine's {peak / 1e9:.0f} G"
    )


def main() -> None:
    torch.set_num_threads(thread_count())
    training, held_out = split(fxdsp.simulate(CONFIG), CONFIG)
    data, test = (Dataset.of(part, CONFIG, 1 / rms(training.rx), 1.0) for part in (training, held_out))
    with serial_libraries():
        chain = add_pmd_sections(pmd_free_chain(CONFIG), CONFIG)
    modules = {
        "fxdsp": LdbpPmd(chain),
        "FFT": LdbpPmd(chain, fast=False),
        "conv1d": Conv1d(chain, fast=False),
    }
    outputs = [module(torch.from_numpy(test.rx[:2])).detach() for module in modules.values()]
    assert all(energy(out - outputs[0]) < 1e-8 * energy(out) for out in outputs), "the answers differ"
    step = {}
    for name, module in modules.items():
        torch.set_num_threads(1 if name == "fxdsp" else thread_count())  # our kernels have a thread pool
        run = timed(partial(next, adam(frozen(module), data, CONFIG, np.random.default_rng(0))), 6)
        step[name] = run.seconds
        print(f"one step on 50 x 512 symbols, {name:7}{run} {run.seconds / step['fxdsp']:6.1f}x", flush=True)
    torch.set_num_threads(1)

    def reached(module: LdbpPmd) -> bool:
        return test.meter.esnr_db(module(torch.from_numpy(test.rx)).detach().numpy(), test.tx) >= GOAL_DB

    def ours() -> int:
        module = frozen(LdbpPmd(aligned(replace(chain), data)))
        return next(
            k
            for k, _ in enumerate(gauss_newton(module, data, np.random.default_rng(0)), 2)
            if reached(module)
        )

    with serial_libraries():
        run = timed(ours, 2)
        module = frozen(LdbpPmd(chain))
        steps = islice(adam(module, data, CONFIG, np.random.default_rng(0)), 1500)
        needed = next((k for k, _ in enumerate(steps, 1) if k % 10 == 0 and reached(module)), 1500)
        plain = needed * min(step["FFT"], step["conv1d"])
        print(f"to {GOAL_DB} dB: Gauss-Newton {run.result} iterations {run}")
        print(
            f"  Adam {needed} iterations, at the faster plain step {plain:.1f} s: {plain / run.seconds:.0f}x"
        )
        against_the_machine(chain, data)


if __name__ == "__main__":
    main()
