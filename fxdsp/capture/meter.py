"""The paper's effective SNR (eSNR), ‖ŝ‖²/‖ŝ−s‖², for the sent symbols s.

The estimates ŝ come from the root-raised-cosine (RRC) matched filter and data-aided carrier phase recovery.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from fxdsp.capture.capture import Capture
from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.config.oversampling import DEFAULT_OVERSAMPLING, describe, whole_periods
from fxdsp.config.schema import Config
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.errors import FxdspError

Samples = Any
"""A complex NumPy array or torch tensor, (..., 2, length): training differentiates this same code."""
_LEAST_PIECES = 32
_LEAST_PIECE_SYMBOLS = 128


class Estimates(NamedTuple):
    """The phase-corrected symbol estimates ŝ, and the sent symbols s."""

    estimate: Samples
    sent: Samples


def edge_symbols(config: Config) -> int:
    """Return how many symbols at each end of a block that does not wrap round lack their neighbours.

    That is a little over half of the dispersion's memory, the RRC pulse's tail, and half of the lumped
    filter.
    """
    pulse_tail = min(128, 8 + 1 / max(config.signal.rolloff, 1e-3))
    lumped_symbols = config.model.lumped_taps / config.model.samples_per_symbol
    return math.ceil(0.6 * config.dispersion_symbols + pulse_tail + lumped_symbols / 2)


def check_holds_band(oversampling: Fraction, config: Config) -> None:
    """Refuse a capture whose rate aliases the signal."""
    if oversampling < round(1 + config.signal.rolloff, 9) - 1e-9:
        raise FxdspError(
            f"The capture has {describe(oversampling)} samples a symbol, and a roll-off of "
            f"{config.signal.rolloff:g} needs at least {1 + config.signal.rolloff:g}. Check signal.rolloff "
            "and the capture's samples_per_symbol."
        )


@dataclass(frozen=True, eq=False)
class Measurement:
    """The energy of the symbol estimates and of their errors, in each block or piece of a block."""

    signal: FloatArray
    error: FloatArray

    @property
    def esnr_db(self) -> float:
        """Summed over blocks before the logarithm, and limited to ±300 dB."""
        signal = self.signal.sum()
        error = self.error.sum()
        return float(10 * np.log10(np.maximum(signal, 1e-30 * error) / np.maximum(error, 1e-30 * signal)))

    @property
    def ci95_db(self) -> float:
        """Half the width of the eSNR's 95 % confidence interval."""
        return _half_width(self._influence_db)

    def penalty_ci95_db(self, other: "Measurement") -> float:
        """The same for the difference to another receiver on the same data, whose shared noise cancels."""
        return _half_width(self._influence_db - other._influence_db)

    def followed_by(self, more: "Measurement") -> "Measurement":
        """Return the measurement of the blocks of both."""
        return Measurement(np.append(self.signal, more.signal), np.append(self.error, more.error))

    @property
    def _influence_db(self) -> FloatArray:
        """To first order, the eSNR errs by the mean of these: the delta method."""
        signal, error = (part / (part.mean() + 1e-300) for part in (self.signal, self.error))
        return 10 / math.log(10) * (signal - error)


def _half_width(values: FloatArray) -> float:
    """Return Student's interval for the mean of independent values. A single one says nothing."""
    if len(values) < 2:
        return 300.0
    return float(scipy.special.stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / math.sqrt(len(values)))


