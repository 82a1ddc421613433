"""The fourth-power detector of the carrier frequency offset (CFO), which needs no phase lock.

With u = the signs of z⁴ on corner symbols, its error is Im(u[n]·Σ_l (L + 1 − l)·u[n − l]*), over L lags. That
is how far u has advanced since the symbols before, the nearest weighted most.
"""

from typing import NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.signals import Clock, Signal, after, before, new_signal, read, rows, write
from fxdsp.live.design import LiveDesign
from fxdsp.support.simd import inlined


class CfoDetector(NamedTuple):
    error: Signal


def reset_cfo_detector(design: LiveDesign) -> CfoDetector:
    return CfoDetector(error=new_signal(design.word_symbols, dtype=float))


@inlined
def cfo_detector(state: CfoDetector, clock: Clock, fourth_power: Signal) -> None:
    for symbol in rows(clock):
        newest = before(clock, symbol, latencies.SHIFT_REGISTER)
        for p in range(2):
            latest = read(fourth_power, newest, p)
            reference = 0j
            if latest:
                for lag in range(1, formats.CFO_LAGS + 1):
                    reference += (formats.CFO_LAGS + 1 - lag) * read(fourth_power, newest - lag, p)
            write(
                state.error, after(clock, symbol, latencies.REGISTER), p, (latest * np.conj(reference)).imag
            )
