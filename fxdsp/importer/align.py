"""From four channels and the sent symbols to a capture. docs/recordings.md describes the steps."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.fft

from fxdsp.capture.capture import Capture
from fxdsp.config.link import ps_per_nm
from fxdsp.config.schema import Config
from fxdsp.importer import check, clock, wiring
from fxdsp.importer.acquire import Acquisition, acquire
from fxdsp.importer.blind import acquire_blind
from fxdsp.importer.findings import Findings
from fxdsp.importer.labels import relabelled
from fxdsp.importer.patterns import Pattern, Sent, nearest_turn
from fxdsp.importer.response import Response, frequency_offset, measure
from fxdsp.importer.sampler import PIECE, Sampler
from fxdsp.importer.stretch import carrying, products, require_symbols
from fxdsp.support.arrays import COMPONENTS, FloatArray, rms
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import pieces, serial_libraries, thread_count

_FIRST_SYMBOLS, _FINAL_SYMBOLS = 2**13, 2**16
_LEAST_DISPERSION = 0.15 / math.tau
"""Below this, in symbols², the sign of a measured dispersion is not trusted."""
_MOST_WANDER = 0.05

log = logging.getLogger(__name__)


def supports_rate(rate_gsps: float, config: Config) -> bool:
    return 1 <= rate_gsps / config.signal.symbol_rate_gbaud <= 64


def _require_rate(rate_gsps: float, config: Config) -> None:
    if not supports_rate(rate_gsps, config):
        gbaud = config.signal.symbol_rate_gbaud
        raise FxdspError(
            f"{rate_gsps:g} GS/s at {gbaud:g} GBd is {rate_gsps / gbaud:.3g} "
            "samples a symbol, and 1 to 64 are supported. Check both rates and their units."
        )


def align(
    channels: Sequence[FloatArray],
    rate_gsps: float,
    patterns: Sequence[Pattern],
    config: Config,
    names: Sequence[str] = COMPONENTS,
) -> tuple[Capture, Findings]:
    """Align four real channels, in any order, with whichever reading of the sent symbols fits them.

    With no reading at all, decisions take the symbols' place.
    """
    signal = config.signal
    nominal = rate_gsps / (2 * signal.symbol_rate_gbaud)
    _require_rate(rate_gsps, config)
    raw, levels = _normalized(channels)
    stated = Sampler(raw, nominal, dispersion=config.link.total_beta2_ps2 * signal.symbol_rate_thz**2)
    require_symbols(len(stated.symbols))
    with serial_libraries(), scipy.fft.set_workers(thread_count()):
        periods = [pattern.one_period() for pattern in patterns]
        found = acquire(stated, periods, signal.rolloff) if patterns else acquire_blind(stated, config)
        sampler, sent, part, response = _measured(found, config, names)
        flip = _should_conjugate(sampler.dispersion, stated.dispersion, found.conjugated)
        if flip:
            sampler, sent = wiring.conjugated(sampler), replace(sent, pattern=sent.pattern.conjugate())
        esnr_db = check.linear_esnr_db(sampler, sent, _inner(part, sampler), signal.rolloff)
    beta2_ps2 = sampler.dispersion / signal.symbol_rate_thz**2
    check.check_esnr(esnr_db)
    check.check_dispersion(beta2_ps2, config)
    check.check_copy(sent, config)

    tx, period = sent.symbols(part), sent.pattern.period
    powers, wired = response.powers(), sampler.wiring
    swapped = bool(powers[0, 1] + powers[1, 0] > powers.trace())
    delay = nearest_turn(sent.starts[1] - sent.starts[0], period)
    if swapped and len(sent.pattern.values) == 1:  # with one pattern, the labels x and y are ours to give
        tx, swapped, delay, esnr_db = tx[::-1], False, -delay, esnr_db[::-1]
    pair = np.array([1, 0] if swapped else [0, 1])
    four = (2 * pair[:, None] + [0, 1]).ravel()
    levels_db = 20 * np.log10(abs(wired.gains) * levels[list(wired.order)])
    xy_delay = np.diff(response.lane_delays()[pair]).item()
    findings = Findings(
        sample_rate_gsps=rate_gsps,
        frequency_offset_mhz=float(1000 * sampler.offset / math.tau * rate_gsps / (2 * sampler.step)),
        first_sample=float(sampler.start + 2 * part.start * sampler.step),
        clock_offset_ppm=float(1e6 * (sampler.step / nominal - 1)),
        conjugated=tuple((wired.gains[1::2] < 0).tolist()),
        swapped=swapped,
        looped=(part.start - sent.starts[0]) // period != (part.stop - 1 - sent.starts[0]) // period,
        pattern_delay_symbols=delay,
        symbols=len(part),
        channel_order=tuple("-" * bool(wired.gains[k] < 0) + names[wired.order[k]] for k in four),
        symbols_conjugated=found.conjugated != flip,
        y_is_a_copy=sent.copy_delay is not None,
        labelling=sent.pattern.reading,
        dispersion_ps_per_nm=ps_per_nm(beta2_ps2, config.link.wavelength_nm),
        levels_db=tuple((levels_db - levels_db.mean())[four].tolist()),
        skews_ps=tuple((1000 / rate_gsps * wired.skews[four]).tolist()),
        quadrature_deg=tuple(np.degrees(wired.quadrature[pair]).tolist()),
        xy_delay_ps=xy_delay / signal.symbol_rate_thz,
        linear_esnr_db=esnr_db,
    )
    rx = sampler.take(part)
    rx *= 0.5**0.5  # unit power in each polarization
    return Capture(rx[::-1] if swapped else rx, np.ascontiguousarray(tx, complex)), findings


def _normalized(channels: Sequence[FloatArray]) -> tuple[FloatArray, FloatArray]:
    """Return the channels without DC and at unit power, and the level that each had."""
    raw, levels = np.empty((4, len(channels[0])), np.float32), np.empty(4)
    for k, channel in enumerate(channels):
        centred = channel - channel.mean(dtype=float)
        levels[k] = rms(centred)
        raw[k] = centred / levels[k]
    return raw, levels


def _inner(part: range, sampler: Sampler) -> range:
    """Leave out the symbols at each end that lack their neighbours."""
    edge = min(sampler.reach, len(part) // 4)
    return part[edge : len(part) - edge]


def _middle(part: range, most: int) -> range:
    return part[max(len(part) - most, 0) // 2 :][:most]


def _measured(
    found: Acquisition, config: Config, names: Sequence[str]
) -> tuple[Sampler, Sent, range, Response]:
    """Measure everything on a short stretch, follow the clock from there, and measure again on a long one."""
    sampler, sent, rolloff = found.sampler, found.sent, config.signal.rolloff
    pmd_symbols = 2 * config.link.mean_dgd_ps * config.signal.symbol_rate_thz
    window = _middle(_inner(found.carried, sampler), _FIRST_SYMBOLS)
    lanes = sampler.compensated(sampler.channels(sampler.widened(window)), window)
    sampler = clock.retuned(sampler, frequency_offset(lanes, sent.symbols(window)))
    sampler = wiring.paired(sampler, sent, window, names)
    late = measure(sampler.equalizable(window), sent, window).sent_delay()
    if abs(late) > 0.5 + pmd_symbols * (len(sent.pattern.values) == 2):  # stored rows are likely simultaneous
        sent = replace(sent, starts=(sent.starts[0], sent.starts[1] + round(late)))
    for _ in range(3):
        sampler, response = wiring.refined(sampler, sent, window, pmd_symbols)
        sampler = clock.retimed(sampler, response)
    for stretch in clock.widening(window, _inner(sampler.symbols, sampler)):
        sampler, wander = clock.followed(sampler, sent, stretch, response.explained)

    whole = sampler.symbols
    fields = (sampler.equalizable(whole[piece], rolloff) for piece in pieces(len(whole), PIECE))
    z = np.concatenate([products(field, 2).sum(0) for field in fields])
    part, broken = carrying(z, sent, whole, window, sampler.reach // 2)
    window = _middle(_inner(part, sampler), _FINAL_SYMBOLS)
    if sent.pattern.points is not None:
        estimates = check.equalized(sampler, sent, window, slice(None), rolloff)
        sent = replace(sent, pattern=relabelled(sent.pattern, sent.values(window), estimates))
        sampler, wander = clock.followed(sampler, sent, _inner(part, sampler), response.explained)
    sampler, response = wiring.refined(sampler, sent, window, pmd_symbols)
    if len(window) == len(_inner(part, sampler)):
        sampler = clock.retimed(sampler, response)
    if broken and len(part) < 0.9 * len(whole):
        log.warning(
            f"Only {len(part):,} of the recording's {len(whole):,} symbols follow the pattern without a "
            "break, and only those are taken. Samples may have been lost, or the transmitter interrupted."
        )
    if wander > _MOST_WANDER:
        log.warning(
            f"The timing wanders by {wander:.2f} symbols about a steady clock, which a static receiver "
            "cannot follow. Lock the oscilloscope to the transmitter's reference, or check for lost samples."
        )
    return sampler, sent, part, response


def _should_conjugate(found: float, stated: float, symbols_conjugated: bool) -> bool:
    """Conjugating both samples and symbols changes only the dispersion's sign, so the link's sign decides."""
    if min(abs(found), abs(stated)) < _LEAST_DISPERSION:
        return symbols_conjugated
    return found * stated < 0
