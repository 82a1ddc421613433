"""From four channels and the sent symbols to a capture: the estimators in their order, and what they found.

docs/recordings.md describes the steps for users.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from fxdsp.capture.capture import Capture
from fxdsp.capture.converters import Converters
from fxdsp.capture.frame import Frame
from fxdsp.chain.blind import require_reliable
from fxdsp.chain.pilot_aided import MOST_WRONG_WITH_PILOTS, pilot_decisions
from fxdsp.config.link import ps_per_nm
from fxdsp.config.schema import Config
from fxdsp.importer.dsp import checks, levels
from fxdsp.importer.dsp.blind_sync import synchronize_blind
from fxdsp.importer.dsp.cfo_estimation import data_aided_cfo, without_cfo
from fxdsp.importer.dsp.channel_order import with_channel_order
from fxdsp.importer.dsp.channel_search import synchronize_any_channel
from fxdsp.importer.dsp.differential import received_products
from fxdsp.importer.dsp.frame_sync import FrameSync
from fxdsp.importer.dsp.front_end import PIECE_SYMBOLS, FrontEnd
from fxdsp.importer.dsp.interference import remove_interference
from fxdsp.importer.dsp.iq_imbalance import refine_imbalance
from fxdsp.importer.dsp.pattern_extent import Extent, require_symbols, unbroken_extent
from fxdsp.importer.dsp.pilot_sync import synchronize_by_pilots
from fxdsp.importer.dsp.response_estimation import Response, estimate_response
from fxdsp.importer.dsp.timing_recovery import growing_parts, recover_timing, without_delay_and_cfo
from fxdsp.importer.findings import Findings, Removed
from fxdsp.importer.labels import relabelled
from fxdsp.importer.patterns import Pattern, Sent, smallest_shift
from fxdsp.support.arrays import COMPONENTS, ComplexArray, FloatArray, rms
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import pieces, serial_libraries, thread_count

_MOST_SAMPLES_PER_SYMBOL = 64
_FIRST_WINDOW_SYMBOLS = 2**13
_FINAL_WINDOW_SYMBOLS = 2**16
_FIRST_ROUNDS = 3
_CHANNEL_RMS = 0.5**0.5
"""In a capture, so that each polarization has unit power."""
_LEAST_SIGNED_DISPERSION = 0.15 / math.tau
"""A dispersion that spreads a pulse over less than 0.15 symbols has no sign that can be trusted."""
_MOST_WANDER_SYMBOLS = 0.05
_LEAST_KEPT_SHARE = 0.9
"""A break that leaves less of the recording than this is warned about."""

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Recording:
    """The four channels without DC and at unit power, and the `means` and RMS `levels` that they had."""

    channels: FloatArray
    means: FloatArray
    levels: FloatArray
    names: Sequence[str]
    rate_gsps: float

    @classmethod
    def of(cls, channels: Sequence[FloatArray], names: Sequence[str], rate_gsps: float) -> "_Recording":
        normalized = np.empty((4, len(channels[0])), np.float32)
        means = np.array([channel.mean(dtype=float) for channel in channels])
        levels = np.empty(4)
        for k, channel in enumerate(channels):
            centred = channel - means[k]
            levels[k] = rms(centred)
            normalized[k] = centred / levels[k]
        return cls(normalized, means, levels, names, rate_gsps)

    def as_stated(self, config: Config, centre_ghz: float = 0.0) -> FrontEnd:
        """Return the front end for the nominal rates and the configuration's dispersion."""
        return FrontEnd(
            self.channels,
            step=self.rate_gsps / (2 * config.signal.symbol_rate_gbaud),
            dispersion=config.link.total_beta2_ps2 * config.signal.symbol_rate_thz**2,
            centre=math.tau * centre_ghz / config.signal.symbol_rate_gbaud,
        )


