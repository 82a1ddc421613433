"""The whole link: transmitter, fibre spans, EDFAs, and the coherent receiver's filtering and sampling."""

import math
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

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
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import parallel_map, serial_libraries

DEFAULT_SYMBOLS = 2**17
_MAX_SAMPLES = 2**28
_MAX_SINGLE_PRECISION_STEPS = 5000
_PAPER_STEPS = 1000
_PAPER_OVERSAMPLING = 6
_NOISE_BANDS = 4
"""The width of the ASE noise, in symbol rates."""


class Stream(IntEnum):
    """Independent symbols and noise for each purpose, so that no seed gives training data back."""

    USER = 0
    TRAINING = 1
    PMD_FREE = 2
    MOVING = 3
    """A continuous stream takes this number and all above it, one for each of its parts."""


class RandomSource(NamedTuple):
    """A seed and the number of a `Stream`, which give an independent generator for each use."""

    seed: int
    stream: int

    def generator(self, *use: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(int(self.stream), *use)))


class Resolution(NamedTuple):
    """How finely the split-step Fourier method (SSFM) cuts distance and time."""

    steps_per_span: int
    samples_per_symbol: int


class Propagated(NamedTuple):
    """The spectra behind the local oscillator (LO), (blocks, 2, n), and the symbols that were sent."""

    spectrum: ComplexArray
    tx: ComplexArray


def simulate(
    config: Config | None = None,
    *,
    blocks: int | None = None,
    symbols: int | None = None,
    seed: int | None = None,
    pmd_seed: int | None = None,
) -> Capture:
    """Send random symbols over the link, and return what a coherent receiver samples.

    The split-step Fourier method (SSFM) solves the Manakov-PMD equation over each span, and an EDFA then
    makes up the loss and adds amplified spontaneous emission (ASE). No seed repeats the data that `train`
    simulates.

    Args:
        config: The link, the signal and the transceiver. By default they are the paper's. The other arguments
            override the keys of `config.simulation` with their names.
        blocks: The number of blocks. By default they have 131,072 symbols in all, and are at least 16 unless
            `symbols` is set.
        symbols: The symbols of one block and polarization. By default 512, or more on a link with a longer
            memory.
        seed: Picks the symbols and the noise.
        pmd_seed: Picks the fibre: its PMD, and the axes of its polarization-dependent loss (PDL).

    Returns:
        Periodic blocks, with `rx` in √W at two samples a symbol, and `tx` of unit mean power.

    Raises:
        FxdspError: If an argument is out of range, if the simulation needs more than 2²⁸ samples, or if
            `config.transceiver` has a frequency offset or a sample rate, which make a recording.
    """
    config = with_options(config or Config(), blocks, symbols, seed, pmd_seed)
    return transmit(config, realize(config), Stream.USER)


def with_options(
    config: Config, blocks: int | None, symbols: int | None, seed: int | None, pmd_seed: int | None
) -> Config:
    """Return `config` with those of these keys of [simulation] that are given."""
    given = {"blocks": blocks, "symbols": symbols, "seed": seed, "pmd_seed": pmd_seed}
    return with_keys(
        config, {f"simulation.{key}": value for key, value in given.items() if value is not None}
    )


def resolution(config: Config) -> Resolution:
    """Return the resolution that the simulation will use: what is set, or else what the method chooses."""
    settings = config.simulation
    equipment = config.transceiver
    # From the first WDM carrier to the last, in symbol rates.
    comb_width = (equipment.wdm_channels - 1) * equipment.wdm_spacing_ghz / config.signal.symbol_rate_gbaud
    if settings.method == "paper":
        chosen = Resolution(_PAPER_STEPS, _PAPER_OVERSAMPLING + math.ceil(2 * comb_width))
    else:
        chosen = _needed_resolution(config, comb_width)
    return Resolution(
        settings.steps_per_span or chosen.steps_per_span,
        settings.samples_per_symbol or chosen.samples_per_symbol,
    )


