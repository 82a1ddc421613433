"""Fitting a link to a capture. Only training data is used, and nothing that a simulation knew.

Whatever the chain's rate, the fit works at two samples a symbol, where the Kerr steps alias little.
"""

import math
import statistics
from dataclasses import asdict, replace

import numpy as np
import scipy.fft

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import Dataset, head
from fxdsp.capture.meter import edge_symbols
from fxdsp.capture.pulse import channel_gain, in_band
from fxdsp.capture.resampling import at_chain_rate
from fxdsp.chain.findings import LinkFit, profile_stretch
from fxdsp.config.link import Fibre, ps_per_nm
from fxdsp.config.schema import Config, Simulation, Transceiver
from fxdsp.link import fibre
from fxdsp.link.resolution import resolution
from fxdsp.link_estimation import span_model
from fxdsp.link_estimation.dispersion import scan_dispersion
from fxdsp.link_estimation.link_model import LinkModel
from fxdsp.link_estimation.misplaced import ELSEWHERE, Misplaced, find_misplaced
from fxdsp.link_estimation.posterior import Posterior, descend, stretched
from fxdsp.link_estimation.profile import Profile
from fxdsp.support import progress
from fxdsp.support.arrays import rms
from fxdsp.support.errors import FxdspError

_SYMBOLS = 2**14
_MOST_STRETCH = 0.15
"""A total dispersion that is further off than this is taken for another number of spans."""
_MOST_SPANS = 400
_ALIKE_BETA2_SHARE = 0.3
_LONGEST_SPAN_KM = 500
_MOST_STEPS = 600
"""The Kerr steps in the whole model, which bound the time of a fit."""
_HARMLESS_SYMBOLS = 8
"""A dispersion that spreads a pulse over fewer symbols is left to a lumped filter, if there are no spans."""
_RAMAN_SHARES = (0.5, 0.75, 1.0)
"""The Raman gains that are tried, as shares of the span's loss."""
_HINTING_STRETCH = 1.1
_LEAST_RAMAN_GAIN_DB = 4.0
_PUMPED_STEPS_FACTOR = 3
_WORTHWHILE_DB = 0.05
_AS_GOOD_DB = 0.02
_RAMAN_EVIDENCE_DB = 0.005
_CLEARLY_BETTER_DB = 0.5
_RESOLVED_SYMBOLS = 4
"""A span must spread a pulse so far for the Kerr distortion of its two ends to differ."""
_SIGNIFICANT_DEVIATIONS = 4.0
_SIGNIFICANT_ERROR_SHARE = 0.02
"""A wrong total dispersion counts once it would add this share to the error."""
_LEAST_DEVIATION_DB = 0.03
"""The scatter of the capture's level, against which every power is measured."""


def fit_link(config: Config, training: Capture) -> LinkFit | None:
    """Return the link that the capture shows. Return None if it has no spans, or matches at no dispersion."""
    config = config.at_rate(2)
    with progress.task("Fitting the link"):
        found = scanned_dispersion(config, training)
        if found is None:
            return None
        total = found - _at_the_ends_ps2(config)
        if _is_far_off(config, total) and (misplaced := misplaced_dispersion(config, training, found)):
            raise FxdspError(misplaced.advice)
        if not _has_spans(config, total):
            return None
        stated = _recounted(config, total)
        working = config.model_copy(update={"link": config.link.with_fibres(stretched(stated, total))})
        return _described(_best_fit(_linear(working, training, total), stated, config.link.spans), config)


def scanned_dispersion(config: Config, training: Capture) -> float | None:
    """Return the capture's total dispersion roughly, as β₂·L in ps², or None if it matches at none."""
    config = config.at_rate(2)
    return scan_dispersion(_blocks(training, config), config)


def total_dispersion(config: Config, training: Capture) -> float | None:
    """Return just the capture's total dispersion, β₂·L in ps², or None if it matches at none."""
    config = config.at_rate(2)
    found = scanned_dispersion(config, training)
    if found is None:
        return None
    ends_ps2 = _at_the_ends_ps2(config)
    return _linear(config, training, found - ends_ps2).total_ps2 + ends_ps2