@dataclass(frozen=True)
class Meter:
    """Measures a receiver's output against the sent symbols, less `edge` symbols at each end.

    With a `phase_window`, each polarization's phase comes from that many neighbours of each symbol, without
    the symbol itself, whose noise would otherwise be partly corrected.
    """

    rolloff: float
    edge: int = 0
    phase_window: int = 0
    oversampling: Fraction = DEFAULT_OVERSAMPLING

    @classmethod
    def of(cls, config: Config, capture: Capture) -> "Meter":
        edge = 0 if capture.periodic else edge_symbols(config)
        if capture.symbols <= 2 * edge:
            raise FxdspError(
                f"Blocks of {capture.symbols} symbols are too short: on this link {edge} symbols at each end "
                "lack their neighbours. Record longer blocks, or set periodic if they wrap round."
            )
        check_holds_band(capture.oversampling, config)
        window = config.training.phase_window
        window = (capture.phase_window or 0) if window is None else window
        return cls(config.signal.rolloff, edge, window, capture.oversampling)

    def inner(self, symbols: Samples) -> Samples:
        """Drop the edges."""
        return symbols[..., self.edge : symbols.shape[-1] - self.edge]

    def detect(self, out: Samples) -> Samples:
        """Apply the matched filter, keep one sample a symbol, and drop the edges."""
        symbols = math.floor(out.shape[-1] / self.oversampling)
        count = whole_periods(out.shape[-1] / self.oversampling, self.oversampling)  # padded with zeros
        samples = int(count * self.oversampling)
        above, below = (half / float(self.oversampling) for half in self._matched_filter(count))
        if isinstance(out, np.ndarray):
            fft = scipy.fft
            above, below = (half.astype(out.real.dtype) for half in (above, below))
        else:
            import torch

            fft = torch.fft
            above, below = (out.real.new_tensor(half) for half in (above, below))
        # Sampling at the symbol rate folds the frequencies below zero onto those above.
        spectrum = fft.fft(out, samples)
        folded = spectrum[..., :count] * above + spectrum[..., -count:] * below
        return self.inner(fft.ifft(folded)[..., :symbols])

    def undetect(self, symbols: ComplexArray) -> ComplexArray:
        """Apply the transpose of `detect`, which takes a gradient in the symbols to one in the samples.

        With their edges, the symbols must last a whole number of samples.
        """
        padded = np.pad(symbols, [(0, 0)] * (symbols.ndim - 1) + [(self.edge, self.edge)])
        count = padded.shape[-1]
        above, below = (half.astype(padded.real.dtype) for half in self._matched_filter(count))
        folded = scipy.fft.fft(padded)
        spectrum = np.zeros((*padded.shape[:-1], int(count * self.oversampling)), folded.dtype)
        spectrum[..., :count] = folded * above
        spectrum[..., -count:] += folded * below
        return scipy.fft.ifft(spectrum)

    def _matched_filter(self, symbols: int) -> tuple[FloatArray, FloatArray]:
        """Return the RRC response from 0 up to the symbol rate, and from minus the symbol rate up to 0."""
        response = root_raised_cosine(symbols, 2, self.rolloff)
        return response[:symbols], response[symbols:]

    def carrier(self, detected: Samples, sent: Samples) -> Samples:
        """Return the unit phasor by which `detected` is rotated against `sent`: that of Σ detected·sent*."""
        products = detected * sent.conj()
        if self.phase_window:
            index = np.arange(products.shape[-1])
            first = np.clip(index - self.phase_window // 2, 0, index[-1])
            last = np.clip(index + self.phase_window // 2, 0, index[-1])
            running = products.cumsum(-1)
            correlation = running[..., last] - running[..., first] + products[..., first] - products
        else:
            correlation = products.sum(-1)[..., None].sum(-2)[..., None]
        # A zero has no phase, and becomes 1. NumPy and PyTorch share no `where`, but both can add a mask.
        is_zero = correlation == 0
        correlation = correlation + is_zero
        return correlation / abs(correlation)

    def estimates(self, out: Samples, tx: Samples) -> Estimates:
        """Return the symbols that the eSNR compares, without the edges."""
        detected = self.detect(out)
        sent = self.inner(tx)
        return Estimates(detected * self.carrier(detected, sent).conj(), sent)

    def measure(self, out: ComplexArray, tx: ComplexArray) -> Measurement:
        """Return the eSNR with its interval. Where blocks are few, each is cut into pieces."""
        return measurement(*self.estimates(out.astype(np.complex128), tx.astype(np.complex128)))

    def esnr_db(self, out: ComplexArray, tx: ComplexArray) -> float:
        return self.measure(out, tx).esnr_db

    def gain(self, out: ComplexArray, tx: ComplexArray) -> float:
        """Return the real factor on `out` that gives the highest eSNR: it leaves ŝ unbiased."""
        estimate, sent = self.estimates(out.astype(np.complex128), tx.astype(np.complex128))
        return float(energy(sent) / max((estimate * sent.conj()).real.sum(), 1e-300))


def measurement(estimate: ComplexArray, sent: ComplexArray) -> Measurement:
    """Return the measurement of what `Meter.estimates` gave."""
    length = estimate.shape[-1]
    cuts = max(1, min(math.ceil(_LEAST_PIECES * 2 * length / estimate.size), length // _LEAST_PIECE_SYMBOLS))

    def energies(values: ComplexArray) -> FloatArray:
        power = (values.real**2 + values.imag**2).sum(-2)
        return np.add.reduceat(power, np.arange(cuts) * length // cuts, -1).ravel()

    return Measurement(energies(estimate), energies(estimate - sent))


def noise_over_signal(esnr_db: float) -> float:
    """Return the error's power against the symbols', up to 30 dB. The eSNR counts the error as signal too."""
    return 1 / max(10 ** (esnr_db / 10) - 1, 1e-3)


def energy(values: Samples) -> Samples:
    """Return the sum of squared magnitudes."""
    return (values.real**2 + values.imag**2).sum()


def esnr_db(out: ComplexArray, capture: Capture, config: Config) -> float:
    """Measure the effective SNR (eSNR) of a receiver's output, ‖ŝ‖²/‖ŝ−s‖², against the sent symbols s.

    The estimates ŝ come from the root-raised-cosine (RRC) matched filter and a data-aided carrier phase. No
    gain is corrected. The edges of blocks that do not wrap round are left out.

    Args:
        out: The output at the capture's sample rate, aligned with `capture.rx` and at the scale of
            `capture.tx`.
        capture: Gives the sent symbols, and the window over which the phase is tracked.
        config: Gives the roll-off and the link's memory. Its `training.phase_window` overrides the capture's.

    Returns:
        The eSNR in dB, over both polarizations and all blocks.

    Raises:
        FxdspError: If `out` does not have the shape of `capture.rx`, or the blocks are no longer than their
            edges.
    """
    if np.size(out) != capture.rx.size or np.shape(out)[-2:] != capture.rx.shape[-2:]:
        raise FxdspError(f"out has shape {np.shape(out)}, but it needs the shape of rx, {capture.rx.shape}.")
    return Meter.of(config, capture).esnr_db(np.reshape(out, capture.rx.shape), capture.tx)
