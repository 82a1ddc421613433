"""Differential products, which show the sent pattern before the carrier or the polarization is recovered.

    z[n] = Σ v[n] · v*[n − 1 symbol],    summed over the channels or the polarizations

Neither the state of polarization (SOP) nor the order and polarity of the channels changes z. A carrier
frequency offset only rotates it by a constant angle.
"""

import numpy as np

from fxdsp.support.arrays import ComplexArray


def received_products(signals: ComplexArray) -> ComplexArray:
    """Return z of signals, (rows, samples). Both are at two samples a symbol."""
    return _products(signals, lag=2).sum(0)


def symbol_products(symbols: ComplexArray) -> ComplexArray:
    """Return z of one polarization's sent symbols, at a scale that single precision holds."""
    return _products((symbols / abs(symbols).max()).astype(np.complex64), lag=1)


def _products(signals: ComplexArray, lag: int) -> ComplexArray:
    """Return each value times the conjugate of an earlier one, less the mean."""
    result = signals * np.roll(signals, lag, -1).conj()
    result -= result.mean(-1, keepdims=True)
    return result
