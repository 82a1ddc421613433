"""How finely the split-step Fourier method (SSFM) cuts distance and time, and how long it then takes.

One channel gets a formula. For WDM channels the error is measured: a short block crosses the link's most
demanding span at ever finer settings, until a finer one changes little.
"""

import math
import time
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fxdsp.capture.meter import energy
from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.config.link import Fibre
from fxdsp.config.schema import Config, Transceiver
from fxdsp.link import fibre
from fxdsp.link.pmd import draw_sections
from fxdsp.link.split_step import Span
from fxdsp.link.transceiver import add_neighbours, launched
from fxdsp.link.transmitter import draw_symbols
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.threads import serial_libraries

_NOISE_BANDS = 4
"""The least width of the ASE noise, in symbol rates."""
_PAPER_STEPS = 1000
_PAPER_OVERSAMPLING = 6

_ALLOWED_SHARE = 0.002
"""The share of the noise that too few steps may add, and as much again too few samples: 0.02 dB in all."""
_LEAST_NOISE = 1e-6
"""A span's noise over the signal, where it has none to speak of."""
_OVERSAMPLINGS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
"""Those with the quickest FFTs."""
_PHASE_MATCHED_WIDTH = (1 + math.sqrt(2)) / 2
_PROBE_SYMBOLS = 2**10
_FIRST_STEPS = 4
_RUNG = 1.25
_MOST_STEPS = 20_000

_SINGLE_PRECISION_STEPS = 5000
_SINGLE_PRECISION_LOSS = 5e-8
"""A step's error in single precision, beyond a gain and a phase. It adds up in amplitude."""

_TIMED_STEPS = 16


class Resolution(NamedTuple):
    """The SSFM's steps in a span, and its oversampling."""

    steps_per_span: int
    samples_per_symbol: int


def resolution(config: Config) -> Resolution:
    """Return the resolution that the simulation will use: what is set, or else what the method chooses."""
    settings = config.simulation
    if settings.steps_per_span and settings.samples_per_symbol:
        return Resolution(settings.steps_per_span, settings.samples_per_symbol)
    comb_width = _comb_width(config)
    if settings.method == "paper":
        chosen = Resolution(_PAPER_STEPS, _PAPER_OVERSAMPLING + math.ceil(2 * comb_width))
    elif not config.link.is_nonlinear:
        chosen = Resolution(steps_per_span=1, samples_per_symbol=math.ceil(2 + 2 * comb_width))
    elif comb_width:
        neighbours = config.transceiver.model_dump(include={"wdm_channels", "wdm_spacing_ghz"})
        chosen = _measured(
            Config(link=config.link, signal=config.signal, transceiver=Transceiver(**neighbours))
        )
    else:
        chosen = _for_one_channel(config)
    return Resolution(
        settings.steps_per_span or chosen.steps_per_span,
        settings.samples_per_symbol or chosen.samples_per_symbol,
    )


def noise_bands(config: Config) -> int:
    """Return the width of the ASE noise in symbol rates: an even number that covers every channel."""
    return max(_NOISE_BANDS, 2 * math.ceil((_comb_width(config) + 1 + config.signal.rolloff) / 2))


def precision(config: Config) -> type[np.complexfloating]:
    """Return single precision, unless its errors would show beside the amplifiers' noise."""
    steps = resolution(config).steps_per_span * config.link.spans
    noise = sum(ase_over_signal(config, span) for span in config.link.fibres)
    is_hidden = (steps * _SINGLE_PRECISION_LOSS) ** 2 < 0.1 * _ALLOWED_SHARE * noise
    return np.complex64 if steps <= _SINGLE_PRECISION_STEPS or is_hidden else np.complex128