@dataclass(frozen=True, eq=False)
class _Alignment:
    """The final estimates, for the symbols `part`. `response` is the last one that was fitted."""

    front_end: FrontEnd
    sent: Sent
    part: range
    response: Response
    symbols_conjugated: bool

    def conjugated(self) -> "_Alignment":
        """Conjugate both the samples and the symbols."""
        return replace(
            self,
            front_end=self.front_end.conjugated(),
            sent=replace(self.sent, pattern=self.sent.pattern.conjugate()),
            symbols_conjugated=not self.symbols_conjugated,
        )

    @property
    def _crossed(self) -> bool:
        """Whether more power goes from x to y and from y to x than straight through."""
        powers = self.response.powers()
        return bool(powers[0, 1] + powers[1, 0] > powers.trace())

    @property
    def swaps_samples(self) -> bool:
        return self._crossed and not self.sent.pattern.is_shared

    @property
    def swaps_symbols(self) -> bool:
        """With one pattern for both, the names x and y are ours to give, and the samples stay as they are."""
        return self._crossed and self.sent.pattern.is_shared

    def capture(self, field: ComplexArray, recording: _Recording) -> Capture:
        """Make a capture of the front end's field, in place."""
        rx = field
        rx *= _CHANNEL_RMS
        tx = self.sent.symbols(self.part)
        if self.swaps_samples:
            rx = rx[::-1]
        if self.swaps_symbols:
            tx = tx[::-1]
        # Hardware that corrects the converters takes the channel at their centre.
        converters = None if self.front_end.centre else self._converters(recording)
        return Capture(rx, np.ascontiguousarray(tx, complex), converters=converters)

    def _converters(self, recording: _Recording) -> Converters:
        errors = self.front_end.errors
        order = list(errors.order)
        gains = errors.gains * recording.levels[order]
        dc = errors.dc.copy()
        dc[1::2] = dc[1::2] * np.cos(errors.quadrature) + dc[0::2] * np.sin(errors.quadrature)
        channels = [2, 3, 0, 1] if self.swaps_samples else [0, 1, 2, 3]
        return Converters(
            order=tuple(order[channel] for channel in channels),
            dc=tuple((recording.means[order] + gains * dc)[channels].tolist()),
            gains=tuple((gains / _CHANNEL_RMS)[channels].tolist()),
            skews_ps=tuple((1000 / recording.rate_gsps * errors.skews)[channels].tolist()),
            quadrature_deg=tuple(np.degrees(errors.quadrature[:: -1 if self.swaps_samples else 1]).tolist()),
        )


def supports_rate(rate_gsps: float, config: Config) -> bool:
    return 1 <= rate_gsps / config.signal.symbol_rate_gbaud <= _MOST_SAMPLES_PER_SYMBOL


def _check_band(rate_gsps: float, centre_ghz: float, config: Config) -> None:
    gbaud = config.signal.symbol_rate_gbaud
    if not supports_rate(rate_gsps, config):
        raise FxdspError(
            f"{rate_gsps:g} GS/s at {gbaud:g} GBd is {rate_gsps / gbaud:.3g} samples a symbol, "
            f"and 1 to {_MOST_SAMPLES_PER_SYMBOL} are supported. Check both rates and their units."
        )
    if not abs(centre_ghz) <= (rate_gsps - gbaud) / 2:
        raise FxdspError(
            f"At {rate_gsps:g} GS/s, a recording cannot hold a channel of {gbaud:g} GBd at {centre_ghz:g} "
            "GHz. Give --centre-ghz as its distance from the local oscillator."
        )


def align(
    channels: Sequence[FloatArray],
    rate_gsps: float,
    patterns: Sequence[Pattern],
    config: Config,
    names: Sequence[str] = COMPONENTS,
    *,
    frame: Frame | None = None,
    centre_ghz: float = 0.0,
    keep_interference: bool = False,
) -> tuple[Capture, Findings]:
    """Align four real channels, in any order, with whichever of the patterns fits them.

    With no pattern at all, decisions take the sent symbols' place: with the frame's pilots, or blind.
    `centre_ghz` is where the wanted channel lies in a wider recording.
    """
    signal = config.signal
    _check_band(rate_gsps, centre_ghz, config)
    # Sent symbols show by themselves where the signal is.
    lit = slice(0, None) if patterns else levels.lit_part(channels, rate_gsps / signal.symbol_rate_gbaud)
    channels = [channel[lit] for channel in channels]
    clipped_shares = levels.clipped_shares(channels, names)
    recording = _Recording.of(channels, names, rate_gsps)
    stated = recording.as_stated(config, centre_ghz)
    require_symbols(len(stated.symbols))
    with serial_libraries(), scipy.fft.set_workers(thread_count()):
        alignment = _refine(_synchronized(stated, patterns, frame, config), config, names)
        if _should_conjugate(alignment, stated.dispersion):
            alignment = alignment.conjugated()
        front_end = alignment.front_end
        field = front_end.captured_field(alignment.part)
        removed: tuple[Removed, ...] = ()
        if not keep_interference:
            removed = remove_interference(field, front_end, alignment.sent, alignment.part, signal)
        inner = front_end.narrowed(alignment.part)
        measured = front_end.holding(field, alignment.part) if removed else front_end
        esnr = checks.linear_esnr(measured, alignment.sent, inner, signal.rolloff)
        checks.check_esnr(esnr)
        as_recorded = alignment.capture(field, recording)
        capture = checks.with_stated_dispersion(
            as_recorded, front_end.dispersion / signal.symbol_rate_thz**2, config
        )
    checks.check_copy(alignment.sent, config)
    findings = _findings(alignment, recording, esnr, config)
    stated_ps_per_nm = ps_per_nm(config.link.total_beta2_ps2, config.link.wavelength_nm)
    findings = replace(
        findings,
        first_sample=findings.first_sample + lit.start,
        clipped_shares=clipped_shares,
        removed=removed,
        restored_ps_per_nm=0.0 if capture is as_recorded else stated_ps_per_nm,
    )
    if frame and not patterns:
        capture = _decided_again(capture, frame, config)
    return capture, findings


