"""A simulated oscilloscope recording, with a known truth to test `fxdsp import` against."""

import numpy as np

from fxdsp.capture.resampling import sampled
from fxdsp.config.file import with_keys
from fxdsp.config.schema import Config
from fxdsp.link.pmd import realize
from fxdsp.link.simulate import DEFAULT_SYMBOLS, Stream, propagate
from fxdsp.link.transceiver import detected, digitize
from fxdsp.support.arrays import to_components
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays, Format

RECORDING_FORMAT = Format("fxdsp-recording", 1)


def record(config: Config) -> Arrays:
    """Return CH1 to CH4, `sample_rate_hz`, the looped pattern `tx`, and the true `delay_symbols`.

    The recording is one period long and starts at a random time: the pattern begins `delay_symbols` into it.
    It has the transceiver's carrier frequency offset (CFO) and faults.
    """
    if (config.simulation.blocks or 1) > 1:
        raise FxdspError("A recording is one block. Leave out the number of blocks, and give its symbols.")
    equipment = config.transceiver
    symbols = config.simulation.symbols or DEFAULT_SYMBOLS
    config = with_keys(config, {"simulation.blocks": 1, "simulation.symbols": symbols})
    spectrum, tx = propagate(config, realize(config), Stream.USER)

    # The sample rate is the nearest that gives the period a whole number of samples.
    rate_gbaud = config.signal.symbol_rate_gbaud
    wanted_gsps = equipment.sample_rate_gsps or 2 * rate_gbaud
    samples = max(2, round(symbols * wanted_gsps / rate_gbaud))
    rate_hz = 1e9 * rate_gbaud * samples / symbols

    delay_symbols = np.random.default_rng(config.simulation.seed).uniform(0, symbols)
    delay_cycles = np.fft.fftfreq(spectrum.shape[-1]) * spectrum.shape[-1] * delay_symbols / symbols
    field = sampled(spectrum[0] * np.exp(-2j * np.pi * delay_cycles), samples)
    field *= np.exp(2j * np.pi * 1e6 * equipment.frequency_offset_mhz / rate_hz * np.arange(samples))
    field = detected(field, equipment, rate_hz / 1e12)
    rows = (
        digitize(field, equipment.adc_bits).counts.astype(np.int16)
        if equipment.adc_bits
        else to_components(field)
    )
    channels = {f"CH{number}": row for number, row in enumerate(rows, 1)}
    truth = {"sample_rate_hz": np.array(rate_hz), "tx": tx[0], "delay_symbols": np.array(delay_symbols)}
    return channels | truth
