"""The link against Sionna and OptiCommPy, each at its cheapest setting with an error of −55 dB or less.

Settings are searched on a short block, then checked on the timed one. There is no amplifier noise, so that
the answers can be compared. The time is from the launched field to the field after the last span.
Name peers as arguments to leave out the other.
"""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch
from optic.models.channels import manakovSSF
from optic.utils import parameters
from sionna.phy.channel.optical import SSFM
from timing import timed

import fxdsp
from fxdsp.capture.meter import energy
from fxdsp.capture.resampling import sampled
from fxdsp.config.file import with_keys
from fxdsp.config.link import LIGHT_SPEED_NM_PER_PS
from fxdsp.config.schema import Config
from fxdsp.link import fibre
from fxdsp.link.split_step import Span
from fxdsp.link.transmitter import complex_normal, launch_spectrum
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.threads import serial_libraries, thread_count

CONFIG = Config()
SYMBOLS = 16384
"""What is timed: once as one block, and once in blocks of `BLOCK` symbols."""
BLOCK = 512
SHORT = 1024
"""The symbols of the block on which settings are searched."""
LIMIT_DB = -55
LINK = CONFIG.link
SPAN = LINK.fibres[0]
Solver = Callable[[ComplexArray, float, int], ComplexArray]
"""Takes a field, (..., 2, n), its sample rate in THz and an effort to the field after the link."""


class Setting(NamedTuple):
    """A tool's way of choosing steps, with the least effort that meets the limit and its time."""

    seconds: float
    mode: str
    effort: int


def ours(field: ComplexArray, rate_thz: float, effort: int) -> ComplexArray:
    span = Span(
        fibre.angular_frequencies(field.shape[-1], rate_thz), SPAN, fibre.mod_log_points(SPAN, effort)
    )
    spectrum = scipy.fft.fft(field).reshape(-1, *field.shape[-2:])
    with serial_libraries():
        for _ in range(LINK.spans):
            span.propagate(spectrum, None)
    return np.asarray(scipy.fft.ifft(spectrum)).reshape(field.shape)


def sionna(adaptive: bool, field: ComplexArray, rate_thz: float, effort: int) -> ComplexArray:
    span = SSFM(
        alpha=SPAN.attenuation_db_per_km * math.log(10) / 10,
        beta_2=SPAN.beta2_ps2_per_km,
        gamma=SPAN.gamma_per_w_km,
        length=SPAN.span_length_km,
        n_ssfm="adaptive" if adaptive else effort,
        phase_inc=1 / effort,
        sample_duration=1 / rate_thz,
        with_manakov=True,
        device="cpu",
    )
    current = torch.from_numpy(field.conj())
    for _ in range(LINK.spans):
        current = span(current) * 10 ** (SPAN.span_loss_db / 20)
    return np.asarray(current.numpy().conj())


def opticommpy(adaptive: bool, field: ComplexArray, rate_thz: float, effort: int) -> ComplexArray:
    settings = parameters()
    vars(settings).update(
        Fs=rate_thz * 1e12,
        Fc=1e12 * LIGHT_SPEED_NM_PER_PS / LINK.wavelength_nm,
        Ltotal=int(LINK.length_km),
        Lspan=int(SPAN.span_length_km),
        alpha=SPAN.attenuation_db_per_km,
        gamma=SPAN.gamma_per_w_km,
        D=-SPAN.beta2_ps2_per_km * 2 * math.pi * LIGHT_SPEED_NM_PER_PS / LINK.wavelength_nm**2,
        hz=SPAN.span_length_km / effort,
        nlprMethod=adaptive,
        maxNlinPhaseRot=1 / effort,
        amp="ideal",
        prec=np.complex64,
        tol=1e-2,
        prgsBar=False,
    )
    return np.asarray(manakovSSF(field.T.copy(), settings)).T


