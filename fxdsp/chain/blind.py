"""Decisions from samples alone, to train on where the sent symbols are unknown.

Gaussian noise is what dispersion, PMD and the Kerr effect make of QAM. So backpropagation and a 2×2 filter
are first set to make the signal least Gaussian, and then refined on their own decisions.
"""

import math
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from fxdsp.capture.capture import Capture, checked_field
from fxdsp.capture.carrier import Decider, fourth_power_offset
from fxdsp.capture.dataset import head, split
from fxdsp.capture.meter import Meter
from fxdsp.capture.pulse import channel_gain
from fxdsp.chain.baselines import backpropagate
from fxdsp.chain.equalizer import Regression, equalizer_taps, lagged, response
from fxdsp.config.file import with_keys
from fxdsp.config.schema import Config
from fxdsp.config.signal import Modulation, qam_order
from fxdsp.link.fibre import angular_frequencies, dispersion
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, FloatArray, rms
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import serial_libraries

MOST_WRONG = 0.1
"""The share of wrong decisions above which training on them is refused."""
_MOST_WRONG_AT_FIRST = 0.3
_FITTING_SYMBOLS, _SCANNING_SYMBOLS, _LEAST_SYMBOLS = 2**15, 2**14, 4096
_DISPERSION_RANGE, _SCAN_SYMBOLS = 0.2, 1.5
_LEAST_TAPS, _SEARCHES, _REFINEMENTS, _SOURCE_LAGS = 25, 30, 4, 8
_POLARIZATIONS = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]])
_STEADYING = 3.0
"""With 2 the search is quickest, but on few symbols it can run off to a signal of a few high peaks."""
_PHASE_WINDOW, _BETTER_NATS = 128, 0.03


@dataclass(frozen=True, eq=False)
class Decisions:
    """`sent` are the decisions, (blocks, 2, N) at unit power, and `wrong` estimates their share of errors.

    `offset` is the frequency offset in radians a symbol, and `dispersion` the share of the stated one found.
    """

    sent: ComplexArray
    wrong: float
    offset: float
    dispersion: float


def decide(config: Config, rx: ArrayLike, periodic: bool = False, phase_window: int | None = None) -> Capture:
    """Return a capture of `rx`, (blocks, 2, 2N), whose `tx` are decisions on the QAM that `config` names.

    Its polarizations may be swapped against the sent ones, and each turned by a multiple of 90°.
    """
    field = checked_field("rx", rx)
    if field.shape[-1] % 2:
        raise FxdspError(f"rx has {field.shape[-1]} samples a block. It needs two for each symbol.")
    capture = Capture(field, np.ones_like(field[..., ::2]), periodic, phase_window=phase_window, decided=True)
    return replace(capture, tx=blind_decisions(config, capture).sent.astype(field.dtype))


def decider_for(config: Config) -> Decider:
    if not (order := qam_order(config.signal.modulation)):
        raise FxdspError(
            "Without sent symbols, fxdsp trains on decisions, and Gaussian symbols allow none. Give the sent "
            'symbols, or name the QAM that was sent, as in signal.modulation = "16qam".'
        )
    return Decider.of(order, config.signal.entropy_bits)


