"""Data-aided least-squares estimation of the linear (MIMO) response from sent symbols to received signals.

    r_i[n] ≈ Σ_p c_p[n] · Σ_k h_ip[k] · s_p[n − k]

s_p are the symbols of polarization p, and c_p is their carrier's phasor, which follows the lasers' phase
noise. The signals r_i come from `FrontEnd.compensated`, at one sample a symbol. So the response H(ω) shows
what the front end has left of the delay, the dispersion and the carrier frequency offset (CFO).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fxdsp.capture.capture import PHASE_WINDOW
from fxdsp.capture.meter import Meter, energy
from fxdsp.chain.equalizer import Regression
from fxdsp.importer.patterns import Sent
from fxdsp.support.arrays import ComplexArray, FloatArray, rms

OMEGA = np.linspace(-0.9 * np.pi, 0.9 * np.pi, 181)
"""The frequencies at which a response is read, in radians a symbol."""
PHASE_ESTIMATOR = Meter(rolloff=0.0, edge=0, phase_window=PHASE_WINDOW)
"""Its `carrier` is data-aided carrier phase estimation over a sliding window."""
_OMEGA_STEP = OMEGA[1] - OMEGA[0]
_LEAST_MIXING = 0.02
"""Of P_x·P_y / (P_x + P_y)², which is 1/4 in a signal that holds both sent polarizations equally."""
_LEAST_SKEW_SYMBOLS = 0.04
_POWER_ITERATIONS = 6


class Residual(NamedTuple):
    """What the front end has left: a delay in symbols, and β₂·L in symbols²."""

    delay: float
    dispersion: float


@dataclass(frozen=True, eq=False)
class Response:
    """The result of the fit.

    Attributes:
        spectrum: H, (signals, 2 sent polarizations, OMEGA).
        carrier: c, (2, symbols).
        extra_weights: The weights of any extra regressors, (signals, regressors).
        explained: The share of the power that the fit explains, adjusted for its degrees of freedom.
    """

    spectrum: ComplexArray
    carrier: ComplexArray
    extra_weights: ComplexArray
    explained: float

    def residual_cfo(self) -> float:
        """Return the slope of the carrier's phase, in radians a symbol."""
        stride = PHASE_WINDOW // 4
        phases = np.unwrap(np.angle(self.carrier[:, ::stride])).mean(0)
        slope, _ = np.polyfit(np.arange(len(phases)) * stride, phases, 1)
        return float(slope)

    def residual(self) -> Residual:
        """Fit arg det H(ω) / 2 = φ − delay·ω + β₂L·ω²/2. PMD, PDL and the SOP all leave that phase alone."""
        (xx, xy), (yx, yy) = self.spectrum
        determinant = xx * yy - xy * yx
        phase = np.unwrap(np.angle(determinant)) / 2
        quadratic, linear, _ = np.polyfit(OMEGA, phase, 2, w=abs(determinant) ** 0.5)
        return Residual(delay=float(-linear), dispersion=float(2 * quadratic))

    def group_delays(self) -> FloatArray:
        """Return each received signal's mean group delay, −d arg H / dω."""
        return -np.angle(self._phase_increments().sum(1)) / _OMEGA_STEP

    def transmitter_delay(self) -> float:
        """Return how much later y was sent than x. That shows only in signals that hold both."""
        mixing = self._mixing()
        of_x, of_y = self._phase_increments().T
        delays = np.angle(of_x * of_y.conj()) / _OMEGA_STEP
        return float(np.average(delays, weights=mixing)) if mixing.mean() > _LEAST_MIXING else 0.0

    def transmitter_skew(self, pmd_symbols: float) -> float:
        """Return that delay if PMD of up to `pmd_symbols` cannot explain it, and else 0.

        The less the polarizations are mixed, the more PMD moves the delay of the weak paths.
        """
        delay = self.transmitter_delay()
        uncertainty = max(pmd_symbols, _LEAST_SKEW_SYMBOLS) / (2 * np.sqrt(self._mixing().mean() + 1e-9))
        return delay if abs(delay) > uncertainty else 0.0

    def receiver_delays(self, pmd_symbols: float) -> FloatArray:
        """Return the group delays, less what each signal has of the transmitter's skew."""
        powers = self.powers()
        sent_delays = self.transmitter_skew(pmd_symbols) * np.array([-0.5, 0.5])
        return self.group_delays() - powers @ sent_delays / powers.sum(1)

    def _mixing(self) -> FloatArray:
        powers = self.powers()
        return powers.prod(1) / powers.sum(1) ** 2

    def powers(self) -> FloatArray:
        """Return the power that goes to each signal from each sent polarization, (signals, 2)."""
        return (abs(self.spectrum) ** 2).sum(-1)

    def _phase_increments(self) -> ComplexArray:
        """Return Σ H(ω + Δω)·H*(ω) of each entry, whose angle is −Δω times its group delay."""
        return (self.spectrum[..., 1:] * self.spectrum[..., :-1].conj()).sum(-1)


