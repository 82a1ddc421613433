"""The whole link: transmitter, spans, amplifiers, low-pass filter and sampling."""

import math
from enum import IntEnum
from functools import lru_cache

import numpy as np

from fxdsp.capture.capture import PHASE_WINDOW, Capture
from fxdsp.capture.dataset import block_symbols
from fxdsp.config.file import with_keys
from fxdsp.config.schema import Config
from fxdsp.link import fibre
from fxdsp.link.pmd import Realization, draw_pdl, realize
from fxdsp.link.split_step import Span
from fxdsp.link.transceiver import add_neighbours, detected, digitize, launched, sampled, with_laser
from fxdsp.link.transmitter import complex_normal, draw_symbols
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, to_field
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import parallel_map, serial_libraries

DEFAULT_SYMBOLS = 2**17
_MAX_SAMPLES = 2**28
_MAX_SINGLE_PRECISION_STEPS = 5000
_PAPER_STEPS, _PAPER_OVERSAMPLING = 1000, 6
_NOISE_BANDS = 4


class Stream(IntEnum):
    """Independent symbols and noise for each purpose, so that no seed gives training data back."""

    USER = 0
    TRAINING = 1
    PMD_FREE = 2
    MOVING = 3
    """A continuous stream takes this number and all above it, one for each of its parts."""


def simulate(
    config: Config | None = None,
    *,
    blocks: int | None = None,
    symbols: int | None = None,
    seed: int | None = None,
    pmd_seed: int | None = None,
) -> Capture:
    """Simulate periodic blocks, with `rx` in √W. The arguments override those of `config.simulation`."""
    config = with_options(config or Config(), blocks, symbols, seed, pmd_seed)
    return transmit(config, realize(config), Stream.USER)


def with_options(
    config: Config, blocks: int | None, symbols: int | None, seed: int | None, pmd_seed: int | None
) -> Config:
    given = {"blocks": blocks, "symbols": symbols, "seed": seed, "pmd_seed": pmd_seed}
    return with_keys(
        config, {f"simulation.{key}": value for key, value in given.items() if value is not None}
    )


def resolution(config: Config) -> tuple[int, int]:
    """Return the steps a span and the samples a symbol that the simulation will use."""
    settings = config.simulation
    equipment = config.transceiver
    comb = (equipment.wdm_channels - 1) * equipment.wdm_spacing_ghz / config.signal.symbol_rate_gbaud
    if settings.method == "paper":
        return (
            settings.steps_per_span or _PAPER_STEPS,
            settings.samples_per_symbol or _PAPER_OVERSAMPLING + math.ceil(2 * comb),
        )
    # The splitting error grows with the Kerr phase and with the square of the dispersion in a step,
    # and the spectrum widens with the Kerr phase. benchmarks/link_accuracy.py checks the constants.
    phases = [fibre.span_phase_rad(span, config.signal) for span in config.link.fibres]
    phase, total, width = max(phases, default=0.0), math.fsum(phases), 1 + config.signal.rolloff
    steps, oversampling = 1.0, 2.0
    if phase:
        spread = config.spread_symbols(max(abs(span.beta2_ps2) for span in config.link.fibres)) * (
            width + comb
        )
        steps = max(1.5 * spread * max(total, 0.05) ** 0.4, 110 * phase**0.75, 4)
        oversampling = min(max(width * (2.9 + 4 * phase + 0.25 * total), _NOISE_BANDS), 16)
    return settings.steps_per_span or math.ceil(steps), settings.samples_per_symbol or math.ceil(
        oversampling + 2 * comb
    )


def transmit(config: Config, pmd: Realization | None, stream: Stream) -> Capture:
    """Send fresh symbols through the link with this PMD, and sample them twice a symbol."""
    equipment = config.transceiver
    if equipment.makes_recording:
        raise FxdspError(
            "With a frequency offset or a sample rate in [transceiver], the link gives a recording. "
            "Write it with `fxdsp simulate`, `fxdsp import` it, and pass the result as --data."
        )
    spectrum, tx = propagate(config, pmd, stream)
    rx = detected(sampled(spectrum, 2 * tx.shape[-1]), equipment, 2 * config.signal.symbol_rate_thz)
    if equipment.adc_bits:
        counts, lsb = digitize(rx, equipment.adc_bits)
        rx = to_field(counts * lsb)
    return Capture(rx.astype(np.complex64), tx, True, config, PHASE_WINDOW if equipment.linewidth_khz else 0)


