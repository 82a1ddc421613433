"""A linear response that is left, and three of its causes: a dispersion, an x-y skew, and a wrong roll-off.

A 2×2 filter on the symbol estimates shows how much there is. Each special cause has one parameter, and is
named only if that explains a good part of what the filter does.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.fft
import scipy.optimize

from fxdsp.capture.meter import Meter, energy
from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.chain.baselines import undo_dispersion
from fxdsp.config.link import ps_per_nm
from fxdsp.error_budget.causes import Cause, Parts
from fxdsp.error_budget.excerpt import View
from fxdsp.error_budget.trace import Fit, best_filtered, best_sum, by_chance
from fxdsp.link import fibre
from fxdsp.support.arrays import ComplexArray, FloatArray

_REACHES = (1, 3, 7, 15, 31, 63)
_TAP_PRICE = 1.5
"""In what chance explains with a tap."""
_SYMBOLS_A_TAP = 12
_GOOD_PART = 1 / 3
_SPREADS_SYMBOLS = np.array([-8, -4, -2, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 2, 4, 8])
_SKEWS_SYMBOLS = np.linspace(-1, 1, 9)
_ROLLOFFS = np.array([0, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.45, 0.7, 1.0])
_ROLLOFF_REACH = 3
"""Of the equalizer behind each trial matched filter. It undoes smooth responses, but not the band's edge."""


def linear_parts(view: View) -> Parts:
    """Return the special causes that are found, and what a filter gains besides."""
    whole = _best_filter(view)
    if not view.at_symbols.is_significant(whole.waveform, whole.parameters):
        return []
    gain = view.power - view.less(view.as_detected(whole.waveform)).power
    parts: Parts = []
    for cause, estimate in ((Cause.DISPERSION, _dispersion), (Cause.TRANSMITTER_SKEW, _skew)):
        fit = estimate(view)
        corrected = view.less(view.as_detected(fit.waveform))
        if view.power - corrected.power > _GOOD_PART * gain:
            parts.append((cause, fit))
            view = corrected
    rolloff = wrong_rolloff(view, _GOOD_PART * gain)
    if rolloff is None:
        return [*parts, (Cause.LINEAR_RESPONSE, _best_filter(view) if parts else whole)]
    # The chain's filters were made for another band, and have tried to make up for it. That counts too.
    interference = _mismatch_interference(view.excerpt.tx, view.excerpt.meter.rolloff, rolloff)
    direct, _ = best_sum(view.error, interference[None], view.excerpt.valid)
    more = _best_filter(view.less(view.as_detected(direct)))
    detail = f"the signal's is about {rolloff:.2g}, and {view.excerpt.meter.rolloff:g} is stated"
    return [*parts, (Cause.ROLLOFF, Fit(direct + more.waveform, more.parameters + 1, detail))]


def _best_filter(view: View) -> Fit:
    """Return what the 2×2 filter of the most worthwhile length takes from the error."""
    trace = view.at_symbols
    carrier = view.carrier
    fits: list[Fit] = []
    for reach in _REACHES:
        taps = 4 * (2 * reach + 1)
        if not fits or (taps * _SYMBOLS_A_TAP < trace.symbols and 4 * reach < len(trace.valid)):
            lags = np.arange(-reach, reach + 1)
            taken = best_filtered(trace.error * carrier, view.estimate * carrier, lags, trace.valid)
            taken *= carrier.conj()
            # Least squares shrinks the estimates, which is no gain.
            left = view.estimate - taken
            left *= energy(trace.signal * trace.valid) / np.vdot(trace.signal * trace.valid, left).real
            fits.append(Fit(view.estimate - left, taps))
    return max(fits, key=lambda fit: trace.evidence(fit.waveform) - _TAP_PRICE * fit.parameters)