def blind_decisions(config: Config, capture: Capture, with_offset: bool = False) -> Decisions:
    """Ignore `capture.tx`. Only the part that is not held out sets the filters."""
    decider = decider_for(config)
    if capture.blocks * capture.symbols < _LEAST_SYMBOLS:
        raise FxdspError(f"Without sent symbols, fxdsp needs at least {_LEAST_SYMBOLS:,} symbols of signal.")
    with progress.task("Deciding blind"), serial_libraries():
        capture = replace(
            capture, rx=capture.rx * (channel_gain(capture.rx, config.signal.rolloff) / rms(capture.rx))
        )
        fitting = head(split(capture, config)[0], _FITTING_SYMBOLS)
        meter, taps = Meter.of(config, fitting), max(equalizer_taps(config), _LEAST_TAPS)
        link, share = _sharpest_link(config, head(fitting, _SCANNING_SYMBOLS), meter)
        regression = Regression.on(lagged(_undone(fitting.rx, link), meter, taps))
        weights, window = _separated(regression), _PHASE_WINDOW * bool(meter.phase_window)
        offset = fourth_power_offset(weights @ regression.rows) if with_offset else 0.0
        for _ in range(_REFINEMENTS):
            sent, carrier, _ = _decided(weights @ regression.rows, decider, window, offset)
            weights = regression.weights(sent * carrier)
        symbols = weights @ regression.rows
        sent, carrier, wrong = _decided(symbols, decider, window, offset)
        require_reliable(wrong, config, _MOST_WRONG_AT_FIRST)
        _require_modulation((symbols * carrier.conj() / rms(symbols)).ravel(), decider, config)
        spectrum = scipy.fft.fft(_undone(capture.rx, link))
        out = np.einsum("ijn,bjn->bin", response(weights.reshape(2, 2, taps), spectrum.shape[-1]), spectrum)
        symbols = replace(meter, edge=0).detect(scipy.fft.ifft(out))
        return Decisions(_decided(symbols, decider, window, offset)[0], wrong, offset, share)


def require_reliable(wrong: float, config: Config, most: float = MOST_WRONG) -> None:
    if not wrong <= most:
        amount = f"About {100 * wrong:.0f} %" if wrong < 0.6 else "Most"
        raise FxdspError(
            f"{amount} of the decisions on {config.signal.modulation} would be wrong, and training on them "
            f"needs fewer than {100 * MOST_WRONG:.0f} %. Check signal.modulation, the symbol rate and "
            "[link]. If those are right, the signal is too noisy: give the sent symbols."
        )


