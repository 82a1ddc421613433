"""A linear response that is left, and three of its causes: a dispersion, an x-y skew, and a wrong roll-off.

A 2×2 filter on the symbol estimates shows how much there is. Each special cause has one parameter, and is
named only if that explains a good part of what the filter does.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.fft
import scipy.optimize

from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import energy
from fxdsp.chain.baselines import undo_dispersion
from fxdsp.chain.equalizer import equalizer_taps, fit_equalizer, undone_skew
from fxdsp.config.link import ps_per_nm
from fxdsp.config.schema import Config
from fxdsp.error_budget.causes import Cause, Parts
from fxdsp.error_budget.excerpt import View
from fxdsp.error_budget.rolloff import wrong_rolloff
from fxdsp.error_budget.trace import Fit, best_filtered
from fxdsp.link import fibre
from fxdsp.support.arrays import ComplexArray, FloatArray

_REACHES = (1, 3, 7, 15, 31, 63)
_TAP_PRICE = 1.5
"""In what chance explains with a tap."""
_SYMBOLS_A_TAP = 12
_GOOD_PART = 1 / 3
_SPREADS_SYMBOLS = np.array([-8, -4, -2, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 2, 4, 8])
_SKEWS_SYMBOLS = np.linspace(-1, 1, 9)
_LEAST_SKEW_SYMBOLS = 0.08
_MOST_DGD = 2.5
"""A delay between x and y of up to this many times the link's mean DGD may be PMD."""


def linear_parts(view: View) -> Parts:
    """Return the special causes that are found, and what a filter gains besides."""
    whole = _best_filter(view)
    if not view.at_symbols.is_significant(whole.waveform, whole.parameters):
        return []
    gain = view.power - view.less(view.as_detected(whole.waveform)).power
    parts: Parts = []
    for cause, estimate in ((Cause.DISPERSION, _dispersion), (Cause.TRANSMITTER_SKEW, _skew)):
        fit = estimate(view)
        if fit is None:
            continue
        corrected = view.less(view.as_detected(fit.waveform))
        if view.power - corrected.power > _GOOD_PART * gain:
            parts.append((cause, fit))
            view = corrected
    rolloff = wrong_rolloff(view, _GOOD_PART * gain)
    if rolloff is None:
        return [*parts, (Cause.LINEAR_RESPONSE, _best_filter(view) if parts else whole)]
    # The chain's filters were made for another band, and have tried to make up for it. That counts too.
    direct = rolloff.interference(view.excerpt.tx)
    more = _best_filter(view.less(view.as_detected(direct)), of=view.estimate)
    waveform = direct + more.waveform
    # Against a weaker signal, all other error counts for more.
    waveform += (view.error - waveform) * np.float32(1 - math.sqrt(1 - rolloff.lost_signal))
    return [*parts, (Cause.ROLLOFF, Fit(waveform, more.parameters + 1, str(rolloff)))]


def _best_filter(view: View, of: ComplexArray | None = None) -> Fit:
    """Return what the most worthwhile 2×2 filter, by default `of` the estimates, takes from the error."""
    sources = (view.estimate if of is None else of) * view.carrier
    trace = view.at_symbols
    carrier = view.carrier
    fits: list[Fit] = []
    for reach in _REACHES:
        taps = 4 * (2 * reach + 1)
        if not fits or (taps * _SYMBOLS_A_TAP < trace.symbols and 4 * reach < len(trace.valid)):
            lags = np.arange(-reach, reach + 1)
            taken = best_filtered(trace.error * carrier, sources, lags, trace.valid)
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


def transmitter_skew_ps(data: Dataset, config: Config) -> float:
    """Return how much later y was sent than x, or 0 if PMD or the receiver's skew explains that as well.

    A linear equalizer undoes the transmitter's skew between its outputs, and the receiver's between its
    inputs.
    """
    taps = fit_equalizer(replace(data, rx=undo_dispersion(data.rx, config)), equalizer_taps(config))
    of_outputs = undone_skew(taps, config)
    of_inputs = undone_skew(taps.swapaxes(0, 1), config)
    of_pmd = max(_MOST_DGD * config.link.mean_dgd_ps, _LEAST_SKEW_SYMBOLS / config.signal.symbol_rate_thz)
    return of_outputs if abs(of_outputs) > max(of_pmd, 0.9 * abs(of_inputs)) else 0.0


def _skew(view: View) -> Fit | None:
    excerpt = view.excerpt
    config = excerpt.config
    meter = replace(excerpt.meter, edge=len(excerpt.valid) - excerpt.examined.stop)
    skew_ps = transmitter_skew_ps(Dataset.in_windows(view.rx, excerpt.tx, meter), config)
    if not skew_ps:
        return None
    omega = 2 * np.pi * scipy.fft.fftfreq(view.out.shape[-1], 1 / config.model.samples_per_symbol)
    # A delay of one polarization is half a common delay, which the PMD sections cannot undo either.
    delay, _ = _best_response(view, lambda delay: np.exp(1j * delay * omega), _SKEWS_SYMBOLS)
    halves = np.array([[-0.5], [0.5]])
    _, waveform = _best_response(
        view, lambda skew: np.exp(1j * (delay + skew * halves) * omega), _SKEWS_SYMBOLS
    )
    return Fit(waveform, 1, f"y is sent about {skew_ps:.0f} ps after x")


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