def misplaced_dispersion(config: Config, training: Capture, found_ps2: float) -> Misplaced | None:
    """Return where the stated link lacks dispersion, if the capture's Kerr distortion shows it at an end."""
    config = config.at_rate(2)
    if not config.link.is_nonlinear:
        return None
    linear = _linear(config, training, found_ps2 - _at_the_ends_ps2(config))
    return find_misplaced(linear, config)


def _at_the_ends_ps2(config: Config) -> float:
    return config.link.pre_beta2_ps2 + config.link.post_beta2_ps2


def _is_far_off(config: Config, total_ps2: float) -> bool:
    """Tell whether the spans' dispersion differs from the stated one by more than a data sheet errs."""
    change = total_ps2 - config.link.fibre_beta2_ps2
    return abs(change) > _MOST_STRETCH * sum(abs(span.beta2_ps2) for span in config.link.fibres)


def quadratic_error(beta2_ps2: float, config: Config) -> float:
    """Return the error power of a small dispersion that is not undone: the variance of its phase.

    The phase is φ·x² with φ = β₂·L·ω₀²/2, and x is uniform from −1 to 1, so that x² has the variance 4/45.
    """
    return 4 / 45 * (beta2_ps2 * span_model.band_edge(config.signal) ** 2 / 2) ** 2


def _linear(config: Config, training: Capture, total_ps2: float) -> LinkModel:
    """Return the model without spans, whose total dispersion two rounds of least squares have refined."""
    data = _blocks(training, config)
    if config.link.post_beta2_ps2:
        omega = fibre.angular_frequencies(data.rx.shape[-1], config.sample_rate_thz)
        response = fibre.dispersion(-config.link.post_beta2_ps2, omega).astype(np.complex64)
        data = replace(data, rx=scipy.fft.ifft(scipy.fft.fft(data.rx) * response))
    return LinkModel.of([], config, data, 0, total_ps2).settled().settled()


def _blocks(training: Capture, config: Config) -> Dataset:
    """Return the first symbols at unit power. WDM neighbours, which are only partly sampled, go."""
    gain = channel_gain(training, config.signal.rolloff)
    start = at_chain_rate(head(training, 2 * _SYMBOLS + 16 * edge_symbols(config)), config)
    data = Dataset.of(start, config, gain / rms(training.rx), rms(training.tx))
    data = data.first(data.blocks_for(_SYMBOLS))
    if gain == 1:
        return data
    inside = in_band(data.rx.shape[-1], config.signal.rolloff, 2)
    return replace(data, rx=scipy.fft.ifft(scipy.fft.fft(data.rx) * inside))


def _has_spans(config: Config, total_ps2: float) -> bool:
    """Tell whether there are spans to fit. Refuse a capture with much dispersion where the link has none."""
    is_dispersive = any(span.beta2_ps2 for span in config.link.fibres)
    if not is_dispersive and config.spread_symbols(total_ps2) > _HARMLESS_SYMBOLS:
        raise _refusal(config, total_ps2, "Give [link] the spans that the signal went through")
    return config.link.spans > 0


def _recounted(config: Config, total_ps2: float) -> list[Fibre]:
    """Return the stated spans, or as many typical ones as the total dispersion asks for."""
    spans = list(config.link.fibres)
    stated = config.link.fibre_beta2_ps2
    if not (stated and _is_far_off(config, total_ps2)):
        return spans
    if total_ps2 * stated < 0 and config.spread_symbols(total_ps2) > 1:
        raise _refusal(
            config, total_ps2, "The sign is the opposite. Check it, and whether rx and tx are conjugated"
        )
    count = round(total_ps2 / _typical(spans).beta2_ps2) if _are_alike(spans) else 0
    if not 1 <= count <= _MOST_SPANS:
        raise _refusal(
            config, total_ps2, f"Check the number of spans, their lengths and their fibres. {ELSEWHERE}"
        )
    return spans if count == len(spans) else [_typical(spans)] * count