def _synchronized(
    stated: FrontEnd, patterns: Sequence[Pattern], frame: Frame | None, config: Config
) -> FrameSync:
    if patterns:
        return synchronize_any_channel(stated, [pattern.one_period() for pattern in patterns], config.signal)
    return synchronize_by_pilots(stated, frame, config) if frame else synchronize_blind(stated, config)


def _pmd_symbols(config: Config) -> float:
    """Return the delay between x and y that the link's PMD may explain."""
    return 2 * config.link.mean_dgd_ps * config.signal.symbol_rate_thz


def _decided_again(capture: Capture, frame: Frame, config: Config) -> Capture:
    """The corrected samples give better decisions than the first ones."""
    as_sent = frame.as_in(capture.tx)
    known = np.where(as_sent.known_in(capture.tx), capture.tx, 0)
    decisions = pilot_decisions(config, replace(capture, tx=known))
    require_reliable(decisions.wrong, config, MOST_WRONG_WITH_PILOTS)
    return replace(capture, tx=decisions.symbols)


def _refine(sync: FrameSync, config: Config, names: Sequence[str]) -> _Alignment:
    """Estimate everything in a short window, follow the clock outwards, and estimate again in a long one."""
    rolloff = config.signal.rolloff
    pmd_symbols = _pmd_symbols(config)
    front_end = sync.front_end
    sent = sync.sent

    window = _middle(front_end.narrowed(sync.part), _FIRST_WINDOW_SYMBOLS)
    cfo = data_aided_cfo(front_end.compensated_channels(window), sent.symbols(window))
    front_end = without_cfo(front_end, cfo)
    front_end = with_channel_order(front_end, sent, window, names)
    sent = _with_transmitter_delay(front_end, sent, window, pmd_symbols)
    for _ in range(_FIRST_ROUNDS):
        front_end, response = refine_imbalance(front_end, sent, window, pmd_symbols)
        front_end = without_delay_and_cfo(front_end, response)

    for part in growing_parts(window, front_end.narrowed(front_end.symbols)):
        front_end, wander = recover_timing(front_end, sent, part, response.explained)
    recorded_symbols = len(front_end.symbols)
    extent = _pattern_extent(front_end, sent, window, rolloff)

    window = _middle(front_end.narrowed(extent.part), _FINAL_WINDOW_SYMBOLS)
    if sent.pattern.points is not None:  # bits or indices, whose labelling may be only nearly right
        estimates = checks.equalized(front_end, sent, window, slice(None), rolloff)
        sent = replace(sent, pattern=relabelled(sent.pattern, sent.values(window), estimates))
        inner = front_end.narrowed(extent.part)
        front_end, wander = recover_timing(front_end, sent, inner, response.explained)
    front_end, response = refine_imbalance(front_end, sent, window, pmd_symbols)
    if len(window) == len(front_end.narrowed(extent.part)):  # else the line through the whole is better
        front_end = without_delay_and_cfo(front_end, response)
    _warn_if_unsteady(extent, recorded_symbols, wander)
    return _Alignment(front_end, sent, extent.part, response, sync.conjugated)


