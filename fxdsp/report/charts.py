"""The plots of a run's report."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fxdsp.chain.fft_filter import centred_response
from fxdsp.chain.findings import LinkFit
from fxdsp.chain.model import Model
from fxdsp.config.link import Link
from fxdsp.config.schema import Config
from fxdsp.link.fibre import relative_power
from fxdsp.report.measurements import StepLevels, Symbols
from fxdsp.report.powers import PowerSweep
from fxdsp.support.arrays import FloatArray, rms
from fxdsp.support.figures import BLUE, GREEN, GREY, ORANGE, RED, new_figure

_SIZE = (5.0, 3.2)
_WIDE = (10.0, 3.2)
_SHOWN_DB = 10
_BINS = 170
_BASELINE_COLOURS = (GREY, RED, "black", GREEN)


class _Curve(NamedTuple):
    label: str
    x: Sequence[float]
    esnr_db: Sequence[float]
    colour: str


def _curves(x_label: str, curves: Sequence[_Curve], level: float | None = None) -> Figure:
    """Draw eSNR curves, and the float model's eSNR as a `level`."""
    figure = new_figure(*_SIZE)
    axes = figure.subplots()
    for curve in curves:
        axes.plot(curve.x, curve.esnr_db, "o-", color=curve.colour, markersize=4, label=curve.label)
    if level is not None:
        axes.axhline(level, color=BLUE, linestyle="--", label="float")
    low, high = axes.get_ylim()
    top = max(float(np.max(line.get_ydata())) for line in axes.lines)
    axes.set(
        xlabel=x_label, ylabel="effective SNR (dB)", ylim=(max(low, top - _SHOWN_DB), min(high, top + 0.5))
    )
    axes.grid(alpha=0.3)
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if len(axes.lines) > 1:
        axes.legend(frameon=False)
    return figure


def learning_curve(model: Model) -> Figure:
    """Draw the held-out eSNR against the iteration."""
    iterations, values = model.learning_curve.T.tolist()
    return _curves("iteration", [_Curve("held-out", iterations, values, BLUE)])


def word_lengths(points: Mapping[int, float], float_db: float) -> Figure:
    """Draw the eSNR against the word length."""
    curve = _Curve("integer model", list(points), list(points.values()), ORANGE)
    return _curves("word length (bits)", [curve], float_db)


def launch_power(sweep: PowerSweep) -> Figure:
    """Draw each receiver's eSNR against the launch power, with a star at its peak."""
    figure = new_figure(10.0, 4.0)
    axes = figure.subplots()
    colours = [*_BASELINE_COLOURS, BLUE, *[ORANGE] * len(sweep.fixed)]
    for result, colour in zip(sweep.receivers, colours, strict=True):
        axes.plot(
            sweep.launch_powers_dbm, result.curve_db, ".-", color=colour, linewidth=1, label=result.name
        )
        axes.plot(result.launch_power_dbm, result.esnr_db, "*", color=colour, markersize=11)
    peaks = [result.esnr_db for result in (*sweep.baselines, sweep.floating)]
    margin = 0.3 + 0.1 * (max(peaks) - min(peaks))
    axes.set(xlabel="launch power (dBm), without retraining", ylabel="effective SNR (dB)")
    axes.set_ylim(min(peaks) - 2 * margin, max(peaks) + margin / 2)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def constellations(symbols: Symbols, *, as_errors: bool) -> Figure:
    """Draw each receiver's symbol estimates or, for symbols that form no constellation, their errors."""
    panels, sent = symbols
    figure = new_figure(10.0, 10.0 / len(panels) + 0.35 if len(panels) > 2 else 4.2)
    reach = (1.0 if as_errors else 1.7) * rms(sent)
    for axes, (title, estimate) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        points = (estimate - sent if as_errors else estimate).ravel()
        counts, _, _ = np.histogram2d(points.imag, points.real, _BINS, [[-reach, reach]] * 2)
        axes.imshow(counts**0.5, cmap="magma", origin="lower", interpolation="bilinear")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    return figure