def _dispersion(view: View) -> Fit:
    config = view.excerpt.config
    omega = fibre.angular_frequencies(view.out.shape[-1], config.sample_rate_thz)
    trials_ps2 = _SPREADS_SYMBOLS / config.spread_symbols(1.0)
    more_ps2, waveform = _best_response(
        view, lambda beta2_ps2: fibre.dispersion(-beta2_ps2, omega), trials_ps2
    )
    undone = ps_per_nm(config.link.total_beta2_ps2, config.link.wavelength_nm)
    found = undone + ps_per_nm(more_ps2, config.link.wavelength_nm)
    return Fit(waveform, 1, f"the capture has about {found:z.0f} ps/nm, and the filters undo {undone:z.0f}")


def _skew(view: View) -> Fit:
    config = view.excerpt.config
    omega = 2 * np.pi * scipy.fft.fftfreq(view.out.shape[-1], 1 / config.model.samples_per_symbol)
    halves = np.array([[-0.5], [0.5]])
    skew, waveform = _best_response(view, lambda skew: np.exp(1j * skew * halves * omega), _SKEWS_SYMBOLS)
    return Fit(waveform, 1, f"y is still {skew / config.signal.symbol_rate_thz:z.1f} ps after x")


def _best_response(
    view: View, response: Callable[[float], ComplexArray], trials: FloatArray
) -> tuple[float, ComplexArray]:
    """Return the parameter of the best response behind the chain, and what that takes from the error."""
    spectrum = scipy.fft.fft(view.out)

    def corrected(parameter: float) -> View:
        taken = scipy.fft.ifft(spectrum * (1 - response(parameter)).astype(np.complex64))
        return view.less(view.excerpt.meter.detect(taken))

    best = _minimum(lambda parameter: corrected(parameter).power, trials)
    return best, view.estimate - corrected(best).estimate


def _minimum(cost: Callable[[float], float], trials: FloatArray) -> float:
    """Search the trials, and then between the neighbours of the best."""
    best = int(np.argmin([cost(trial) for trial in trials]))
    bounds = (trials[max(best - 1, 0)], trials[min(best + 1, len(trials) - 1)])
    options = {"xatol": 0.02 * (bounds[1] - bounds[0])}
    return float(scipy.optimize.minimize_scalar(cost, bounds=bounds, method="bounded", options=options).x)


def wrong_rolloff(view: View, least_power: float) -> float | None:
    """Return the signal's roll-off, if the stated one adds at least this much error.

    The chain's filters hold for the stated band only, so this looks at the input, behind CD compensation.
    """
    excerpt = view.excerpt
    stated = excerpt.meter.rolloff
    field = undo_dispersion(excerpt.at_two_samples(view.rx), excerpt.config.at_rate(2)).astype(np.complex64)
    wanted = excerpt.tx * view.carrier * excerpt.valid
    lags = np.arange(-_ROLLOFF_REACH, _ROLLOFF_REACH + 1)

    def error_power(rolloff: float) -> float:
        equalized = best_filtered(wanted, Meter(rolloff).detect(field), lags, excerpt.valid)
        return float(energy(equalized * excerpt.valid - wanted) / energy(wanted))

    found = _minimum(error_power, _ROLLOFFS)
    least = error_power(found)
    trace = replace(view.at_symbols, error=_mismatch_interference(excerpt.tx, stated, found))
    is_better = (error_power(stated) - least) / least * trace.symbols / trace.repeats > by_chance(1)
    matters = energy(trace.error) / energy(excerpt.tx) >= least_power
    return found if is_better and matters else None


def _mismatch_interference(symbols: ComplexArray, stated: float, actual: float) -> ComplexArray:
    """Return the intersymbol interference of one root-raised cosine behind another."""
    count = symbols.shape[-1]
    both = root_raised_cosine(count, 2, stated) * root_raised_cosine(count, 2, actual)
    folded = both[:count] + both[count:]
    return scipy.fft.ifft(scipy.fft.fft(symbols) * (folded / folded.mean() - 1).astype(np.float32))
