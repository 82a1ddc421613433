"""From a recording's files to a capture."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fxdsp.capture.capture import Capture
from fxdsp.config.schema import Config
from fxdsp.importer.acquire import NoAlignment
from fxdsp.importer.align import align, supports_rate
from fxdsp.importer.findings import Findings
from fxdsp.importer.received import find_received
from fxdsp.importer.sent import find_points, has_no_sent, pick_sent, readings
from fxdsp.importer.variables import Variables, read_files, read_variables
from fxdsp.support import progress
from fxdsp.support.errors import FxdspError

__all__ = ["Findings", "contents", "import_recording"]

log = logging.getLogger(__name__)


def import_recording(
    path: str | Path | Sequence[str | Path],
    config: Config,
    *,
    symbols: str | Path | None = None,
    sample_rate_gsps: float | None = None,
    channels: Sequence[str] = (),
    symbol_variables: Sequence[str] = (),
    constellation: str | Path | None = None,
    raw_type: str | None = None,
) -> tuple[Capture, Findings]:
    """Read a recording and the sent symbols, from the same file or from `symbols`, and align them.

    `path` is one file, or one for each channel. `channels` and `symbol_variables` name the arrays where that
    is not plain. `sample_rate_gsps` overrides the file's own. `constellation` is a file with the points that
    stored bits or indices stand for, and `raw_type` the type of the samples in a file with no header.
    If there are no sent symbols and `config` names a QAM, decisions take their place.
    """
    with progress.task("Reading"):
        file, sent = _read(path, symbols, raw_type)
        received = find_received(file, channels)
        named = symbols or symbol_variables or constellation
        blind = not named and config.signal.modulation != "gaussian" and has_no_sent(sent)
        picked = {} if blind else pick_sent(sent, symbol_variables, bool(symbols))
        points = find_points(
            read_variables(Path(constellation)) if constellation else sent, bool(constellation)
        )
        patterns = [] if blind else readings(sent, picked, config.signal.modulation, points)
    rates = [rate / 1e9 for rate in received.rates_hz] if sample_rate_gsps is None else [sample_rate_gsps]
    if not rates:
        raise FxdspError(f"{file.source} does not state its sample rate. Give it with --sample-rate-gsps.")
    names, rows = list(received.channels), list(received.channels.values())
    rates = [rate for rate in rates if supports_rate(rate, config)] or rates
    with progress.task("Aligning"):
        for rate in rates:
            try:
                capture, findings = align(rows, rate, patterns, config, names)
                break
            except NoAlignment:
                if rate == rates[-1]:
                    raise
    if len(rates) > 1:
        log.info("Of the sample rates in %s, %g GS/s fits the symbols.", file.source, rate)
    if blind:
        log.warning(
            "No sent symbols were found, so the capture holds decisions on %s instead, and every eSNR from "
            "it rests on them. If the symbols are known, name them with --symbols or --symbol-variables.",
            config.signal.modulation,
        )
    return replace(capture, decided=blind), replace(
        findings, channels=received.variables, symbol_variables=tuple(picked)
    )


def _read(
    path: str | Path | Sequence[str | Path], symbols: str | Path | None, raw_type: str | None
) -> tuple[Variables, Variables]:
    file = read_files([Path(path)] if isinstance(path, str | Path) else [Path(one) for one in path], raw_type)
    return file, read_variables(Path(symbols), raw_type) if symbols else file


def contents(
    paths: Sequence[Path],
    symbols: Path | None = None,
    channels: Sequence[str] = (),
    symbol_variables: Sequence[str] = (),
    raw_type: str | None = None,
) -> tuple[str, dict[str, Any]]:
    """Return a listing of what the files hold, and what an import would take, or why it could not."""
    file, sent = _read(paths, symbols, raw_type)
    files = [file, sent] if symbols else [file]
    taken: dict[str, Any] = {"channels": [], "sample_rates_gsps": [], "symbol_variables": [], "problems": []}
    try:
        received = find_received(file, channels)
        taken |= {"channels": received.variables, "sample_rates_gsps": [hz / 1e9 for hz in received.rates_hz]}
    except FxdspError as error:
        taken["problems"].append(str(error).splitlines()[0])
    try:
        taken["symbol_variables"] = list(pick_sent(sent, symbol_variables, bool(symbols)))
    except FxdspError as error:
        taken["problems"].append(str(error).splitlines()[0])
    taken["variables"] = [
        {"file": one.source, "name": name, "shape": array.shape, "type": str(array.dtype)}
        for one in files
        for name, array in one.arrays.items()
    ]
    return "\n".join(one.listing() for one in files), taken
