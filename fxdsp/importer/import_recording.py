"""From a recording's files to a capture."""

import contextlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from fxdsp.capture.capture import Capture
from fxdsp.capture.frame import Frame
from fxdsp.chain.decide import unknown_share, warn_of_zeros
from fxdsp.config.schema import Config
from fxdsp.importer.dsp.align import align, supports_rate
from fxdsp.importer.dsp.frame_sync import NoAlignment
from fxdsp.importer.findings import Findings
from fxdsp.importer.patterns import Pattern
from fxdsp.importer.readings import readings
from fxdsp.importer.received import find_received, stated_rates_gsps
from fxdsp.importer.sent import find_points, has_no_sent, pick_sent
from fxdsp.importer.variables import Variables, read_files, read_variables
from fxdsp.support import progress
from fxdsp.support.arrays import rms
from fxdsp.support.errors import FxdspError

Paths = str | Path | Sequence[str | Path]

log = logging.getLogger(__name__)


class _Files(NamedTuple):
    """The arrays of the recording, and those to look for the sent symbols in, which may be the same."""

    recording: Variables
    sent: Variables


def import_recording(  # noqa: PLR0913
    path: Paths,
    config: Config,
    *,
    symbols: Paths | None = None,
    sample_rate_gsps: float | None = None,
    channels: Sequence[str] = (),
    symbol_variables: Sequence[str] = (),
    constellation: str | Path | None = None,
    raw_type: str | None = None,
    centre_ghz: float = 0.0,
    keep_interference: bool = False,
) -> tuple[Capture, Findings]:
    """Read an oscilloscope's recording of a coherent receiver, and align it with the sent symbols.

    It resamples to two samples a symbol, synchronizes the frame, recovers the timing, and removes the skews,
    the I/Q imbalance, the carrier frequency offset (CFO), tones and echoes. The dispersion and the PMD stay.
    If there are no sent symbols and `config` names a QAM, decisions take their place. So they do for the
    payload, if only pilots are known: those of `config.frame`, or sent symbols with zeros between them.

    Args:
        path: One file, or one for each channel: MATLAB, NumPy, HDF5, SigMF, text, an oscilloscope's .trc,
            .bin or .wfm, or raw samples.
        config: Gives the symbol rate, the roll-off, the modulation and the link's nominal dispersion.
        symbols: The sent symbols, bits or indices, if they are not in `path`: one file, or one for each
            channel or polarization.
        sample_rate_gsps: The sample rate in GS/s. It overrides what the file states.
        channels: The variables or columns of the received samples, such as "rx.x", "data[2]" or "3", where
            their names do not make that plain.
        symbol_variables: The same for the sent symbols.
        constellation: A file with the points that bits or indices stand for, point k for label k. By default
            they are those of `signal.modulation`.
        raw_type: The type of the samples in a file with no header, such as "complex64" or "sc16".
        centre_ghz: Where the wanted subcarrier or WDM channel lies in a wider recording, from the local
            oscillator. With sent symbols it is found without this.
        keep_interference: Whether tones and echoes stay, so that the eSNR is what hardware would reach.

    Returns:
        A capture of one block that does not wrap round, and the estimates that were made.

    Raises:
        FxdspError: If a file cannot be read or its variables are ambiguous, if the sent symbols are not in
            the recording, if a linear equalizer cannot recover both polarizations, or if the dispersion is
            far from the configuration's.
    """
    modulation = config.signal.modulation
    with progress.task("Reading"):
        files = _read(path, symbols, raw_type)
        received = find_received(files.recording, channels)
        named = symbols or symbol_variables or constellation
        blind = not named and modulation != "gaussian" and has_no_sent(files.sent)
        picked = {} if blind else pick_sent(files.sent, symbol_variables, separate_file=bool(symbols))
        if constellation:
            points = find_points(read_variables(Path(constellation)), separate_file=True)
        else:
            points = find_points(files.sent, separate_file=False)
        patterns = [] if blind else readings(files.sent, picked, modulation, points)
    frame = Frame.of(config) if blind else _frame_among(patterns, config)
    if frame:
        patterns = []

    source = files.recording.source
    rates_gsps = received.rates_gsps if sample_rate_gsps is None else [sample_rate_gsps]
    if not rates_gsps:
        raise FxdspError(f"{source} does not state its sample rate. Give it with --sample-rate-gsps.")
    rates_gsps = [rate for rate in rates_gsps if supports_rate(rate, config)] or rates_gsps
    with progress.task("Aligning"):
        align_at = partial(
            align,
            list(received.channels.values()),
            patterns=patterns,
            config=config,
            names=list(received.channels),
            frame=frame,
            centre_ghz=centre_ghz,
            keep_interference=keep_interference,
        )
        capture, findings = _at_any_rate(align_at, rates_gsps)
    if len(rates_gsps) > 1:
        log.info("Of the sample rates in %s, %g GS/s fits the symbols.", source, findings.sample_rate_gsps)
    if frame:
        log.warning(
            "Only the pilots are known, so the capture holds decisions on %s for the payload, and every eSNR "
            "from it rests on them.",
            modulation,
        )
    elif blind:
        log.warning(
            "No sent symbols were found, so the capture holds decisions on %s instead, and every eSNR from "
            "it rests on them. If the symbols are known, name them with --symbols or --symbol-variables.",
            modulation,
        )
    findings = replace(findings, channels=received.variables, symbol_variables=tuple(picked))
    return replace(capture, decided=not patterns), findings


