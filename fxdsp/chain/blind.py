"""A blind coherent receiver, whose decisions are trained on where the sent symbols are unknown.

Dispersion, PMD and the Kerr effect make QAM look like Gaussian noise, which raises its kurtosis,

    E[|y|⁴] / E[|y|²]²

So backpropagation and a 2×2 MIMO equalizer are first set to minimize that, as the constant modulus algorithm
(CMA) does. A blind phase search recovers the carrier, and decision-directed least squares then refines the
equalizer. Strongly shaped QAM has nearly that kurtosis itself, so `blind_shaped` takes the first steps for
it.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, TypeVar, get_args

import numpy as np
import scipy.fft

from fxdsp.capture.capture import Capture
from fxdsp.capture.carrier import Decider, fourth_power_offset
from fxdsp.capture.dataset import head, split
from fxdsp.capture.meter import Meter
from fxdsp.capture.pulse import channel_gain
from fxdsp.chain.blind_shaped import ShapedReceiver, is_strongly_shaped
from fxdsp.chain.equalizer import Regression, equalizer_taps, lagged, response
from fxdsp.chain.link_search import Cost, backpropagated, estimate_link, scaled_link
from fxdsp.config.schema import Config
from fxdsp.config.signal import Modulation, qam_order
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, FloatArray, rms
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import serial_libraries

MOST_WRONG = 0.1
"""The share of wrong decisions above which training on them is refused."""
_MOST_WRONG_AT_FIRST = 0.3
"""The same before backpropagation is trained, which will still lower it."""
_MOST_WRONG_IF_SHAPED = 0.22
"""Gaussian noise passes for strongly shaped QAM with about 30 % of wrong decisions."""
_FITTING_SYMBOLS = 2**15
_SCANNING_SYMBOLS = 2**14
_LEAST_SYMBOLS = 4096

_LEAST_TAPS = 25
_KURTOSIS_ITERATIONS = 30
_DECISION_DIRECTED_ITERATIONS = 4
_DEFLATION_LAGS = 8
"""The first output is taken out of the second at this many symbols to each side."""
_STARTING_SOPS = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]])
"""The Jones vectors of the six poles of the Poincaré sphere."""
_STEADYING = 3.0
"""With 2 the search is quickest, but on few symbols it can run off to a signal of a few high peaks."""
_PHASE_WINDOW = 128
_MODULATION_SYMBOLS = 4096
_BETTER_NATS = 0.03
"""Another modulation whose log-likelihood is higher by this much a symbol is taken to be the one sent."""

Contrast = Literal["kurtosis", "radii"]
"""What tells the sent symbols from a mixture of them."""
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Decisions:
    """What a receiver without the sent symbols made of a capture.

    Attributes:
        symbols: The decisions, (blocks, 2, N), at unit power.
        wrong: An estimate of their symbol error ratio.
        cfo: The carrier frequency offset, in radians a symbol.
        dispersion_factor: The dispersion that was found, over the stated one.
    """

    symbols: ComplexArray
    wrong: float
    cfo: float
    dispersion_factor: float


class _Sliced(NamedTuple):
    """The slicer's decisions, the carrier's phasors, and about what share of the decisions is wrong."""

    decisions: ComplexArray
    carrier: ComplexArray
    wrong: float


def decider_for(config: Config) -> Decider:
    order = qam_order(config.signal.modulation)
    if not order:
        raise FxdspError(
            "Without sent symbols, fxdsp trains on decisions, and Gaussian symbols allow none. Give the sent "
            'symbols, or name the QAM that was sent, as in signal.modulation = "16qam".'
        )
    return Decider.of(order, config.signal.entropy_bits)


def blind_decisions(config: Config, capture: Capture) -> Decisions:
    """Ignore `capture.tx`. It has two samples a symbol, and its held-out part sets no filter."""
    return by_any_contrast(config, partial(decisions_by, config, capture))


def by_any_contrast(config: Config, attempt: Callable[[Contrast], Result]) -> Result:
    """Try the radii first if the QAM is strongly shaped. With much PMD, the kurtosis may yet do better."""
    if not is_strongly_shaped(decider_for(config)):
        return attempt("kurtosis")
    try:
        return attempt("radii")
    except FxdspError:
        with suppress(FxdspError):
            return attempt("kurtosis")
        raise


def decisions_by(
    config: Config, capture: Capture, contrast: Contrast, *, with_cfo: bool = False
) -> Decisions:
    """Return the `blind_decisions` of a receiver that steers by this contrast."""
    config = config.at_rate(2)
    decider = decider_for(config)
    if capture.blocks * capture.symbols < _LEAST_SYMBOLS:
        raise FxdspError(f"Without sent symbols, fxdsp needs at least {_LEAST_SYMBOLS:,} symbols of signal.")
    with progress.task("Deciding blind"), serial_libraries():
        gain = channel_gain(capture, config.signal.rolloff) / rms(capture.rx)
        capture = replace(capture, rx=capture.rx * gain)
        training, _ = split(capture, config)
        fitting = head(training, _FITTING_SYMBOLS)
        meter = Meter.of(config, fitting)
        factors = estimate_link(
            config, head(fitting, _SCANNING_SYMBOLS).rx, blind_cost(config, meter, contrast)
        )
        link = scaled_link(config, factors)

        taps = max(equalizer_taps(config), _LEAST_TAPS)
        field = backpropagated(fitting.rx, link)
        regression = Regression.on(lagged(field, meter, taps))
        shaped = ShapedReceiver(decider, meter) if contrast == "radii" else None
        weights = shaped.equalizer(regression, field) if shaped else blind_equalizer(regression)
        window = _PHASE_WINDOW if meter.phase_window else 0
        symbols = weights @ regression.rows
        cfo = (
            fourth_power_offset(shaped.for_fourth_power(symbols) if shaped else symbols) if with_cfo else 0.0
        )
        for _ in range(_DECISION_DIRECTED_ITERATIONS):
            sliced = blind_slice(weights @ regression.rows, decider, window, cfo)
            weights = regression.weights(sliced.decisions * sliced.carrier)

        symbols = weights @ regression.rows
        sliced = blind_slice(symbols, decider, window, cfo)
        most_wrong = _MOST_WRONG_IF_SHAPED if is_strongly_shaped(decider) else _MOST_WRONG_AT_FIRST
        require_reliable(sliced.wrong, config, most_wrong, MOST_WRONG)
        require_modulation((symbols * sliced.carrier.conj() / rms(symbols)).ravel(), decider, config)

        spectrum = scipy.fft.fft(backpropagated(capture.rx, link))
        out = np.einsum("ijn,bjn->bin", response(weights.reshape(2, 2, taps), spectrum.shape[-1]), spectrum)
        symbols = replace(meter, edge=0).detect(scipy.fft.ifft(out))
        decisions = blind_slice(symbols, decider, window, cfo).decisions
        return Decisions(decisions, sliced.wrong, cfo, factors.dispersion)


def require_reliable(
    wrong: float, config: Config, most: float = MOST_WRONG, needed: float | None = None
) -> None:
    """Refuse more than `most`. `needed` is what training will allow in the end, if that is less."""
    needed = needed or most
    if not wrong <= most:
        amount = f"About {100 * wrong:.0f} %" if wrong < 0.6 else "Most"
        raise FxdspError(
            f"{amount} of the decisions on {config.signal.modulation} would be wrong, and training on them "
            f"needs fewer than {100 * needed:.0f} %. Check signal.modulation, signal.entropy_bits, the "
            "symbol rate and [link], with any dispersion that was compensated elsewhere. If those are right, "
            "the signal is too noisy: give the sent symbols."
        )


def require_modulation(symbols: ComplexArray, decider: Decider, config: Config) -> None:
    """Decisions on a coarser constellation than was sent can look reliable, so try the others too."""
    some = symbols[:: len(symbols) // _MODULATION_SYMBOLS + 1]
    orders = {name: qam_order(name) for name in get_args(Modulation)}
    fits = {name: Decider.of(order).likelihood(some) for name, order in orders.items() if order}
    best = max(fits, key=lambda name: fits[name])
    if fits[best] > decider.likelihood(some) + _BETTER_NATS:
        raise FxdspError(
            f"The signal looks like {best} with equally likely points, which is not what [signal] says. Set "
            "signal.modulation and signal.entropy_bits to what was sent."
        )


def blind_cost(config: Config, meter: Meter, contrast: Contrast) -> Cost:
    """Return what a search for the link's dispersion and Kerr effect should minimize."""
    if contrast == "radii":
        return ShapedReceiver(decider_for(config), meter).cost
    return partial(kurtosis, meter=meter)