def simulation_seconds(config: Config, blocks: int, symbols: int) -> float:
    """Return about how long these blocks take to simulate, by timing a few steps of a few of them."""
    if not config.link.spans:
        return 0.0
    steps, oversampling = resolution(config)
    span = config.link.fibres[0]
    timed_symbols = min(symbols, 2**17)
    timed_blocks = min(blocks, 2**17 // timed_symbols)
    spectrum = np.zeros((timed_blocks, 2, timed_symbols * oversampling), precision(config))
    omega = fibre.angular_frequencies(spectrum.shape[-1], config.signal.symbol_rate_thz * oversampling)
    # The same length for each step, so that each has as much PMD to work out.
    short = config.link.with_fibres([span]).model_copy(
        update={"span_length_km": span.span_length_km * min(_TIMED_STEPS / steps, 1)}
    )
    [pmd] = draw_sections(short, 0)
    with serial_libraries():
        for count in (1, _TIMED_STEPS):  # the first compiles the kernels
            start = time.perf_counter()
            Span(omega, short.fibres[0], fibre.mod_log_points(short.fibres[0], count)).propagate(
                spectrum, pmd
            )
    a_step = (time.perf_counter() - start) / _TIMED_STEPS
    return a_step * steps * config.link.spans * blocks * symbols / (timed_blocks * timed_symbols)


def _comb_width(config: Config) -> float:
    """Return the distance from the first WDM carrier to the last, in symbol rates."""
    equipment = config.transceiver
    return (equipment.wdm_channels - 1) * equipment.wdm_spacing_ghz / config.signal.symbol_rate_gbaud


def ase_over_signal(config: Config, span: Fibre) -> float:
    """Return the noise of a span's EDFA behind the matched filter, over the signal."""
    noise_w = fibre.noise_w_per_hz(config.link, span) * 1e9 * config.signal.symbol_rate_gbaud
    return noise_w / (config.signal.power_w / 2)


def _for_one_channel(config: Config) -> Resolution:
    """Return a resolution that is just fine enough for this link and power.

    The splitting error grows with the Kerr phase and with the square of the dispersion in a step, and the
    spectrum widens with the Kerr phase. The constants are empirical; benchmarks/link_accuracy.py checks them.
    """
    phases_rad = [fibre.span_phase_rad(span, config.signal) for span in config.link.fibres]
    span_rad = max(phases_rad)
    link_rad = math.fsum(phases_rad)
    channel_width = 1 + config.signal.rolloff
    span_beta2_ps2 = max(abs(span.beta2_ps2) for span in config.link.fibres)
    spread = config.spread_symbols(span_beta2_ps2) * channel_width
    steps = max(1.5 * spread * max(link_rad, 0.05) ** 0.4, 110 * span_rad**0.75, 4)
    broadened_width = channel_width * (2.9 + 4 * span_rad + 0.25 * link_rad)
    oversampling = min(max(broadened_width, _NOISE_BANDS), 16)
    return Resolution(math.ceil(steps), math.ceil(oversampling))


@lru_cache(64)
def _measured(config: Config) -> Resolution:
    """Return the coarsest resolution whose error in the middle channel is hidden by the noise.

    The noise is what no receiver of that channel can undo: ASE, and the neighbours' Kerr distortion. The
    errors of different spans add in power, as that noise does, so one span stands for all.
    """
    probe = _Probe(config)
    width = _comb_width(config) + 1 + config.signal.rolloff
    # Below this rate, four-wave mixing that is aliased into the channel is phase-matched.
    oversamplings = [value for value in _OVERSAMPLINGS if value >= _PHASE_MATCHED_WIDTH * width]
    oversamplings = oversamplings or [2 ** math.ceil(math.log2(1.5 * width))]
    ladder = [_FIRST_STEPS + round(probe.walk_off_symbols / 3)]
    while len(ladder) < 3 or ladder[-1] < _MOST_STEPS:
        ladder.append(math.ceil(_RUNG * ladder[-1]))

    def steps_for(oversampling: int) -> int:
        """Near the answer, the error falls with the fifth power of the steps, so two rungs show it."""
        for steps, more in zip(ladder, ladder[2:], strict=False):
            if probe.is_fine(Resolution(steps, oversampling), Resolution(more, oversampling)):
                return steps
        return ladder[-1]

    with serial_libraries():
        for oversampling, finer in zip(oversamplings, [*oversamplings[1:], None], strict=True):
            chosen = Resolution(steps_for(oversampling), oversampling)
            if finer is None or probe.is_fine(chosen, chosen._replace(samples_per_symbol=finer)):
                break
    return chosen


class _Probe:
    """A block of Gaussian symbols, which is what dispersion makes of any, for the most demanding span."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._span = max(
            config.link.fibres,
            key=lambda span: fibre.span_phase_rad(span, config.signal) * (abs(span.beta2_ps2_per_km) + 1),
        )
        self.walk_off_symbols = config.spread_symbols(self._span.beta2_ps2) * _comb_width(config)
        self._symbols = 2 ** math.ceil(math.log2(max(_PROBE_SYMBOLS, self.walk_off_symbols / 2)))
        self._received = lru_cache(None)(self._uncached_received)

    def is_fine(self, coarse: Resolution, fine: Resolution) -> bool:
        """Tell whether a finer resolution changes the channel by less than its share of the noise."""
        received = self._received(fine)
        alone = self._received(_for_one_channel(self._config), neighbours=False)
        noise = _relative_error(received, alone) + ase_over_signal(self._config, self._span)
        return _relative_error(self._received(coarse), received) < _ALLOWED_SHARE * max(noise, _LEAST_NOISE)

    def _uncached_received(self, settings: Resolution, neighbours: bool = True) -> ComplexArray:
        """Return the middle channel's spectrum behind the span and the matched filter."""
        config = self._config
        steps, oversampling = settings
        rng = np.random.default_rng(0)
        spectrum = launched(draw_symbols("gaussian", (1, 2, self._symbols), rng), config, oversampling)
        if neighbours:
            gaussian = config.signal.model_copy(update={"modulation": "gaussian", "entropy_bits": None})
            add_neighbours(spectrum, config.model_copy(update={"signal": gaussian}), self._symbols, rng)
        omega = fibre.angular_frequencies(spectrum.shape[-1], config.signal.symbol_rate_thz * oversampling)
        Span(omega, self._span, fibre.mod_log_points(self._span, steps)).propagate(spectrum, None)
        channel = np.concatenate([spectrum[..., : self._symbols], spectrum[..., -self._symbols :]], axis=-1)
        channel *= root_raised_cosine(self._symbols, 2, config.signal.rolloff) / oversampling
        return channel


def _relative_error(actual: ComplexArray, wanted: ComplexArray) -> float:
    """Return the error power over the signal's, less a common phase."""
    phase = np.exp(-1j * np.angle(np.vdot(wanted, actual)))
    return float(energy(actual * phase - wanted) / energy(wanted))