def _needed_resolution(config: Config, comb_width: float) -> Resolution:
    """Return a resolution that is just fine enough for this link and power.

    The splitting error grows with the Kerr phase and with the square of the dispersion in a step, and the
    spectrum widens with the Kerr phase. The constants are empirical; benchmarks/link_accuracy.py checks them.
    """
    phases_rad = [fibre.span_phase_rad(span, config.signal) for span in config.link.fibres]
    span_rad = max(phases_rad, default=0.0)
    if not span_rad:
        return Resolution(steps_per_span=1, samples_per_symbol=math.ceil(2 + 2 * comb_width))
    link_rad = math.fsum(phases_rad)
    channel_width = 1 + config.signal.rolloff
    span_beta2_ps2 = max(abs(span.beta2_ps2) for span in config.link.fibres)
    spread = config.spread_symbols(span_beta2_ps2) * (channel_width + comb_width)
    steps = max(1.5 * spread * max(link_rad, 0.05) ** 0.4, 110 * span_rad**0.75, 4)
    broadened_width = channel_width * (2.9 + 4 * span_rad + 0.25 * link_rad)
    oversampling = min(max(broadened_width, _NOISE_BANDS), 16)
    return Resolution(math.ceil(steps), math.ceil(oversampling + 2 * comb_width))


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
        rx = digitize(rx, equipment.adc_bits).field
    phase_window = PHASE_WINDOW if equipment.linewidth_khz else 0
    return Capture(
        rx.astype(np.complex64), tx, periodic=True, simulated_with=config, phase_window=phase_window
    )


def propagate(config: Config, pmd: Realization | None, stream: Stream) -> Propagated:
    """Draw symbols, and take them from the transmitter's laser over the link to the receiver's."""
    link = config.link
    settings = config.simulation
    symbols = settings.symbols or block_symbols(config)
    blocks = settings.blocks or max(1 if settings.symbols else 16, DEFAULT_SYMBOLS // symbols)
    steps, oversampling = resolution(config)
    if blocks * symbols * oversampling > _MAX_SAMPLES:
        raise FxdspError(
            f"{blocks} blocks of {symbols} symbols at {oversampling} samples a symbol exceed the limit of "
            f"{_MAX_SAMPLES} samples. Ask for fewer, or simulate several captures with different seeds."
        )
    source = RandomSource(settings.seed, stream)
    tx = draw_symbols(
        config.signal.modulation, (blocks, 2, symbols), source.generator(), config.signal.entropy_bits
    )
    # Single-precision FFTs lose about 1e-7 of the amplitude each, which adds up over many steps.
    dtype = np.complex64 if steps * link.spans <= _MAX_SINGLE_PRECISION_STEPS else np.complex128
    spectrum = launched(tx.astype(dtype), config, oversampling)
    rng = source.generator(0)
    spectrum = with_laser(spectrum, config, symbols, rng)
    add_neighbours(spectrum, config, symbols, rng)
    with progress.task("Simulating the link", link.spans) as advance:
        through_spans(spectrum, config, pmd, source, advance)
    return Propagated(with_laser(spectrum, config, symbols, rng), tx)


def through_spans(
    spectrum: ComplexArray,
    config: Config,
    pmd: Realization | None,
    source: RandomSource,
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
            _add_ase(spectrum, config, oversampling, source, index)
            advance(1)


def _add_ase(
    spectrum: ComplexArray, config: Config, oversampling: int, source: RandomSource, span: int
) -> None:
    """Add the ASE noise of one span's EDFA, white over four times the symbol rate.

    Each band one symbol rate wide has a separate random stream, so finer settings give the same noise.
    """
    samples = spectrum.shape[-1]
    symbols = samples // oversampling
    density = fibre.noise_w_per_hz(config.link, config.link.fibres[span])
    power = density * config.signal.symbol_rate_gbaud * 1e9 * oversampling

    def add(band: int) -> None:
        """The bands lie above and below the carrier in turn, from the inside out."""
        noise = complex_normal((len(spectrum), 2, symbols), source.generator(span, band))
        start = (band // 2 if band % 2 == 0 else oversampling - 1 - band // 2) * symbols
        spectrum[..., start : start + symbols] += math.sqrt(power * samples) * noise

    if power:
        parallel_map(add, range(min(oversampling, _NOISE_BANDS)))
