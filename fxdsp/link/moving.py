"""A continuous stream through a fibre that moves.

The stream is cut into overlapping pieces, each of which crosses the link as a periodic block and gives only
its middle. Everything that changes with time is a function of the place in the whole stream.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.fft

from fxdsp.capture.capture import Capture
from fxdsp.capture.meter import edge_symbols
from fxdsp.config.file import with_keys
from fxdsp.config.motion import Motion
from fxdsp.config.schema import Config
from fxdsp.link.pmd import realize
from fxdsp.link.simulate import Stream, resolution, through_spans
from fxdsp.link.transceiver import add_neighbours, detected, digitize, launched, sampled
from fxdsp.link.transmitter import draw_symbols
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, FloatArray, to_field
from fxdsp.support.errors import FxdspError

MOST_SYMBOLS = 2**24
_SYMBOLS_AT_ONCE = 2**17
_TRANSMITTER, _RECEIVER = 0, 1


def simulate_stream(config: Config, symbols: int, motion: Motion | None = None, *, seed: int = 0) -> Capture:
    """Simulate one block that does not wrap round, through the fibre of `config` as it moves.

    `seed` picks the symbols, the noise and the axes of rotation. No seed repeats training data.
    """
    motion = motion or Motion()
    if not 1 <= symbols <= MOST_SYMBOLS or seed < 0:
        raise FxdspError(f"A stream needs 1 to {MOST_SYMBOLS:,} symbols, and a seed of 0 or more.")
    if config.transceiver.makes_recording:
        raise FxdspError(
            "A stream has two samples a symbol and its own frequency offset. Leave out "
            "transceiver.sample_rate_gsps and transceiver.frequency_offset_mhz."
        )
    return at_receiver(through_fibre(config, symbols, motion, seed), config, motion, seed)


def drift_borders(symbols: int, motion: Motion) -> list[int]:
    """Return where each state of the drifting fibre starts, and where the last one ends."""
    return [symbols * step // (motion.drift_steps + 1) for step in range(motion.drift_steps + 2)]


def through_fibre(config: Config, symbols: int, motion: Motion, seed: int) -> Capture:
    """Return the field that arrives, at two samples a symbol: all that needs the split-step method."""
    signal, guard, oversampling = config.signal, 2 * edge_symbols(config), resolution(config)[1]
    length, rng = 2 ** math.ceil(math.log2(8 * guard)), _generator(seed, _TRANSMITTER)
    kept, borders = length - 2 * guard, drift_borders(symbols, motion)
    sent = draw_symbols(signal.modulation, (2, symbols + length), rng, signal.entropy_bits)
    laser = _laser(config, motion, sent.shape[1], 1, rng)
    rate = 1e-6 * motion.tx_rotation_krad_s / signal.symbol_rate_gbaud
    moved = _turned(sent, rate * np.arange(sent.shape[1]), rng).astype(np.complex64)
    rx = np.empty((2, 2 * symbols), np.complex64)
    parts = [
        (step, start, min(start + _SYMBOLS_AT_ONCE, borders[step + 1]))
        for step in range(len(borders) - 1)
        for start in range(borders[step], borders[step + 1], _SYMBOLS_AT_ONCE)
    ]
    with progress.task("Simulating the moving link", len(parts) * config.link.spans) as advance:
        for number, (step, start, stop) in enumerate(parts):
            index = np.arange(start, stop, kept)[:, None] + np.arange(length)
            spectrum = launched(moved[:, index].swapaxes(0, 1), config, oversampling)
            if laser.any():
                turn = np.exp(1j * np.repeat(laser[index], oversampling, -1)).astype(np.complex64)
                spectrum = scipy.fft.fft(scipy.fft.ifft(spectrum) * turn[:, None])
            add_neighbours(spectrum, config, length, rng)
            drift = config.simulation.pmd_drift_rad + min(step * motion.drift_step_rad, motion.drift_rad)
            pmd = realize(with_keys(config, {"simulation.pmd_drift_rad": drift}))
            through_spans(spectrum, config, pmd, (seed, Stream.MOVING + 1 + number), advance)
            if motion.clock_phase:
                cycles = np.fft.fftfreq(spectrum.shape[-1], 1 / oversampling) * motion.clock_phase
                spectrum *= np.exp(-2j * np.pi * cycles)
            middles = sampled(spectrum, 2 * length)[..., 2 * guard : -2 * guard]
            rx[:, 2 * start : 2 * stop] = middles.swapaxes(0, 1).reshape(2, -1)[:, : 2 * (stop - start)]
    return Capture(rx, sent[:, guard : guard + symbols])


def at_receiver(arrived: Capture, config: Config, motion: Motion, seed: int) -> Capture:
    """Add what happens behind the fibre: the rotation, the level, the second laser and the detectors."""
    count, equipment, rng = 2 * arrived.symbols, config.transceiver, _generator(seed, _RECEIVER)
    seconds = np.arange(count) / (2e9 * config.signal.symbol_rate_gbaud)
    angle, share = 1e3 * motion.rx_rotation_krad_s * seconds, np.arange(count) / count
    if motion.rx_swing_rad:
        angle = motion.rx_swing_rad * np.sin(angle / motion.rx_swing_rad)
    field = _turned(arrived.rx[0], angle, rng)
    hertz = 1e6 * (motion.frequency_mhz + motion.wander_mhz * np.sin(2 * np.pi * share))
    phase = np.pi * np.cumsum(hertz) / (1e9 * config.signal.symbol_rate_gbaud)
    field *= np.exp(1j * (phase + _laser(config, motion, count, 2, rng)))
    field *= 10 ** ((motion.level_db + motion.level_step_db * (share >= 0.5)) / 20)
    field = detected(field, equipment, 2 * config.signal.symbol_rate_thz)
    if equipment.adc_bits:
        counts, lsb = digitize(field, equipment.adc_bits)
        field = to_field(counts * lsb)
    return replace(arrived, rx=field.astype(np.complex64))


def _generator(seed: int, end: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(Stream.MOVING, end)))


def _laser(
    config: Config, motion: Motion, count: int, per_symbol: int, rng: np.random.Generator
) -> FloatArray:
    """Return a Wiener phase. Unlike that of a periodic block, it is not tied to its start."""
    khz = config.transceiver.linewidth_khz if motion.linewidth_khz is None else motion.linewidth_khz
    variance = 2e-6 * math.pi * khz / (per_symbol * config.signal.symbol_rate_gbaud)
    return np.cumsum(rng.standard_normal(count)) * math.sqrt(variance)


def _turned(field: ComplexArray, angle: FloatArray, rng: np.random.Generator) -> ComplexArray:
    """Turn a field, (2, n), by these angles about one random axis in Stokes space."""
    axis = rng.standard_normal(3)
    first, second, third = axis / np.linalg.norm(axis)
    pauli = np.array([[first, second - 1j * third], [second + 1j * third, -first]])
    return np.cos(angle / 2) * field - 1j * np.sin(angle / 2) * (pauli @ field)