def _frame_among(patterns: list[Pattern], config: Config) -> Frame | None:
    """Return the sent symbols as a frame, if they are mostly zeros."""
    symbols = patterns[0].one_period().symbols
    share = unknown_share(symbols)
    if not share:
        return None
    if len(symbols) == 1 or config.signal.modulation == "gaussian":
        raise FxdspError(
            f"{100 * share:.0f} % of the sent symbols are zero. To decide on a payload between pilots, fxdsp "
            "needs those of both polarizations, and the payload's QAM in signal.modulation."
        )
    warn_of_zeros(share)
    return Frame(symbols / rms(symbols[symbols != 0]))


def _read(path: Paths, symbols: Paths | None, raw_type: str | None) -> _Files:
    recording = read_files(_listed(path), raw_type)
    if not symbols:
        return _Files(recording, recording)
    sent_paths = _listed(symbols)
    if len(sent_paths) == 1:
        return _Files(recording, read_variables(sent_paths[0], raw_type))
    return _Files(recording, read_files(sent_paths, raw_type))


def _listed(paths: Paths) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | Path) else [Path(one) for one in paths]


def _at_any_rate(
    align_at: Callable[[float], tuple[Capture, Findings]], rates_gsps: list[float]
) -> tuple[Capture, Findings]:
    """Align at the first rate that fits: a file may state the transmitter's as well as the oscilloscope's."""
    for rate in rates_gsps[:-1]:
        with contextlib.suppress(NoAlignment):
            return align_at(rate)
    return align_at(rates_gsps[-1])


@dataclass
class Choice:
    """What an import would take from its files, or the `problems` that stop it, and all their `variables`."""

    channels: tuple[str, ...] = ()
    sample_rates_gsps: list[float] = field(default_factory=list)
    symbol_variables: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    variables: list[dict[str, Any]] = field(default_factory=list)


def contents(
    paths: Sequence[Path],
    symbols: Paths | None = None,
    channels: Sequence[str] = (),
    symbol_variables: Sequence[str] = (),
    raw_type: str | None = None,
) -> tuple[str, Choice]:
    """Return a listing of what the files hold, and what an import would take."""
    files = _read(paths, symbols, raw_type)
    choice = Choice()
    try:
        received = find_received(files.recording, channels)
        choice.channels = received.variables
        choice.sample_rates_gsps = received.rates_gsps
    except FxdspError as error:
        choice.problems.append(str(error).splitlines()[0])
        choice.sample_rates_gsps = stated_rates_gsps(files.recording)
    try:
        choice.symbol_variables = list(pick_sent(files.sent, symbol_variables, separate_file=bool(symbols)))
    except FxdspError as error:
        choice.problems.append(str(error).splitlines()[0])
    listed = [files.recording, files.sent] if symbols else [files.recording]
    choice.variables = [
        {"file": file.source, "name": name, "shape": array.shape, "type": str(array.dtype)}
        for file in listed
        for name, array in file.arrays.items()
    ]
    return "\n".join(file.listing() for file in listed), choice
