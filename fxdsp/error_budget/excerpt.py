"""The data that is examined, and its error: at the symbols, and traced back to the chain's input.

A fault in the receiver passes through the Kerr steps, which scramble it. The chain is close to unitary in the
signal's band, so its adjoint takes the error back to the input, where such a fault has its plain shape.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import Meter, energy
from fxdsp.capture.pulse import in_band, root_raised_cosine
from fxdsp.capture.resampling import sampled
from fxdsp.chain.chain import Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.config.schema import Config
from fxdsp.error_budget.trace import Trace, pattern_repeats
from fxdsp.support.arrays import BoolArray, ComplexArray, rms

_BAND_MARGIN = 0.04
"""Added to the roll-off, for what the Kerr effect spreads."""
_NEIGHBOURS_SHARE = 0.1
"""More of the power than this beside the band is taken for other channels."""


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Blocks at the scales inside the chain, which are filtered circularly. The symbols `examined` count."""

    chain: Chain
    config: Config
    rx: ComplexArray
    tx: ComplexArray
    meter: Meter
    examined: slice

    @classmethod
    def of(cls, chain: Chain, config: Config, data: Dataset) -> "Excerpt":
        """Examine the symbols that the meter does."""
        edge = data.meter.edge
        examined = slice(edge, data.tx.shape[-1] - edge)
        return cls(chain, config, data.rx, data.tx, replace(data.meter, edge=0), examined)

    @cached_property
    def fast_chain(self) -> FastChain:
        return FastChain(self.chain)

    @cached_property
    def valid(self) -> BoolArray:
        mask = np.zeros(self.tx.shape[-1], bool)
        mask[self.examined] = True
        return mask

    @cached_property
    def repeats(self) -> float:
        return pattern_repeats(self.tx[..., self.examined])

    @cached_property
    def as_recorded(self) -> "View":
        return View(self, self.rx)

    def without(self, at_input: ComplexArray | None, at_symbols: ComplexArray | None) -> "View":
        """Return the result if these waveforms are taken away: at two samples a symbol, and at one."""
        view = self.as_recorded
        if at_input is not None:
            view = View(self, self.rx - self.at_chain_rate(at_input))
        return view if at_symbols is None else view.less(at_symbols)

    def at_chain_rate(self, field: ComplexArray) -> ComplexArray:
        return _resampled(field, self.rx.shape[-1])

    def at_two_samples(self, field: ComplexArray) -> ComplexArray:
        return _resampled(field, 2 * self.tx.shape[-1])

    def within_band(self, field: ComplexArray) -> ComplexArray:
        """Return what the matched filter's band holds of a field, at two samples a symbol."""
        spectrum = scipy.fft.fft(self.at_two_samples(field))
        return scipy.fft.ifft(spectrum * in_band(spectrum.shape[-1], self.meter.rolloff, 2))

    def shaped(self, samples_per_symbol: int) -> ComplexArray:
        """Return the spectra of the sent symbols behind the pulse shaping."""
        pulse = root_raised_cosine(self.tx.shape[-1], samples_per_symbol, self.meter.rolloff)
        return np.tile(scipy.fft.fft(self.tx), samples_per_symbol) * (samples_per_symbol * pulse).astype(
            np.float32
        )

    def detected(self, field: ComplexArray) -> ComplexArray:
        """Return what a field, at any rate, adds to the symbols."""
        return self.meter.detect(self.at_chain_rate(field))


def _resampled(field: ComplexArray, samples: int) -> ComplexArray:
    field = field.astype(np.complex64, copy=False)
    return field if field.shape[-1] == samples else sampled(scipy.fft.fft(field), samples)


class View:
    """The chain's result for an input `rx`: unbiased symbol estimates in the sent symbols' phase."""

    def __init__(self, excerpt: Excerpt, rx: ComplexArray) -> None:
        self.excerpt = excerpt
        self.rx = rx
        self.out = excerpt.fast_chain.forward(excerpt.chain.values, rx)
        self.detected = excerpt.meter.detect(self.out)
        self._measure(self.detected)

    def _measure(self, detected: ComplexArray) -> None:
        excerpt = self.excerpt
        sent = excerpt.tx * excerpt.valid
        examined = excerpt.examined
        carrier = excerpt.meter.carrier(detected[..., examined], sent[..., examined])
        carrier = np.broadcast_to(carrier, sent[..., examined].shape)
        beyond = [(0, 0), (0, 0), (examined.start, sent.shape[-1] - examined.stop)]
        self.carrier = np.pad(carrier, beyond, "edge").astype(np.complex64)
        derotated = detected * self.carrier.conj()
        self.gain = float(energy(sent) / max(np.vdot(sent, derotated).real, 1e-6 * energy(sent)))
        self.estimate = self.gain * derotated
        self.error = (self.estimate - sent) * excerpt.valid
        self.power = float(energy(self.error) / energy(sent))
        """The error's power over the signal's."""

    def less(self, at_symbols: ComplexArray) -> "View":
        """Return the result without a waveform at the symbols. The carrier is recovered again."""
        other = copy.copy(self)
        for trace in ("at_symbols", "at_input"):
            vars(other).pop(trace, None)
        other.detected = self.detected - at_symbols
        other._measure(other.detected)
        return other

    def as_detected(self, waveform: ComplexArray) -> ComplexArray:
        """Return a part of `error` in the phase and at the scale of `detected`."""
        return waveform * self.carrier / self.gain

    @cached_property
    def at_symbols(self) -> Trace:
        excerpt = self.excerpt
        periodic = bool(excerpt.valid.all())
        return Trace(self.error, excerpt.tx, excerpt.valid, 1, periodic, excerpt.repeats)

    @cached_property
    def at_input(self) -> Trace:
        """The error traced back. The input less that is the signal, with all that the fibre did to it."""
        excerpt = self.excerpt
        meter = excerpt.meter
        upstream = meter.undetect(self.as_detected(self.error)).astype(np.complex64)
        _, gradient = excerpt.fast_chain.backward(excerpt.chain.values, self.rx, upstream, ())
        received = excerpt.at_two_samples(self.rx)
        spectrum = scipy.fft.fft(received)
        channel = scipy.fft.ifft(spectrum * in_band(spectrum.shape[-1], meter.rolloff + _BAND_MARGIN, 2))
        # `undetect` is the matched filter's transpose, and the chain's gain is met twice.
        chain_gain = rms(excerpt.within_band(self.out)) / rms(channel)
        error = excerpt.at_two_samples(gradient) * np.float32(float(meter.oversampling) / chain_gain**2)
        has_neighbours = rms(channel) ** 2 < (1 - _NEIGHBOURS_SHARE) * rms(received) ** 2
        valid = np.repeat(excerpt.valid, 2)
        signal = (received if has_neighbours else channel) - error
        return replace(self.at_symbols, error=error * valid, signal=signal, valid=valid, samples_per_symbol=2)


def gain_db(before: float, after: float) -> float:
    """Return the eSNR's rise as the error's power falls. The eSNR counts the error as signal too."""
    return 10 * math.log10((1 + 1 / max(after, 1e-30)) / (1 + 1 / max(before, 1e-30)))