def _middle(part: range, most_symbols: int) -> range:
    return part[max(len(part) - most_symbols, 0) // 2 :][:most_symbols]


def _with_transmitter_delay(front_end: FrontEnd, sent: Sent, window: range, pmd_symbols: float) -> Sent:
    """Move y's pattern by the whole symbols that it was sent late, which would else look like a skew."""
    delay = estimate_response(front_end.compensated_field(window), sent, window).transmitter_delay()
    tolerance = 0.5
    if not sent.pattern.is_shared:  # two stored rows are likely simultaneous, so put more down to PMD
        tolerance += pmd_symbols
    if abs(delay) > tolerance:
        x_start, y_start = sent.starts
        return replace(sent, starts=(x_start, y_start + round(delay)))
    return sent


def _pattern_extent(front_end: FrontEnd, sent: Sent, known: range, rolloff: float) -> Extent:
    whole = front_end.symbols
    fields = (
        front_end.compensated_field(whole[piece], rolloff) for piece in pieces(len(whole), PIECE_SYMBOLS)
    )
    products = np.concatenate([received_products(field) for field in fields])
    return unbroken_extent(products, sent, whole, known, blur=front_end.reach // 2)


def _warn_if_unsteady(extent: Extent, recorded_symbols: int, wander: float) -> None:
    if extent.broken and len(extent.part) < _LEAST_KEPT_SHARE * recorded_symbols:
        log.warning(
            f"Only {len(extent.part):,} of the recording's {recorded_symbols:,} symbols follow the pattern "
            "without a break, and only those are taken. Samples may have been lost, or the transmitter "
            "interrupted."
        )
    if wander > _MOST_WANDER_SYMBOLS:
        log.warning(
            f"The timing wanders by {wander:.2f} symbols about a steady clock, which a static receiver "
            "cannot follow. Lock the oscilloscope to the transmitter's reference, or check for lost samples."
        )


def _should_conjugate(alignment: _Alignment, stated_dispersion: float) -> bool:
    """Conjugating both samples and symbols changes only the dispersion's sign, so the link's sign decides.

    Without dispersion, the symbols are kept as they are stored.
    """
    dispersion = alignment.front_end.dispersion
    if min(abs(dispersion), abs(stated_dispersion)) < _LEAST_SIGNED_DISPERSION:
        return alignment.symbols_conjugated
    return dispersion * stated_dispersion < 0


def _findings(
    alignment: _Alignment, recording: _Recording, esnr: checks.LinearEsnr, config: Config
) -> Findings:
    """Put the estimates into the user's units, and into the capture's order of polarizations."""
    front_end = alignment.front_end
    errors = front_end.errors
    sent = alignment.sent
    part = alignment.part
    rate_gsps = recording.rate_gsps
    symbol_rate_thz = config.signal.symbol_rate_thz
    period = sent.pattern.period

    x_start, y_start = sent.starts
    pattern_delay = smallest_shift(y_start - x_start, period)
    polarizations = [1, 0] if alignment.swaps_samples else [0, 1]
    channels = [2, 3, 0, 1] if alignment.swaps_samples else [0, 1, 2, 3]
    signed_names = [
        f"-{recording.names[row]}" if gain < 0 else recording.names[row]
        for row, gain in zip(errors.order, errors.gains, strict=True)
    ]
    levels_db = 20 * np.log10(abs(errors.gains) * recording.levels[list(errors.order)])
    xy_delay = np.diff(alignment.response.group_delays()[polarizations]).item()
    sent_skew = alignment.response.transmitter_skew(_pmd_symbols(config))
    return Findings(
        sample_rate_gsps=rate_gsps,
        frequency_offset_mhz=float(
            1000 * (front_end.cfo + front_end.centre) / math.tau * rate_gsps / (2 * front_end.step)
        ),
        first_sample=float(front_end.start + 2 * part.start * front_end.step),
        clock_offset_ppm=float(1e6 * (front_end.step / recording.as_stated(config).step - 1)),
        conjugated=tuple((errors.gains[1::2] < 0).tolist()),
        swapped=alignment.swaps_samples,
        looped=(part[0] - x_start) // period != (part[-1] - x_start) // period,
        pattern_delay_symbols=-pattern_delay if alignment.swaps_symbols else pattern_delay,
        symbols=len(part),
        channel_order=tuple(signed_names[k] for k in channels),
        symbols_conjugated=alignment.symbols_conjugated,
        y_is_a_copy=sent.copy_delay is not None,
        labelling=sent.pattern.reading,
        dispersion_ps_per_nm=ps_per_nm(front_end.dispersion / symbol_rate_thz**2, config.link.wavelength_nm),
        levels_db=tuple((levels_db - levels_db.mean())[channels].tolist()),
        skews_ps=tuple((1000 / rate_gsps * errors.skews[channels]).tolist()),
        quadrature_deg=tuple(np.degrees(errors.quadrature[polarizations]).tolist()),
        transmitter_skew_ps=(-1 if alignment.swaps_symbols else 1) * sent_skew / symbol_rate_thz,
        xy_delay_ps=xy_delay / symbol_rate_thz,
        linear_esnr_db=(esnr.y_db, esnr.x_db) if alignment.swaps_symbols else (esnr.x_db, esnr.y_db),
    )