def filter_responses(model: Model) -> Figure:
    """Draw each CD filter's gain and group delay, and the DGD of each PMD section."""
    figure = new_figure(*_WIDE)
    dgds_ps = _section_dgds_ps(model)
    gain, delay, *others = figure.subplots(1, 3 if dgds_ps else 2)
    rate = model.config.signal.symbol_rate_gbaud
    edge = (1 + model.config.signal.rolloff) / 2
    oversampling = model.config.model.samples_per_symbol
    points = 401 + 4 * max(block.length for block in model.chain.blocks if block.traits.hard_wired) // 2 * 2
    frequency = np.fft.fftshift(np.fft.fftfreq(points, 1 / oversampling))
    inside = abs(frequency) <= edge
    colours = ScalarMappable(Normalize(0, max(model.chain.steps - 1, 1)), colormaps["viridis"])
    for block in model.chain.blocks:
        if block.traits.hard_wired:
            response = np.fft.fftshift(centred_response(block.taps[0, 0], points))
            style = {"color": colours.to_rgba(np.array([block.step]))[0], "linewidth": 0.8}
            gain.plot(frequency * rate, 20 * np.log10(abs(response) + 1e-6), **style)
            group_delay = -np.gradient(np.unwrap(np.angle(response)), 2 * np.pi * frequency * rate / 1000)
            delay.plot(frequency[inside] * rate, group_delay[inside], **style)
    gain.axvspan(-edge * rate, edge * rate, color=GREY, alpha=0.15)
    gain.set(xlabel="frequency (GHz)", ylabel="CD filter gain (dB)", ylim=(-15, 5))
    delay.set(xlabel="frequency (GHz)", ylabel="CD filter group delay (ps)")
    figure.colorbar(colours, ax=delay, label="step")
    for dgd in others:
        dgd.bar(list(dgds_ps), list(dgds_ps.values()), color=BLUE)
        dgd.set(xlabel="step", ylabel="DGD of the PMD section (ps)")
    return figure


def _section_dgds_ps(model: Model) -> dict[int, float]:
    """Return each PMD section's DGD by its step."""
    dgds_ps = {}
    for block in model.chain.blocks:
        if block.traits.rewritable and block.traits.matrix and block.length > 1:
            # The eigenvalues of the filter's first moment are the delays of its principal states.
            lags = np.arange(block.length) - block.length // 2
            delays = np.linalg.eigvals((block.taps @ lags) @ np.linalg.pinv(block.taps.sum(-1))).real
            dgds_ps[block.step] = np.ptp(delays) / model.config.sample_rate_thz
    return dgds_ps


def headroom_and_noise(levels: StepLevels) -> Figure:
    """Draw each step's headroom, and the error that has built up there."""
    figure = new_figure(*_WIDE)
    headroom, noise = figure.subplots(1, 2)
    headroom.plot(levels.over_rms_db, "o-", color=BLUE, markersize=3, label="above the RMS")
    headroom.plot(levels.over_peak_db, "o-", color=GREEN, markersize=3, label="above the peak (0: saturates)")
    headroom.set(xlabel="step", ylabel="full scale (dB)")
    headroom.legend(frameon=False)
    noise.plot(levels.error_db, "o-", color=ORANGE, markersize=3)
    noise.set(xlabel="step", ylabel="rounding and clipping so far (dBc)")
    for axes in (headroom, noise):
        axes.grid(alpha=0.3)
    return figure


def power_profile(fit: LinkFit) -> Figure:
    """Draw the fitted power along the link, with two standard deviations, beside the stated one."""
    figure = new_figure(*_WIDE)
    axes = figure.subplots()
    _profile(axes, fit.stated, fit.launch_power_dbm, "stated", GREY)
    along = _profile(axes, fit.link, fit.launch_power_dbm, "fitted", BLUE)
    sideways = np.array([0, *fit.dispersion_deviation_ps_per_nm[:-1]])
    sideways *= [
        span.span_length_km / (abs(size) or np.inf)
        for span, size in zip(fit.link.fibres, fit.dispersions(fit.link), strict=True)
    ]
    axes.errorbar(
        along,
        fit.powers(fit.link),
        yerr=2 * np.array(fit.power_deviation_db),
        xerr=2 * sideways,
        fmt="o",
        color=BLUE,
        markersize=3,
        capsize=3,
    )
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def stated_profile(config: Config) -> Figure:
    """Draw the stated power along the link."""
    figure = new_figure(*_WIDE)
    _profile(figure.subplots(), config.link, config.signal.launch_power_dbm, "stated", BLUE)
    return figure


def _profile(axes: Axes, link: Link, launch_power_dbm: float, label: str, colour: str) -> FloatArray:
    """Draw the power against the distance, and return where each span starts."""
    edges = np.cumsum([0, *(span.span_length_km for span in link.fibres)])
    distances_km: list[float] = []
    powers_dbm: list[float] = []
    for span, start_km in zip(link.fibres, edges, strict=False):
        km = np.linspace(0, span.span_length_km, 41 if span.raman_gain_db else 2)
        distances_km.extend(start_km + km)
        powers_dbm.extend(launch_power_dbm + span.power_offset_db + 10 * np.log10(relative_power(span, km)))
    axes.plot(distances_km, powers_dbm, color=colour, label=label)
    axes.set(xlabel="distance from the transmitter (km)", ylabel="power (dBm)")
    axes.grid(alpha=0.3)
    return edges[:-1]