def least_squares(regressors: ComplexArray, targets: ComplexArray) -> ComplexArray:
    """Return the weights for which weights @ regressors is nearest to the targets."""
    return Regression.on(regressors[None]).weights(targets[None])


def estimate_response(
    signals: ComplexArray,
    sent: Sent,
    part: range,
    extra_regressors: Callable[[ComplexArray], ComplexArray] | None = None,
) -> Response:
    """Fit the response over these symbols.

    `extra_regressors` takes the rows c_p[n]·s_p[n − k], and returns more rows that the signals may hold.
    """
    symbols = sent.symbols(range(part.start - sent.lags, part.stop + sent.lags))
    symbols = (symbols / rms(symbols)).astype(np.complex64)
    delayed = sliding_window_view(symbols, len(part), axis=1)[:, ::-1].copy()  # (2, lags, symbols)
    carrier = np.array([_carrier(signals, polarization) for polarization in delayed])
    regressors = (delayed * carrier[:, None]).reshape(-1, len(part))
    tap_count = len(regressors)
    if extra_regressors:
        regressors = np.concatenate([regressors, extra_regressors(regressors)])

    weights = least_squares(regressors, signals)
    unexplained = energy(signals - weights @ regressors) / max(energy(signals), 1e-30)
    taps = weights[:, :tap_count].reshape(len(signals), 2, -1)
    lags = np.arange(-sent.lags, sent.lags + 1)
    return Response(
        spectrum=taps @ np.exp(-1j * np.outer(lags, OMEGA)),
        carrier=carrier,
        extra_weights=weights[:, tap_count:],
        explained=float(1 - unexplained / (1 - len(regressors) / len(part))),
    )


def _carrier(signals: ComplexArray, delayed: ComplexArray) -> ComplexArray:
    """Return one sent polarization's phasors, from its symbols at each lag, before the response is known.

    Each short block's correlations are the response times that block's phasor, so together they have rank
    one. Their first singular vector, found by power iteration, is a rough response to take the phase against.
    """
    length = signals.shape[1] // PHASE_WINDOW * PHASE_WINDOW

    def in_blocks(rows: ComplexArray) -> ComplexArray:
        return rows[:, :length].reshape(len(rows), -1, PHASE_WINDOW).swapaxes(0, 1)

    correlations = in_blocks(signals) @ in_blocks(delayed).conj().swapaxes(1, 2)
    correlations = correlations.reshape(len(correlations), -1)
    taps = correlations[np.argmax(np.linalg.norm(correlations, axis=1))]
    for _ in range(_POWER_ITERATIONS):
        taps = (correlations @ taps.conj()).conj() @ correlations
        taps /= max(np.linalg.norm(taps), 1e-30)
    expected = taps.reshape(len(signals), -1) @ delayed
    overlap = (signals * expected.conj()).sum(0, dtype=complex)
    return PHASE_ESTIMATOR.carrier(overlap, np.ones(1)).astype(np.complex64)