def _refusal(config: Config, total_ps2: float, remedy: str) -> FxdspError:
    found = ps_per_nm(total_ps2 + _at_the_ends_ps2(config), config.link.wavelength_nm)
    stated = ps_per_nm(config.link.total_beta2_ps2, config.link.wavelength_nm)
    return FxdspError(
        f"The capture has a total dispersion of {found:z.0f} ps/nm, and the configuration {stated:z.0f}. "
        f"{remedy}."
    )


def _typical(spans: list[Fibre]) -> Fibre:
    """Return the span with the median of each property."""
    return Fibre(**{key: statistics.median(getattr(span, key) for span in spans) for key in asdict(spans[0])})


def _are_alike(spans: list[Fibre]) -> bool:
    """Tell whether the spans are of one kind of fibre, so that one more or less could be guessed."""
    typical = _typical(spans).beta2_ps2_per_km
    return bool(typical) and all(
        abs(span.beta2_ps2_per_km / typical - 1) < _ALIKE_BETA2_SHARE for span in spans
    )


def _best_fit(linear: LinkModel, stated: list[Fibre], stated_count: int) -> Posterior:
    """Fit the stated spans, and another number of them if the power profile shows one."""
    config = linear.config
    total = linear.total_ps2
    plain = config.model_copy(update={"simulation": Simulation(), "transceiver": Transceiver()})
    simulated_steps, *_ = resolution(plain)
    # A third of the simulator's steps a span, from 4 to 24, or as few as 3 on a very long link.
    steps = min(max(simulated_steps // 3, 4), 24, max(_MOST_STEPS // len(stated), 3))

    def fitted(spans: list[Fibre], start: list[Fibre]) -> Posterior:
        pairs = zip(spans, start, strict=True)
        start = [
            replace(span, span_length_km=min(found.span_length_km, _LONGEST_SPAN_KM)) for span, found in pairs
        ]
        is_pumped = any(span.raman_gain_db for span in spans)  # the power is then high at both ends
        count = _PUMPED_STEPS_FACTOR * steps if is_pumped else steps
        return descend(LinkModel.of(start, config, linear.data, count, total), spans)

    # The profile is a function of the accumulated dispersion, so that must not turn back.
    start = stretched(stated, total)
    is_monotonic = all(span.beta2_ps2 * total > 0 for span in start)
    is_nonlinear = any(span.gamma_per_w_km for span in stated)
    if not (is_monotonic and is_nonlinear):
        return fitted(stated, start)
    profile = Profile.measure(linear.unbiased_error(), linear.data, config, start)
    best = fitted(stated, profile.spans_like(start))
    pumped = _with_raman_gain(profile, start, best.model.built_spans(), config)
    if pumped:
        other = fitted(pumped, profile.spans_like(pumped))
        gains_db = [span.raman_gain_db for span in other.model.built_spans()]
        lumped_loss = min(best.model.loss, replace(best.model, steps=other.model.steps).loss)
        needed_db = _RAMAN_EVIDENCE_DB if _resolves_spans(config) else _CLEARLY_BETTER_DB
        is_better = 10 * math.log10(lumped_loss / other.model.loss) > needed_db
        if is_better and statistics.mean(gains_db) > _LEAST_RAMAN_GAIN_DB:
            best = other
            stated = pumped
    count = profile.count_spans(_typical(stated)) if _are_alike(stated) else len(stated)
    if count != len(stated):
        spans = stretched([_typical(stated)] * count, total)
        other = fitted(spans, profile.spans_like(spans))
        # Spare spans can imitate fewer, so fewer need only be as good. So does the stated number.
        needed_db = -_AS_GOOD_DB if count < len(stated) or count == stated_count else 2 * _WORTHWHILE_DB
        if 10 * math.log10(best.model.loss / other.model.loss) > needed_db:
            return other
    return best


def _resolves_spans(config: Config) -> bool:
    return all(config.spread_symbols(span.beta2_ps2) > _RESOLVED_SYMBOLS for span in config.link.fibres)


def _with_raman_gain(
    profile: Profile, spans: list[Fibre], lumped: list[Fibre], config: Config
) -> list[Fibre]:
    """Return the spans with a Raman gain that was not stated, if the profile hints at one, or else none.

    Fitted without it, the `lumped` spans start early and grow long, to cover the power at the spans' ends.
    """
    if any(span.raman_gain_db for span in spans):
        return []
    trials = [
        profile.spans_like([replace(span, raman_gain_db=share * span.span_loss_db) for span in spans])
        for share in _RAMAN_SHARES
    ]
    best = max(trials, key=lambda trial: profile.explained_by(trial, config))
    unpumped = max(profile.explained_by(trial, config) for trial in (lumped, profile.spans_like(spans)))
    if profile.explained_by(best, config) <= unpumped and profile_stretch(spans, lumped) < _HINTING_STRETCH:
        return []
    return [replace(span, raman_gain_db=found.raman_gain_db) for span, found in zip(spans, best, strict=True)]


def _described(posterior: Posterior, config: Config) -> LinkFit:
    """Return the fitted spans with their deviations, and whether they differ enough to be adopted."""
    model = posterior.model
    stated = config.link
    edge = span_model.band_edge(config.signal)
    spans = model.built_spans()
    starts, powers = (posterior.places(name) for name in (span_model.START, span_model.POWER))
    differences = np.eye(len(spans)) - np.eye(len(spans), k=1)
    variances = (differences @ posterior.covariance[np.ix_(starts, starts)] @ differences.T).diagonal()
    deviations_ps2 = variances**0.5 / edge**2
    deviations_db = 10 / math.log(10) * posterior.covariance.diagonal()[powers] ** 0.5
    deviations_db = np.hypot(deviations_db, _LEAST_DEVIATION_DB)

    # The last filter would hide a wrong total, so its error is added.
    total_error = quadratic_error(model.total_ps2 - stated.fibre_beta2_ps2, config)
    gain_db = 10 * math.log10(min(_as_stated(model, config).loss + total_error, 1) / model.loss)
    differs = len(spans) != stated.spans or total_error > _SIGNIFICANT_ERROR_SHARE * model.loss
    if not differs:
        pairs = zip(spans, stated.fibres, strict=True)
        changes = np.abs(
            [(a.beta2_ps2 - b.beta2_ps2, a.power_offset_db - b.power_offset_db) for a, b in pairs]
        )
        differs = bool(
            (changes > _SIGNIFICANT_DEVIATIONS * np.stack([deviations_ps2, deviations_db], 1)).any()
        )
        differs |= gain_db > 5 * _WORTHWHILE_DB
        differs |= any(
            a.raman_gain_db and not b.raman_gain_db for a, b in zip(spans, stated.fibres, strict=True)
        )
    return LinkFit(
        stated=stated,
        link=stated.with_fibres(spans),
        launch_power_dbm=config.signal.launch_power_dbm,
        dispersion_deviation_ps_per_nm=tuple(
            abs(ps_per_nm(float(x), stated.wavelength_nm)) for x in deviations_ps2
        ),
        power_deviation_db=tuple(deviations_db.tolist()),
        gain_db=gain_db,
        adopted=differs and (gain_db > _WORTHWHILE_DB or len(spans) != stated.spans),
        resolves_spans=_resolves_spans(config),
    )


def _as_stated(model: LinkModel, config: Config) -> LinkModel:
    """Return the model of the stated link, with what was found of the PMD, the PDL and the receiver."""
    stated = LinkModel.of(list(config.link.fibres), model.config, model.data, model.steps, model.total_ps2)
    nearest = np.linspace(0, len(model.spans) - 1, len(stated.spans)).round().astype(int)
    stated.parameters[:, span_model.DROOP :] = model.parameters[nearest, span_model.DROOP :]
    stated.values[stated.parameters.size :] = model.values[model.parameters.size :]
    return stated