def kurtosis(field: ComplexArray, meter: Meter) -> float:
    """Return E[P²] / E[P]² of the total power behind the matched filter. Neither SOP nor delay changes it."""
    both_phases = np.array([meter.detect(np.roll(field, shift, -1)) for shift in (0, 1)])
    power = (abs(both_phases) ** 2).sum(-2)
    return float(np.mean(power**2) / np.mean(power) ** 2)


def blind_equalizer(regression: Regression) -> ComplexArray:
    """Return the weights, (2, 2·taps), of x and y, each found by the criterion of Shalvi and Weinstein.

    The first output is taken out of the search for the second (deflation). Else both could converge to the
    same polarization, which is the CMA's singularity.
    """
    middle_tap = regression.rows.shape[1] // 4
    first = _centred(regression, _least_kurtosis(regression), middle_tap)
    lags = range(-_DEFLATION_LAGS, _DEFLATION_LAGS + 1)
    echoes = [np.roll(first @ regression.rows, lag, -1) for lag in lags]
    second = _least_kurtosis(regression, deflated=Regression.on(np.concatenate(echoes, 1)))
    second = _centred(regression, second, _centre_tap(regression, first))
    power = np.array([_delay_profile(regression, weights).sum(1) for weights in (first, second)])
    return np.vstack([first, second] if power.trace() >= power[::-1].trace() else [second, first])