def launched(symbols: int, oversampling: int, *blocks: int) -> tuple[ComplexArray, float]:
    tx = complex_normal((*blocks, 2, symbols), np.random.default_rng(0))
    field = np.fft.ifft(launch_spectrum(tx, CONFIG.signal, oversampling))
    return field, CONFIG.signal.symbol_rate_thz * oversampling


def received(solver: Solver, symbols: int, oversampling: int, effort: int) -> ComplexArray:
    return sampled(np.fft.fft(solver(*launched(symbols, oversampling), effort)), 2 * symbols)


def error_db(field: ComplexArray, reference: ComplexArray) -> float:
    """A constant phase is forgiven, as a receiver would remove it."""
    correlation = np.vdot(field, reference)
    return float(
        10 * np.log10(energy(field * correlation / abs(correlation) - reference) / energy(reference))
    )


def least_effort(solver: Solver, oversampling: int, reference: ComplexArray) -> int | None:
    """Follow the error down, which falls by no more than 80 dB a decade of effort."""
    effort = 8
    last_error = 0.0
    while (error := error_db(received(solver, SHORT, oversampling, effort), reference)) > LIMIT_DB:
        if effort > 3000 or (effort > 100 and error > last_error - 0.2):
            return None
        effort = math.ceil(effort * min(max(10 ** ((error - LIMIT_DB) / 80), 1.06), 2))
        last_error = error
    return effort


def cheapest_setting(solvers: dict[str, Solver], reference: ComplexArray) -> Setting:
    settings = []
    for mode, solver in solvers.items():
        # At 2 samples a symbol the mixing products alias into the band, whatever the step.
        if effort := least_effort(solver, 3, reference):
            settings.append(Setting(timed(partial(received, solver, SHORT, 3, effort)).seconds, mode, effort))
    return min(settings)


def against_peers(peers: list[str]) -> None:
    """Time one long block, and then as many symbols in short ones, which is what training simulates."""
    tools: dict[str, dict[str, Solver]] = {
        "fxdsp": {"fixed": ours},
        "Sionna": {"fixed": partial(sionna, False), "adaptive": partial(sionna, True)},
        "OptiCommPy": {"fixed": partial(opticommpy, False), "adaptive": partial(opticommpy, True)},
    }
    reference = received(ours, SHORT, 4, 120)
    chosen = {tool: cheapest_setting(tools[tool], reference) for tool in ["fxdsp", *peers]}
    for symbols, *blocks in ((SYMBOLS,), (BLOCK, SYMBOLS // BLOCK)):
        print(f"{SYMBOLS // symbols} block(s) of {symbols} symbols")
        exact = sampled(np.fft.fft(ours(*launched(symbols, 4, *blocks), 120)), 2 * symbols)
        seconds = {}
        for tool, setting in chosen.items():
            if tool == "OptiCommPy" and blocks:  # its adapter here takes one block
                continue
            effort = setting.effort
            while True:
                run = timed(partial(tools[tool][setting.mode], *launched(symbols, 3, *blocks), effort), 3)
                error = error_db(sampled(np.fft.fft(run.result), 2 * symbols), exact)
                if error <= LIMIT_DB:
                    break
                effort = math.ceil(1.08 * effort)
            seconds[tool] = run.seconds
            ratio = run.seconds / seconds["fxdsp"]
            print(
                f"{tool:11}{run} {ratio:6.1f}x  {setting.mode}, effort {effort}, {error:.1f} dB", flush=True
            )


def with_pmd() -> None:
    plain = with_keys(CONFIG, {"link.pmd_ps_per_sqrt_km": 0})
    without, with_it = (timed(partial(fxdsp.simulate, config, blocks=200), 3) for config in (plain, CONFIG))
    print(f"200 blocks without PMD {without}, with PMD {with_it}: {with_it.seconds / without.seconds:.2f}x")


if __name__ == "__main__":
    torch.set_num_threads(thread_count())
    against_peers(sys.argv[1:] or ["Sionna", "OptiCommPy"])
    with_pmd()
