"""Saying where a live receiver's symbols cannot be trusted, and naming the cause that its input shows."""

import logging
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fxdsp.capture.meter import noise_over_signal
from fxdsp.chain.stream import Samples
from fxdsp.live.design import LiveDesign
from fxdsp.live.examination import (
    EXAMINED_SYMBOLS,
    LEAST_EXAMINED_SYMBOLS,
    Demodulated,
    Examination,
    examined,
)
from fxdsp.live.limits import AGC_RANGE_DB, Limits
from fxdsp.live.reception import Reception
from fxdsp.support import progress
from fxdsp.support.threads import serial_libraries

TOLERATED_SHORTFALL_DB = 1.0
_NAMED_SHARE = 0.25
"""A cause is named if it makes so much of the noise that the receiver has beyond its model's."""
_NOTABLE_ROTATION_SHARE = 0.05
_MOST_CLIPPED_SHARE = 0.005
_LARGE_DC_SHARE = 0.25
_LOCKED_CLOCK_PPM = 1.0
_LOCK_MARGIN_DB = 0.5

log = logging.getLogger(__name__)


class Cause(NamedTuple):
    name: str
    message: str


def diagnosed(
    design: LiveDesign, samples: Samples, reception: Reception, esnr_db: float | None = None
) -> tuple[str, ...]:
    """Warn of all trouble, and return the names of its causes. `esnr_db` is the true one, if known."""
    is_dark = _warn_of_no_signal(design, reception)
    reached_db = esnr_db if esnr_db is not None else _own_esnr_db(reception)
    symptoms = list(_symptoms(design, reception, reached_db))
    for symptom in symptoms:
        log.warning("%s", symptom)
    if not (symptoms or is_dark):
        return ()

    block = next((k for k, start in enumerate(reception.locked_from) if start is None), 0)
    length = math.ceil(EXAMINED_SYMBOLS * samples.oversampling)
    field = np.asarray(samples.rx[block, :, -length:])
    if field.shape[1] < (LEAST_EXAMINED_SYMBOLS + 2 * design.edge_symbols) * samples.oversampling:
        return ()
    with progress.task("Looking for the cause"), serial_libraries():
        examination = examined(design, field)
    holds_lock = None not in reception.locked_from and not reception.losses
    causes = _causes(design, examination, reached_db if holds_lock else None)
    if is_dark:
        causes = [cause for cause in causes if cause.name in ("level", "DC", "offset")]
    for cause in causes:
        log.warning("%s", cause.message)
    if not (causes or is_dark) and reception.locked.any():
        log.warning("The input's last symbols show no cause for that.")
    return tuple(cause.name for cause in causes)


def _own_esnr_db(reception: Reception) -> float | None:
    """The pilots' errors cannot flatter. The eSNR counts the noise as signal too."""
    if reception.pilot_snr_db is None:
        return reception.snr_db
    return 10 * math.log10(1 + 10 ** (reception.pilot_snr_db / 10))


def _warn_of_no_signal(design: LiveDesign, reception: Reception) -> bool:
    """Say if the input was dark, or if a receiver without a signal monitor took no data for a lock."""
    if reception.falsely_locked:
        log.warning(
            "About %s symbols are marked as locked, but their decisions do not cover the constellation: "
            "the input is dark, unmodulated or another QAM. So the lock and its SNR are false. This stored "
            "receiver cannot tell; export it again for one that does.",
            f"{reception.falsely_locked:,}",
        )
    settling = Limits(design).level_settling_symbols
    flags = zip(reception.signal_lost, reception.judged_symbols, strict=True)
    if lost := sum(int(np.count_nonzero(is_lost[settling:judged])) for is_lost, judged in flags):
        log.warning(
            "The receiver flagged a loss of signal for %s symbols: the input was dark, or far too weak.",
            f"{lost:,}",
        )
    return bool(reception.falsely_locked or lost)


def _symptoms(design: LiveDesign, reception: Reception, reached_db: float | None) -> Iterator[str]:
    if unlocked_blocks := reception.locked_from.count(None):
        count = reception.symbols.shape[-1]
        search = Limits(design).search_symbols
        blocks = len(reception.locked_from)
        text = f"The receiver was not locked at the end of {unlocked_blocks} of {blocks} block(s)."
        if not reception.locked.any():
            text += " It never locked."
        if count < search:
            text += f" Each block starts from reset, and a search can take {search:,} symbols; "
            text += f"these have {count:,}."
        yield text
    if reception.losses:
        yield f"The receiver lost its lock {reception.losses} time(s)."
    if reached_db is not None and not reached_db >= design.trained_esnr_db - TOLERATED_SHORTFALL_DB:
        yield (
            f"The receiver has only {reached_db:.1f} dB, and its model had {design.trained_esnr_db:.1f} dB "
            "in training."
        )


def _causes(design: LiveDesign, found: Examination, reached_db: float | None) -> list[Cause]:
    """`reached_db` is None unless the lock held. A limit that is passed hides whatever else there is."""
    causes = list(_passed_limits(design, found))
    if causes:
        return causes
    if found.demodulated is None:
        missing = "pilots of the frame" if design.pilots else "symbols"
        message = (
            f"The input shows no {missing} at {design.symbol_rate_gbaud:g} GBd. Either it is "
            "not this link's signal, or its SNR is far too low."
        )
        return [Cause("signal", message)]
    return _noises(design, found, found.demodulated, reached_db)


