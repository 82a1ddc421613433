"""A laboratory's faults, of known size, on a simulated link. The tests use them too.

Each fault is made from its power over the signal's, in dB, which holds roughly. With the same seed, a link
has the same symbols and noise whatever its faults, so the difference of two results is a fault's true cost.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.optimize
import scipy.special

from fxdsp.capture.capture import Capture
from fxdsp.capture.resampling import sampled
from fxdsp.config.file import with_keys
from fxdsp.config.schema import Config
from fxdsp.link.pmd import realize
from fxdsp.link.resolution import resolution
from fxdsp.link.simulate import RandomSource, Stream, through_spans
from fxdsp.link.transceiver import launched, with_laser
from fxdsp.link.transmitter import draw_symbols
from fxdsp.support.arrays import ComplexArray, FloatArray, rms, to_components, to_field

Change = Callable[[ComplexArray, float], ComplexArray]
"""Takes a field, (2, n), and its samples a symbol."""


def _unchanged(field: ComplexArray, _: float) -> ComplexArray:
    return field


@dataclass(frozen=True)
class Fault:
    """`cause` is its key in the error budget. `rolloff_factor` is the sent roll-off over the stated one."""

    cause: str
    at_transmitter: Change = _unchanged
    at_receiver: Change = _unchanged
    rolloff_factor: float = 1.0


def _amplitude(power_db: float) -> float:
    return 10 ** (power_db / 20)


def _delayed(signals: np.ndarray, symbols: float, rate: float) -> np.ndarray:
    cycles = scipy.fft.fftfreq(signals.shape[-1], 1 / rate)
    return scipy.fft.ifft(scipy.fft.fft(signals) * np.exp(-2j * np.pi * cycles * symbols))


def _clipped(power_db: float) -> Change:
    def excess_db(level: float) -> float:
        tail = scipy.special.ndtr(-level)
        density = math.exp(-(level**2) / 2) / math.sqrt(math.tau)
        return 10 * math.log10(2 * ((1 + level**2) * tail - level * density) - 4 * tail**2) - 3 - power_db

    level = scipy.optimize.brentq(excess_db, 1, 6) if excess_db(1) > 0 else 1.0

    def change(field: ComplexArray, _: float) -> ComplexArray:
        channels = to_components(field)
        return to_field(np.clip(channels, -level * rms(channels), level * rms(channels)))

    return change


def _imbalanced(power_db: float) -> Change:
    """Half of the image is from a gain and a quadrature error, and half from a skew."""
    size = _amplitude(power_db)

    def change(field: ComplexArray, rate: float) -> ComplexArray:
        skewed = (
            _delayed(field.real, -0.39 * size, rate).real + 1j * _delayed(field.imag, 0.39 * size, rate).real
        )
        return skewed + size * np.array([[0.5 + 0.5j], [0.5j - 0.5]]) * field.conj()

    return change


def clipping(power_db: float) -> Fault:
    return Fault("clipping", at_receiver=_clipped(power_db))


def compression(power_db: float) -> Fault:
    """The modulator's sine."""
    drive = math.sqrt(20 * _amplitude(power_db))

    def change(field: ComplexArray, _: float) -> ComplexArray:
        channels = to_components(field)
        return to_field(np.sin(channels / rms(channels) * drive / 2))

    return Fault("transmitter_clipping", at_transmitter=change)


def carrier_leak(power_db: float) -> Fault:
    return Fault("carrier_leak", at_transmitter=lambda field, _: field + _amplitude(power_db) * rms(field))


def tone(power_db: float, cycles: float = 0.2137) -> Fault:
    def change(field: ComplexArray, rate: float) -> ComplexArray:
        return field + _amplitude(power_db) * rms(field) * np.exp(
            2j * np.pi * cycles / rate * np.arange(field.shape[-1])
        )

    return Fault("tones", at_receiver=change)


def interleaving(power_db: float, ways: int = 8) -> Fault:
    def change(field: ComplexArray, rate: float) -> ComplexArray:
        offsets = to_field(np.random.default_rng(ways).normal(size=(4, ways)))
        offsets -= offsets.mean(1, keepdims=True)
        offsets *= _amplitude(power_db) * math.sqrt(rate) * rms(field) / rms(offsets)
        return field + offsets[:, np.arange(field.shape[-1]) % ways]

    return Fault("interleaving", at_receiver=change)


def echo(power_db: float, symbols: float = 211.3) -> Fault:
    return Fault(
        "echo", at_receiver=lambda field, rate: field + _amplitude(power_db) * _delayed(field, symbols, rate)
    )


def moving_polarization(power_db: float) -> Fault:
    def change(field: ComplexArray, _: float) -> ComplexArray:
        angle = 2.4 * _amplitude(power_db) * np.linspace(0, 1, field.shape[-1])
        return np.cos(angle) * field + np.sin(angle) * field[::-1] * np.array([[1], [-1]])

    return Fault("moving_polarization", at_receiver=change)


def transmitter_iq(power_db: float) -> Fault:
    return Fault("transmitter_iq", at_transmitter=_imbalanced(power_db))


def receiver_iq(power_db: float) -> Fault:
    return Fault("receiver_iq", at_receiver=_imbalanced(power_db))


def transmitter_skew(symbols: float) -> Fault:
    return Fault(
        "transmitter_skew",
        at_transmitter=lambda field, rate: np.array([field[0], _delayed(field[1], symbols, rate)]),
    )


def wrong_rolloff(factor: float) -> Fault:
    return Fault("rolloff", rolloff_factor=factor)


class Recording(NamedTuple):
    """XI, XQ, YI and YQ, their rate in GS/s, and the sent symbols."""

    channels: FloatArray
    rate_gsps: float
    tx: ComplexArray

    def capture(self) -> Capture:
        """Return a recording at two samples a symbol, with no frequency offset, as it is."""
        return Capture(to_field(self.channels), self.tx)


def recorded(
    config: Config, faults: Sequence[Fault] = (), symbols: int = 2**14, rate: float = 2, offset_bins: int = 0
) -> Recording:
    """Send one looped pattern, and sample it at `rate` samples a symbol, so many FFT bins off its carrier."""
    signal = config.signal
    source = RandomSource(config.simulation.seed, Stream.USER)
    tx = draw_symbols(signal.modulation, (1, 2, symbols), source.generator(), signal.entropy_bits)
    oversampling = resolution(config).samples_per_symbol
    rolloff = signal.rolloff * math.prod(fault.rolloff_factor for fault in faults)
    sender = with_keys(config.at_rate(2), {"signal.rolloff": rolloff})
    [field] = scipy.fft.ifft(launched(tx, sender, oversampling))
    level = rms(field)
    for fault in faults:
        field = fault.at_transmitter(field, oversampling)
    spectrum = scipy.fft.fft(field * level / rms(field)).astype(np.complex64)[None]
    lasers = source.generator(0)
    spectrum = with_laser(spectrum, config, symbols, lasers)
    through_spans(spectrum, config, realize(config), source, lambda _: None)
    spectrum = np.roll(with_laser(spectrum, config, symbols, lasers), offset_bins, -1)
    [field] = sampled(spectrum, round(symbols * rate))
    for fault in faults:
        field = fault.at_receiver(field, rate)
    return Recording(to_components(field), rate * signal.symbol_rate_gbaud, tx[0])