def _require_modulation(symbols: ComplexArray, decider: Decider, config: Config) -> None:
    """Decisions on a coarser constellation than was sent can look reliable, so try the others too."""
    some = symbols[:: len(symbols) // 4096 + 1]
    fits = {
        name: Decider.of(order).likelihood(some)
        for name in get_args(Modulation)
        if (order := qam_order(name))
    }
    best = max(fits, key=lambda name: fits[name])
    if fits[best] > decider.likelihood(some) + _BETTER_NATS:
        raise FxdspError(
            f"The signal looks like {best} with equally likely points, which is not what [signal] says. Set "
            "signal.modulation and signal.entropy_bits to what was sent."
        )


def _undone(field: ComplexArray, config: Config) -> ComplexArray:
    return backpropagate(field, config, max(config.model.steps_per_span, 2)) if config.link.spans else field


def peakedness(field: ComplexArray, meter: Meter) -> float:
    """Return how much the power varies behind the matched filter. No rotation or delay changes that."""
    phases = np.array([meter.detect(np.roll(field, odd, -1)) for odd in (0, 1)])
    power = (abs(phases) ** 2).sum(-2)
    return float(np.mean(power**2) / np.mean(power) ** 2)


def sharpest_dispersion(field: ComplexArray, config: Config, meter: Meter) -> tuple[float, float]:
    """Return the share of the stated dispersion whose removal leaves the least `peakedness`, and that."""
    total, spectrum = config.link.total_beta2_ps2, scipy.fft.fft(field)
    omega = angular_frequencies(field.shape[-1], 2 * config.signal.symbol_rate_thz)
    reach = int(_DISPERSION_RANGE * config.spread_symbols(total) / _SCAN_SYMBOLS)
    shares = 1 + _DISPERSION_RANGE * np.arange(-reach, reach + 1) / max(reach, 1)
    costs = [peakedness(scipy.fft.ifft(spectrum * dispersion(-own * total, omega)), meter) for own in shares]
    return float(shares[np.argmin(costs)]), min(costs)


def _sharpest_link(config: Config, data: Capture, meter: Meter) -> tuple[Config, float]:
    """Scale the stated dispersion and Kerr effect in turn, until backpropagation is sharpest."""
    if not (spans := config.link.fibres):
        return config, 1.0

    def scaled(share: float, strength: float) -> Config:
        update = {
            "beta2_ps2_per_km": tuple(share * span.beta2_ps2_per_km for span in spans),
            "gamma_per_w_km": tuple(strength * span.gamma_per_w_km for span in spans),
        }
        return with_keys(config, {f"link.{key}": list(values) for key, values in update.items()})

    def cost(pair: tuple[float, float]) -> float:
        return peakedness(_undone(data.rx, scaled(*pair)), meter)

    best = sharpest_dispersion(data.rx, config, meter)[0], 1.0
    step = min(_SCAN_SYMBOLS / max(config.spread_symbols(config.link.total_beta2_ps2), 1e-9), 0.05)
    for size in (1, 0.5):
        best = min(((best[0], best[1] * 1.4 ** (size * k)) for k in (0, -1, 1, -2, 2)), key=cost)
        best = min(((best[0] + size * step * k / 2, best[1]) for k in (0, -1, 1, -2, 2)), key=cost)
    return scaled(*best), best[0]


def _separated(regression: Regression) -> ComplexArray:
    """Return the weights of two different outputs, each least Gaussian, after Shalvi and Weinstein."""
    rows, taps = regression.rows, regression.rows.shape[1] // 2

    def searched(taken: Regression | None = None) -> ComplexArray:
        """Start from the best single tap, since a start between two sources can end anywhere."""

        def output(weights: ComplexArray) -> ComplexArray:
            out = weights @ rows
            out = out - taken.weights(out) @ taken.rows if taken else out
            return out / np.sqrt(np.mean(abs(out) ** 2, (0, 2), keepdims=True))

        starts = np.kron(_POLARIZATIONS, np.eye(taps)[taps // 2 : taps // 2 + 2]).astype(complex)
        weights = starts[None, np.argmin(np.mean(abs(output(starts)) ** 4, (0, 2)))]
        for _ in range(_SEARCHES):
            out = output(weights)
            weights = regression.weights((_STEADYING - abs(out) ** 2) * out)
        return weights / rms(weights @ rows)

    def seen(weights: ComplexArray) -> FloatArray:
        """Return how strongly each input shows this output at each tap, (2, taps)."""
        return (abs(regression.flat @ (weights @ regression.flat)[0].conj()) ** 2).reshape(2, taps)

    def centre(weights: ComplexArray) -> float:
        power = seen(weights).sum(0) ** 2
        return float(power @ np.arange(taps) / power.sum())

    def centred(weights: ComplexArray, place: float) -> ComplexArray:
        """Move the output by whole symbols, until it lies nearest to the tap `place`."""
        shift = round((place - centre(weights)) / 2)
        return regression.weights(np.roll(weights @ rows, shift, -1)) if shift else weights

    first = centred(searched(), taps // 2)
    echoes = [np.roll(first @ rows, lag, -1) for lag in range(-_SOURCE_LAGS, _SOURCE_LAGS + 1)]
    taken = Regression.on(np.concatenate(echoes, 1))
    second = centred(searched(taken), centre(first))
    power = np.array([seen(own).sum(1) for own in (first, second)])
    return np.vstack([first, second] if power.trace() >= power[::-1].trace() else [second, first])


def _decided(
    symbols: ComplexArray, decider: Decider, window: int, offset: float
) -> tuple[ComplexArray, ComplexArray, float]:
    """Return the decisions, the carrier's phasors, and about how many decisions are wrong."""
    spin = np.exp(1j * offset * np.arange(symbols.shape[-1]))
    symbols = symbols / spin / np.sqrt(np.mean(abs(symbols) ** 2, (0, 2), keepdims=True))
    carrier = np.exp(1j * decider.phases(symbols, window))
    turned = symbols * carrier.conj()
    miss = float(np.mean(abs(turned - decider.nearest(turned)) ** 2))
    turned *= math.sqrt(1 + miss)  # the noise had a share of the unit power
    sent = decider.nearest(turned)
    return sent, carrier * spin, decider.wrong_share(float(np.mean(abs(turned - sent) ** 2)))