def _passed_limits(design: LiveDesign, found: Examination) -> Iterator[Cause]:
    limits = Limits(design)
    clips = found.clipped_share > _MOST_CLIPPED_SHARE
    clipping = f"{100 * found.clipped_share:.1f} % of the samples clip"
    if clips and found.dc_share > _LARGE_DC_SHARE:
        yield Cause(
            "DC", f"The cause is DC: at {100 * found.dc_share:.0f} % of the signal's RMS, {clipping}."
        )
    elif clips or abs(found.level_db) > AGC_RANGE_DB:
        effect = clipping if clips else f"the AGC covers ±{AGC_RANGE_DB:.0f} dB"
        yield Cause("level", f"The cause is the level: it is {found.level_db:+.1f} dB off, and {effect}.")
    if found.clock_ppm is None:  # without symbols, the spectrum's centre means nothing
        return
    if abs(found.offset_ghz) > limits.offset_ghz:
        yield Cause(
            "offset",
            f"The cause is the carrier frequency offset: it is {found.offset_ghz:+.2f} GHz, and this "
            f"receiver searches ±{limits.offset_ghz:.2f} GHz.",
        )
    if abs(found.clock_ppm) > max(design.clock_limit_ppm, _LOCKED_CLOCK_PPM):
        reach = f"follows ±{design.clock_limit_ppm:.0f} ppm" if design.timing else "has no timing recovery"
        yield Cause(
            "clock",
            f"The cause is the sampling clock: it is {found.clock_ppm:+.0f} ppm off, "
            f"and this receiver {reach}.",
        )


def _noises(
    design: LiveDesign, found: Examination, measured: Demodulated, reached_db: float | None
) -> list[Cause]:
    """Name each source of noise that has a large share in what the model did not have."""
    limits = Limits(design)
    trained_noise = noise_over_signal(design.trained_esnr_db)
    dc_noise = 0.0 if design.corrections else found.dc_share**2
    input_excess = max(measured.other_noise - trained_noise, 0)
    rounding_noise = 2 * found.rounding_noise  # the coefficients' rounding costs about as much again
    known_excess = input_excess + dc_noise + measured.laser_noise + measured.image_noise + rounding_noise
    excess = max(known_excess, noise_over_signal(reached_db) - trained_noise if reached_db is not None else 0)
    least = _NAMED_SHARE * max(excess, trained_noise * (10 ** (TOLERATED_SHORTFALL_DB / 10) - 1))

    def cost(noise: float) -> str:
        return f"{10 * math.log10(1 + noise / trained_noise):.1f} dB"

    causes = []
    breaks_pll = not design.pilots and measured.linewidth_khz > limits.linewidth_khz / 2
    if measured.laser_noise > least or breaks_pll:
        text = (
            f"The cause is the lasers' phase noise: about {measured.linewidth_khz:,.0f} kHz of linewidth each"
        )
        if breaks_pll:
            text += (
                f". At {design.lanes} lane(s) the PLL holds up to about {limits.linewidth_khz:,.0f} kHz. A "
                "receiver with pilots has no such loop; see [frame]."
            )
        else:
            text += f", which costs about {cost(measured.laser_noise)}."
        causes.append(Cause("lasers", text))
    if dc_noise > least:
        text = (
            f"The cause is DC: {100 * found.dc_share:.0f} % of the signal's RMS costs about "
            f"{cost(dc_noise)}. This stored receiver does not remove it; export it again for one that does."
        )
        causes.append(Cause("DC", text))
    if measured.image_noise > least:
        text = (
            "The cause is the converters' skew, gain or quadrature error: its mirror image costs about "
            f"{cost(measured.image_noise)}. Import a recording from these converters, and export its model."
        )
        causes.append(Cause("converters", text))
    if rounding_noise > least:
        causes.append(
            Cause("word lengths", "The cause is the chain's word lengths. Export with more --bits.")
        )
    snr_db = 10 * math.log10(1 + 1 / measured.other_noise)
    is_too_low = reached_db is None and snr_db < limits.least_snr_db + _LOCK_MARGIN_DB
    if (input_excess > least and not breaks_pll) or (is_too_low and not causes):
        causes.append(Cause("SNR", _low_snr(design, found, snr_db, is_too_low)))
    # Rotation costs the equalizer far more than it costs the examination, and mimics the other noises.
    is_unexplained = reached_db is None or excess - known_excess > least
    rotates = measured.rotation_noise > max(known_excess, _NOTABLE_ROTATION_SHARE * trained_noise)
    if is_unexplained and rotates and not breaks_pll:
        text = (
            f"The cause is the polarization: it rotates at {measured.rotation_krad_s:,.0f} krad/s or more, "
            "which the equalizer cannot follow."
        )
        return [Cause("polarization", text)]
    return causes


def _low_snr(design: LiveDesign, found: Examination, snr_db: float, is_too_low: bool) -> str:
    text = f"The cause is the input's SNR: even a receiver without loops gets only {snr_db:.1f} dB from it"
    text += f", and a lock needs about {Limits(design).least_snr_db:.1f} dB." if is_too_low else "."
    has_sections = any(block.is_rewritable for block in design.chain.blocks[:-1])
    if has_sections and found.kerr_share > noise_over_signal(snr_db):
        text += (
            " That is noise, or Kerr distortion that is left because the fibre's PMD has moved. The slow "
            "loop removes the latter."
        )
    return text
