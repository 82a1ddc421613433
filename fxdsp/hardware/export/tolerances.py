"""How much a design loses if its input has the wrong level or timing, measured for the datasheet."""

from dataclasses import dataclass, replace

import numpy as np

from fxdsp.capture.dataset import head
from fxdsp.capture.meter import esnr_db
from fxdsp.chain.model import Model
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import run_fixed

_SYMBOLS = 2**11
_LEVELS_DB = (0.1, 0.5)
_DELAYS_SAMPLES = (0.02, 0.1)


@dataclass(frozen=True)
class Tolerances:
    """The eSNR lost in dB, by level error in dB and by delay in samples: of the two signs, the worse."""

    symbols: int
    level: dict[float, float]
    delay: dict[float, float]


def tolerances(model: Model, design: FixedChain) -> Tolerances:
    """Run the integer model on the start of the held-out data. The level is put right again behind it."""
    data = head(model.held_out, _SYMBOLS)
    spectrum = np.fft.fft(data.rx)
    frequencies = np.fft.fftfreq(data.rx.shape[-1])

    def measured(level_db: float = 0, delay: float = 0) -> float:
        gain = 10 ** (level_db / 20)
        rx = gain * np.fft.ifft(spectrum * np.exp(-2j * np.pi * frequencies * delay))
        return esnr_db(run_fixed(design, replace(data, rx=rx)).out / gain, data, model.config)

    nominal = measured()
    return Tolerances(
        data.blocks * data.symbols,
        {size: nominal - min(measured(level_db=size), measured(level_db=-size)) for size in _LEVELS_DB},
        {size: nominal - min(measured(delay=size), measured(delay=-size)) for size in _DELAYS_SAMPLES},
    )
