"""A continuous stream through a fibre that moves: its state of polarization (SOP) rotates and its PMD drifts.

The stream is cut into overlapping pieces, each of which crosses the link as a periodic block and gives only
its middle, as in overlap-save filtering. Everything that changes with time is a function of the place in the
whole stream.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.fft

from fxdsp.capture.capture import Capture
from fxdsp.capture.frame import Frame
from fxdsp.capture.interpolation import resample
from fxdsp.capture.meter import edge_symbols
from fxdsp.capture.resampling import resample_into, sampled
from fxdsp.config.file import with_keys
from fxdsp.config.link import spread_over
from fxdsp.config.motion import Motion
from fxdsp.config.oversampling import samples_in
from fxdsp.config.schema import Config, Transceiver
from fxdsp.link.pmd import realize
from fxdsp.link.resolution import resolution
from fxdsp.link.simulate import RandomSource, Stream, through_spans
from fxdsp.link.transceiver import add_neighbours, detected, digitize, launched
from fxdsp.link.transmitter import draw_symbols
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, FloatArray, rms, to_components, to_field
from fxdsp.support.errors import FxdspError

MOST_SYMBOLS = 2**24
_SYMBOLS_AT_ONCE = 2**17
# Each end of the link has a separate random generator.
_TRANSMITTER = 0
_RECEIVER = 1


class _Batch(NamedTuple):
    """The symbols from `start` to `stop`, whose pieces cross the fibre together at one step of its drift."""

    drift_step: int
    start: int
    stop: int


def simulate_stream(config: Config, symbols: int, motion: Motion | None = None, *, seed: int = 0) -> Capture:
    """Simulate one block that does not wrap round, through the fibre of `config` as it moves.

    Args:
        config: The link, the signal and the transceiver. `simulation.pmd_seed` picks the fibre.
        symbols: The stream's length in symbols of one polarization, from 1 to 2²⁴.
        motion: What changes along the stream: the state of polarization (SOP), the PMD, the level, the
            carrier frequency offset (CFO) and the clock; and the converters' faults. By default nothing does.
        seed: Picks the symbols, the noise and the axes of rotation. No seed repeats training data.

    Returns:
        A capture of one block, with `rx` in √W at `model.samples_per_symbol`. With a clock offset, the
        symbols drift against the samples: symbol n lies at sample n·samples_per_symbol·(1 + ppm / 10⁶). If
        `config` has a frame, one starts with the first symbol.

    Raises:
        FxdspError: If `symbols` or `seed` is out of range, or if `config.transceiver` has a frequency offset
            or a sample rate.
    """
    motion = motion or Motion()
    if not 1 <= symbols <= MOST_SYMBOLS or seed < 0:
        raise FxdspError(f"A stream needs 1 to {MOST_SYMBOLS:,} symbols, and a seed of 0 or more.")
    if config.transceiver.makes_recording:
        raise FxdspError(
            "A stream has the chain's sample rate and the frequency offset of its motion. Leave out "
            "transceiver.sample_rate_gsps and transceiver.frequency_offset_mhz."
        )
    arriving = math.ceil(symbols / _covered_share(motion))
    return at_receiver(through_fibre(config, arriving, motion, seed), config, motion, seed).cut(0, symbols)


def _covered_share(motion: Motion) -> float:
    """Return the share of their nominal samples that symbols last for. A slow clock takes fewer."""
    return min(1 + 1e-6 * motion.clock_ppm, 1)


def drift_borders(symbols: int, motion: Motion) -> list[int]:
    """Return where each state of the drifting fibre starts, and where the last one ends."""
    return [symbols * step // (motion.drift_steps + 1) for step in range(motion.drift_steps + 2)]


def _batches(symbols: int, motion: Motion) -> list[_Batch]:
    borders = drift_borders(symbols, motion)
    return [
        _Batch(step, start, min(start + _SYMBOLS_AT_ONCE, borders[step + 1]))
        for step in range(len(borders) - 1)
        for start in range(borders[step], borders[step + 1], _SYMBOLS_AT_ONCE)
    ]


def through_fibre(config: Config, symbols: int, motion: Motion, seed: int) -> Capture:
    """Return the field that arrives, at two samples a symbol: all that needs the split-step method."""
    signal = config.signal
    oversampling = resolution(config).samples_per_symbol
    guard = 2 * edge_symbols(config)  # the symbols that are dropped at each end of a piece
    piece_symbols = 2 ** math.ceil(math.log2(8 * guard))
    kept_symbols = piece_symbols - 2 * guard

    rng = RandomSource(seed, Stream.MOVING).generator(_TRANSMITTER)
    sent = draw_symbols(signal.modulation, (2, symbols + piece_symbols), rng, signal.entropy_bits)
    if frame := Frame.of(config):
        sent = frame.laid_over(sent, first=-guard)
    laser_rad = _laser_phase(config, motion, sent.shape[1], 1, rng)
    sop_rad_per_symbol = 1e-6 * motion.tx_rotation_krad_s / signal.symbol_rate_gbaud
    rotated = _rotate_sop(sent, sop_rad_per_symbol * np.arange(sent.shape[1]), rng).astype(np.complex64)

    rx = np.empty((2, 2 * symbols), np.complex64)
    batches = _batches(symbols, motion)
    with progress.task("Simulating the moving link", len(batches) * config.link.spans) as advance:
        for number, batch in enumerate(batches):
            index = np.arange(batch.start, batch.stop, kept_symbols)[:, None] + np.arange(piece_symbols)
            spectrum = launched(rotated[:, index].swapaxes(0, 1), config, oversampling)
            if laser_rad.any():
                laser = np.exp(1j * np.repeat(laser_rad[index], oversampling, -1)).astype(np.complex64)
                spectrum = scipy.fft.fft(scipy.fft.ifft(spectrum) * laser[:, None])
            add_neighbours(spectrum, config, piece_symbols, rng)

            drifted_rad = min(batch.drift_step * motion.drift_step_rad, motion.drift_rad)
            drift_rad = config.simulation.pmd_drift_rad + drifted_rad
            pmd = realize(with_keys(config, {"simulation.pmd_drift_rad": drift_rad}))
            through_spans(spectrum, config, pmd, RandomSource(seed, Stream.MOVING + 1 + number), advance)

            if motion.clock_phase:
                cycles = np.fft.fftfreq(spectrum.shape[-1], 1 / oversampling) * motion.clock_phase
                spectrum *= np.exp(-2j * np.pi * cycles)
            middles = sampled(spectrum, 2 * piece_symbols)[..., 2 * guard : -2 * guard]
            joined = middles.swapaxes(0, 1).reshape(2, -1)
            rx[:, 2 * batch.start : 2 * batch.stop] = joined[:, : 2 * (batch.stop - batch.start)]
    return Capture(rx, sent[:, guard : guard + symbols])


def at_receiver(arrived: Capture, config: Config, motion: Motion, seed: int) -> Capture:
    """Add what happens behind the fibre: SOP rotation, the local oscillator, the level and the converters."""
    equipment = _with_faults(config.transceiver, motion)
    samples = 2 * arrived.symbols
    rng = RandomSource(seed, Stream.MOVING).generator(_RECEIVER)
    seconds = np.arange(samples) / (2e9 * config.signal.symbol_rate_gbaud)
    share = np.arange(samples) / samples  # how much of the stream has passed

    sop_rad = 1e3 * motion.rx_rotation_krad_s * seconds
    if motion.rx_swing_rad:
        sop_rad = motion.rx_swing_rad * np.sin(sop_rad / motion.rx_swing_rad)
    field = _rotate_sop(arrived.rx[0], sop_rad, rng)

    # The phase of a carrier frequency offset (CFO) is 2π·Σf over the sample rate, twice the symbol rate.
    cfo_hz = 1e6 * (motion.frequency_mhz + motion.wander_mhz * np.sin(2 * np.pi * share))
    cfo_rad = np.pi * np.cumsum(cfo_hz) / (1e9 * config.signal.symbol_rate_gbaud)
    field *= np.exp(1j * (cfo_rad + _laser_phase(config, motion, samples, 2, rng)))

    level_db = motion.level_db + np.where(share >= 0.5, motion.level_step_db, 0)
    field *= 10 ** (level_db / 20)
    field = detected(field, equipment, 2 * config.signal.symbol_rate_thz)

    symbols = math.floor(arrived.symbols * _covered_share(motion) + 1e-6)
    field = _sampled_by_converters(field, symbols, config.model.oversampling, motion.clock_ppm)
    if motion.dc_percent:
        signs = rng.choice([-1, 1], (2, 1, 2)) @ [1, 1j]
        field += motion.dc_percent / 100 * rms(field) / math.sqrt(2) * signs
    if equipment.adc_bits:
        field = digitize(field, equipment.adc_bits).field
    return Capture(
        field.astype(np.complex64),
        arrived.tx[..., :symbols],
        samples_per_symbol=config.model.samples_per_symbol,
    )


def _with_faults(equipment: Transceiver, motion: Motion) -> Transceiver:
    """Add the motion's errors of the Q channels to the configuration's."""

    def added(key: str, values: list[float]) -> list[float]:
        return np.add(spread_over(getattr(equipment, key), len(values)), values).tolist()

    faults = {
        "rx_skew_ps": [0, motion.skew_ps] * 2,
        "rx_gain_db": [0, motion.iq_gain_db] * 2,
        "rx_quadrature_deg": [motion.quadrature_deg] * 2,
    }
    return equipment.model_copy(update={key: tuple(added(key, values)) for key, values in faults.items()})


def _sampled_by_converters(
    field: ComplexArray, symbols: int, oversampling: Fraction, clock_ppm: float
) -> ComplexArray:
    """Take a field at two samples a symbol to the converters' clock, through an ideal low-pass.

    The clock offset comes first, while the signal fills only half the band and is easy to interpolate.
    """
    if clock_ppm:
        step = 1 / (1 + 1e-6 * clock_ppm)
        field = to_field(resample(to_components(field), np.zeros(4), step, 2 * symbols))
    if oversampling == 2:
        return field
    samples = np.empty((1, 2, samples_in(symbols, oversampling)), field.dtype)
    resample_into(samples, field[None], oversampling / 2, periodic=False)
    return samples[0]


def _laser_phase(
    config: Config, motion: Motion, samples: int, samples_per_symbol: int, rng: np.random.Generator
) -> FloatArray:
    """Return a Wiener phase, with steps of variance 2π·Δν·T. It is not tied to its start, as a block's is."""
    linewidth_khz = config.transceiver.linewidth_khz if motion.linewidth_khz is None else motion.linewidth_khz
    variance = 2e-6 * math.pi * linewidth_khz / (samples_per_symbol * config.signal.symbol_rate_gbaud)
    return np.cumsum(rng.standard_normal(samples)) * math.sqrt(variance)


def _rotate_sop(field: ComplexArray, angle: FloatArray, rng: np.random.Generator) -> ComplexArray:
    """Rotate a field, (2, n), by these angles θ about one random axis s in Stokes space.

    The Jones matrix is cos(θ/2)·I − j·sin(θ/2)·(s·σ), with the Pauli matrices σ.
    """
    axis = rng.standard_normal(3)
    s1, s2, s3 = axis / np.linalg.norm(axis)
    pauli = np.array([[s1, s2 - 1j * s3], [s2 + 1j * s3, -s1]])
    return np.cos(angle / 2) * field - 1j * np.sin(angle / 2) * (pauli @ field)