def _least_kurtosis(regression: Regression, deflated: Regression | None = None) -> ComplexArray:
    """Return the weights of one output y, by fitting it to (`_STEADYING` − |y|²)·y again and again.

    It starts from the best single tap, since a start between two sources can end anywhere.
    """
    rows = regression.rows
    taps = rows.shape[1] // 2

    def output(weights: ComplexArray) -> ComplexArray:
        out = weights @ rows
        if deflated:
            out = out - deflated.weights(out) @ deflated.rows
        return out / _rms_by_row(out)

    starts = np.kron(_STARTING_SOPS, np.eye(taps)[taps // 2 : taps // 2 + 2]).astype(complex)
    weights = starts[None, np.argmin(np.mean(abs(output(starts)) ** 4, (0, 2)))]
    for _ in range(_KURTOSIS_ITERATIONS):
        out = output(weights)
        weights = regression.weights((_STEADYING - abs(out) ** 2) * out)
    return weights / rms(weights @ rows)


def _delay_profile(regression: Regression, weights: ComplexArray) -> FloatArray:
    """Return how strongly each input polarization shows this output at each tap, (2, taps)."""
    return (abs(regression.flat @ (weights @ regression.flat)[0].conj()) ** 2).reshape(2, -1)


def _centre_tap(regression: Regression, weights: ComplexArray) -> float:
    """Return the centroid of the delay profile, which is squared so that its floor of noise counts less."""
    profile = _delay_profile(regression, weights).sum(0) ** 2
    return float(profile @ np.arange(len(profile)) / profile.sum())


def _centred(regression: Regression, weights: ComplexArray, tap: float) -> ComplexArray:
    """Move an output by whole symbols, until its centre lies nearest to `tap`."""
    shift = round((tap - _centre_tap(regression, weights)) / 2)
    return regression.weights(np.roll(weights @ regression.rows, shift, -1)) if shift else weights


def _rms_by_row(signals: ComplexArray) -> FloatArray:
    """Return the RMS of each row of (blocks, rows, n), as (1, rows, 1)."""
    return np.sqrt(np.mean(abs(signals) ** 2, (0, 2), keepdims=True))


def blind_slice(symbols: ComplexArray, decider: Decider, window: int, cfo: float) -> _Sliced:
    """Remove the CFO, recover the carrier's phase, and decide."""
    cfo_phasors = np.exp(1j * cfo * np.arange(symbols.shape[-1]))
    symbols = symbols / cfo_phasors / _rms_by_row(symbols)
    carrier = np.exp(1j * decider.phases(symbols, window))
    derotated = symbols * carrier.conj()
    noise_power = float(np.mean(abs(derotated - decider.nearest(derotated)) ** 2))
    derotated *= math.sqrt(1 + noise_power)  # the noise had a share of the unit power
    decisions = decider.nearest(derotated)
    slicer_error_power = float(np.mean(abs(derotated - decisions) ** 2))
    return _Sliced(decisions, carrier * cfo_phasors, decider.wrong_share(slicer_error_power))