def propagate(config: Config, pmd: Realization | None, stream: Stream) -> tuple[ComplexArray, ComplexArray]:
    """Return the spectra after the receiver's laser, (blocks, 2, n), and the symbols that were sent."""
    link, settings = config.link, config.simulation
    symbols = settings.symbols or block_symbols(config)
    blocks = settings.blocks or max(1 if settings.symbols else 16, DEFAULT_SYMBOLS // symbols)
    steps, oversampling = resolution(config)
    if blocks * symbols * oversampling > _MAX_SAMPLES:
        raise FxdspError(
            f"{blocks} blocks of {symbols} symbols at {oversampling} samples a symbol exceed the limit of "
            f"{_MAX_SAMPLES} samples. Ask for fewer, or simulate several captures with different seeds."
        )
    seed = (settings.seed, int(stream))
    tx = draw_symbols(
        config.signal.modulation, (blocks, 2, symbols), _generator(seed), config.signal.entropy_bits
    )
    # Single-precision FFTs lose about 1e-7 of the amplitude each, which adds up over many steps.
    dtype = np.complex64 if steps * link.spans <= _MAX_SINGLE_PRECISION_STEPS else np.complex128
    spectrum = launched(tx.astype(dtype), config, oversampling)
    rng = _generator(seed, 0)
    spectrum = with_laser(spectrum, config, symbols, rng)
    add_neighbours(spectrum, config, symbols, rng)
    with progress.task("Simulating the link", link.spans) as advance:
        through_spans(spectrum, config, pmd, seed, advance)
    return with_laser(spectrum, config, symbols, rng), tx


def through_spans(
    spectrum: ComplexArray,
    config: Config,
    pmd: Realization | None,
    seed: tuple[int, int],
    advance: progress.Advance,
) -> None:
    """Take launched spectra, (blocks, 2, n), through all spans and amplifiers, in place."""
    steps, oversampling = resolution(config)
    omega = fibre.angular_frequencies(spectrum.shape[-1], config.signal.symbol_rate_thz * oversampling)
    points = fibre.uniform_points if config.simulation.method == "paper" else fibre.mod_log_points
    solver = lru_cache(1)(lambda span: Span(omega, span, points(span, steps)))
    pdl = draw_pdl(config.link, config.simulation.pmd_seed)
    with serial_libraries():
        for index, span in enumerate(config.link.fibres):
            solver(span).propagate(spectrum, pmd[index] if pmd else None)
            if span.pdl_db:
                spectrum[...] = pdl[index] @ spectrum
            _add_noise(spectrum, config, oversampling, seed, index)
            advance(1)


def _generator(seed: tuple[int, int], *place: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed[0], spawn_key=(seed[1], *place)))


def _add_noise(
    spectrum: ComplexArray, config: Config, oversampling: int, seed: tuple[int, int], span: int
) -> None:
    """Add one amplifier's noise, white over four times the symbol rate.

    Each band one symbol rate wide has its own random stream, so finer settings give the same noise.
    """
    samples = spectrum.shape[-1]
    symbols = samples // oversampling
    density = fibre.noise_w_per_hz(config.link, config.link.fibres[span])
    power = density * config.signal.symbol_rate_gbaud * 1e9 * oversampling

    def add(band: int) -> None:
        noise = complex_normal((len(spectrum), 2, symbols), _generator(seed, span, band))
        start = (band // 2 if band % 2 == 0 else oversampling - 1 - band // 2) * symbols
        spectrum[..., start : start + symbols] += math.sqrt(power * samples) * noise

    if power:
        parallel_map(add, range(min(oversampling, _NOISE_BANDS)))
