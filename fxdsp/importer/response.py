"""The linear response from the sent symbols to received lanes, and the delay and dispersion that it shows.

Lanes come from `Sampler.compensated`, at one sample a symbol. Times are in symbols.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from fxdsp.capture.capture import PHASE_WINDOW
from fxdsp.capture.meter import Meter, energy
from fxdsp.chain.equalizer import Regression
from fxdsp.importer.patterns import Sent
from fxdsp.support.arrays import ComplexArray, FloatArray, rms

OMEGA = np.linspace(-0.9 * np.pi, 0.9 * np.pi, 181)
"""The frequencies at which a response is read, in radians a symbol."""
_LEAST_MIXING = 0.02
TRACKER = Meter(0.0, 0, PHASE_WINDOW)


@dataclass(frozen=True, eq=False)
class Response:
    """`spectrum` is (lanes, 2 sent, OMEGA). `carrier` is each sent polarization's phasor at each symbol.

    `weights` are those of any other signals in the fit, and `explained` is the share of power that it fits.
    """

    spectrum: ComplexArray
    carrier: ComplexArray
    weights: ComplexArray
    explained: float

    @property
    def offset(self) -> float:
        """The frequency offset that is left, in radians a symbol."""
        phases = np.unwrap(np.angle(self.carrier[:, :: PHASE_WINDOW // 4])).mean(0)
        return float(np.polyfit(np.arange(len(phases)) * (PHASE_WINDOW // 4), phases, 1)[0])

    def delay_and_dispersion(self) -> tuple[float, float]:
        """Read both from the phase of the determinant, which PMD, PDL and a rotation all leave alone."""
        (xx, xy), (yx, yy) = self.spectrum
        determinant = xx * yy - xy * yx
        curve, slope, _ = np.polyfit(
            OMEGA, np.unwrap(np.angle(determinant)) / 2, 2, w=abs(determinant) ** 0.5
        )
        return float(-slope), float(2 * curve)

    def _turns(self) -> ComplexArray:
        """Each entry's change from one frequency to the next, whose angle shows its delay."""
        return (self.spectrum[..., 1:] * self.spectrum[..., :-1].conj()).sum(-1)

    def lane_delays(self) -> FloatArray:
        return -np.angle(self._turns().sum(1)) / (OMEGA[1] - OMEGA[0])

    def sent_delay(self) -> float:
        """Return how much later y was sent than x. That shows only in lanes that have both."""
        turns, powers = self._turns(), self.powers()
        weights = powers.prod(1) / powers.sum(1) ** 2
        delays = np.angle(turns[:, 0] * turns[:, 1].conj()) / (OMEGA[1] - OMEGA[0])
        return float(np.average(delays, weights=weights)) if weights.mean() > _LEAST_MIXING else 0.0

    def powers(self) -> FloatArray:
        """Return the power that goes to each lane from each sent polarization."""
        return (abs(self.spectrum) ** 2).sum(-1)


def least_squares(rows: ComplexArray, targets: ComplexArray) -> ComplexArray:
    """Return the weights for which weights @ rows is nearest to the targets."""
    return Regression.on(rows[None]).weights(targets[None])


def frequency_offset(lanes: ComplexArray, symbols: ComplexArray) -> float:
    """Return a frequency offset of any size, in radians a symbol."""
    size = scipy.fft.next_fast_len(2 * symbols.shape[1])
    power = sum(
        (abs(scipy.fft.fft(lanes * np.roll(row, lag).conj(), size)) ** 2).sum(0)
        for row in (symbols / rms(symbols)).astype(np.complex64)
        for lag in (-1, 0, 1)
    )
    return float(math.tau * scipy.fft.fftfreq(size)[np.argmax(power)])


def measure(
    lanes: ComplexArray, sent: Sent, part: range, others: Callable[[ComplexArray], ComplexArray] | None = None
) -> Response:
    """Fit the response over these symbols, following the lasers' phase.

    `others` takes the symbols at each lag, and returns more signals that the lanes may hold.
    """
    symbols = sent.symbols(range(part.start - sent.lags, part.stop + sent.lags))
    shifted = sliding_window_view((symbols / rms(symbols)).astype(np.complex64), len(part), axis=1)[
        :, ::-1
    ].copy()
    carrier = np.array([_carrier(lanes, rows) for rows in shifted])
    rows = (shifted * carrier[:, None]).reshape(-1, len(part))
    count, rows = len(rows), np.concatenate([rows, others(rows)]) if others else rows
    taps = least_squares(rows, lanes)
    residual = lanes - taps @ rows
    lags = np.arange(-sent.lags, sent.lags + 1)
    return Response(
        taps[:, :count].reshape(len(lanes), 2, -1) @ np.exp(-1j * np.outer(lags, OMEGA)),
        carrier,
        taps[:, count:],
        float(1 - energy(residual) / max(energy(lanes), 1e-30) / (1 - len(rows) / len(part))),
    )


def _carrier(lanes: ComplexArray, shifted: ComplexArray) -> ComplexArray:
    """Return the phase of one sent polarization, from its symbols at each lag, before the response is known.

    Each short block's correlations are the response times that block's phasor, so they have rank one.
    """
    count = lanes.shape[1] // PHASE_WINDOW * PHASE_WINDOW
    received, known = (
        rows[:, :count].reshape(len(rows), -1, PHASE_WINDOW).swapaxes(0, 1) for rows in (lanes, shifted)
    )
    blocks = (received @ known.conj().swapaxes(1, 2)).reshape(len(received), -1)
    taps = blocks[np.argmax(np.linalg.norm(blocks, axis=1))]
    for _ in range(6):  # power iteration
        taps = (blocks @ taps.conj()).conj() @ blocks
        taps /= max(np.linalg.norm(taps), 1e-30)
    expected = taps.reshape(len(lanes), -1) @ shifted
    overlap = (lanes * expected.conj()).sum(0, dtype=complex)
    return TRACKER.carrier(overlap, np.ones(1)).astype(np.complex64)
