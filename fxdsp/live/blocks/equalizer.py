"""The adaptive equalizer: a 2×2 butterfly FIR with two taps a symbol, y_p[n] = Σ_q Σ_k w_pq[k]·x_q[2n − k].

`lms_update` moves its taps.
"""

from typing import NamedTuple

import numpy as np

from fxdsp.live import formats, latencies
from fxdsp.live.blocks.arithmetic import requantize_complex, truncate_complex
from fxdsp.live.blocks.signals import Clock, Signal, after, before, new_signal, read, rows, write
from fxdsp.live.design import LiveDesign
from fxdsp.support.arrays import ComplexArray
from fxdsp.support.simd import inlined


class Equalizer(NamedTuple):
    exact: bool
    sample_parity: int
    multiplying_taps: ComplexArray
    """The taps' top bits, [output, input, k]."""
    out: Signal


def reset_equalizer(design: LiveDesign, exact: bool) -> Equalizer:
    return Equalizer(
        exact=exact,
        sample_parity=design.sample_parity,
        multiplying_taps=np.zeros((2, 2, design.equalizer_taps), complex),
        out=new_signal(design.word_symbols, design.pilots.lookahead_symbols if design.pilots else 0),
    )


@inlined
def newest_sample(clock: Clock, symbol: int, sample_parity: int) -> int:
    """Return the row of the sample that tap 0 meets for this symbol."""
    return 2 * before(clock, symbol, latencies.SHIFT_REGISTER) + sample_parity


@inlined
def equalizer(state: Equalizer, clock: Clock, samples: Signal, taps: ComplexArray) -> None:
    length = taps.shape[2]
    for p in range(2):
        for q in range(2):
            for k in range(length):
                state.multiplying_taps[p, q, k] = truncate_complex(
                    taps[p, q, k], formats.TAP_SHIFT, state.exact
                )
    for symbol in rows(clock):
        newest = newest_sample(clock, symbol, state.sample_parity)
        for p in range(2):
            total = 0j
            for q in range(2):
                for k in range(length):
                    total += state.multiplying_taps[p, q, k] * read(samples, newest - k, q)
            out = requantize_complex(total, formats.FRACTION_BITS, formats.SIGNAL_BITS, state.exact)
            write(state.out, after(clock, symbol, latencies.LONG_MAC), p, out)
