"""The whole link: transmitter, fibre spans, EDFAs, and the coherent receiver's filtering and sampling."""

import logging
import math
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fxdsp.capture.capture import PHASE_WINDOW, Capture
from fxdsp.capture.dataset import block_symbols
from fxdsp.capture.frame import Frame
from fxdsp.capture.resampling import sampled
from fxdsp.config.file import with_keys
from fxdsp.config.oversampling import describe, whole_periods
from fxdsp.config.schema import Config
from fxdsp.link import fibre
from fxdsp.link.pmd import Realization, draw_pdl, realize
from fxdsp.link.resolution import noise_bands, precision, resolution, simulation_seconds
from fxdsp.link.split_step import Span
from fxdsp.link.transceiver import add_neighbours, detected, digitize, launched, with_laser
from fxdsp.link.transmitter import complex_normal, draw_symbols
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import parallel_map, serial_libraries

DEFAULT_SYMBOLS = 2**17
_MAX_SAMPLES = 2**28
_TIMED_WORK = 2**30
"""A simulation of more samples times steps is timed first, in case that it is long."""

log = logging.getLogger(__name__)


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
        Periodic blocks, with `rx` in √W at `model.samples_per_symbol`, and `tx` of unit mean power.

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


def transmit(config: Config, pmd: Realization | None, stream: Stream) -> Capture:
    """Send fresh symbols through the link with this PMD, and sample them at the chain's rate."""
    equipment = config.transceiver
    if equipment.makes_recording:
        raise FxdspError(
            "With a frequency offset or a sample rate in [transceiver], the link gives a recording. "
            "Write it with `fxdsp simulate`, `fxdsp import` it, and pass the result as --data."
        )
    oversampling = config.model.oversampling
    asked = config.simulation.symbols
    if asked and asked % oversampling.denominator:
        config = with_keys(config, {"simulation.symbols": whole_periods(asked, oversampling)})
        log.warning(
            "At %s samples a symbol, a periodic block cannot have %d symbols. It has %d.",
            describe(oversampling),
            asked,
            config.simulation.symbols,
        )
    spectrum, tx = propagate(config, pmd, stream)
    rx = detected(sampled(spectrum, int(tx.shape[-1] * oversampling)), equipment, config.sample_rate_thz)
    if equipment.adc_bits:
        rx = digitize(rx, equipment.adc_bits).field
    phase_window = PHASE_WINDOW if equipment.linewidth_khz else 0
    return Capture(
        rx.astype(np.complex64),
        tx,
        periodic=True,
        simulated_with=config,
        phase_window=phase_window,
        samples_per_symbol=float(oversampling),
    )


def expected_seconds(config: Config, blocks: int, symbols: int) -> float:
    """Return about how long these blocks take to simulate, or 0 if that is plainly short."""
    steps, oversampling = resolution(config)
    work = blocks * symbols * oversampling * steps * config.link.spans
    return simulation_seconds(config, blocks, symbols) if work > _TIMED_WORK else 0.0


def propagate(config: Config, pmd: Realization | None, stream: Stream) -> Propagated:
    """Draw symbols, and take them from the transmitter's laser over the link to the receiver's."""
    link = config.link
    settings = config.simulation
    symbols = settings.symbols or block_symbols(config)
    blocks = settings.blocks or max(1 if settings.symbols else 16, DEFAULT_SYMBOLS // symbols)
    oversampling = resolution(config).samples_per_symbol
    if blocks * symbols * oversampling > _MAX_SAMPLES:
        raise FxdspError(
            f"{blocks} blocks of {symbols} symbols at {oversampling} samples a symbol exceed the limit of "
            f"{_MAX_SAMPLES} samples. Ask for fewer, or simulate several captures with different seeds."
        )
    source = RandomSource(settings.seed, stream)
    tx = draw_symbols(
        config.signal.modulation, (blocks, 2, symbols), source.generator(), config.signal.entropy_bits
    )
    if frame := Frame.of(config):
        tx = frame.laid_over(tx)
    spectrum = launched(tx.astype(precision(config)), config, oversampling)
    rng = source.generator(0)
    spectrum = with_laser(spectrum, config, symbols, rng)
    add_neighbours(spectrum, config, symbols, rng)
    with (
        progress.announced(
            f"Simulating {blocks * symbols:,} symbols", expected_seconds(config, blocks, symbols)
        ),
        progress.task("Simulating the link", link.spans) as advance,
    ):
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

    def amplify(index: int) -> None:
        if config.link.fibres[index].pdl_db:
            spectrum[...] = pdl[index] @ spectrum
        _add_ase(spectrum, config, oversampling, source, index)

    with serial_libraries():
        for index, span in enumerate(config.link.fibres):
            if config.link.amplifier == "before":
                amplify(index)
            solver(span).propagate(spectrum, pmd[index] if pmd else None, advance)
            if config.link.amplifier == "after":
                amplify(index)
    if config.link.post_beta2_ps2:
        spectrum *= fibre.dispersion(config.link.post_beta2_ps2, omega)


def _add_ase(
    spectrum: ComplexArray, config: Config, oversampling: int, source: RandomSource, span: int
) -> None:
    """Add the ASE noise of one span's EDFA, white over all channels and at least four symbol rates.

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
        parallel_map(add, range(min(oversampling, noise_bands(config))))
