"""Reading the filters that Häger's LDBP code (github.com/chaeger/LDBP) stores in parameters.csv.

For each step that file has a line of real taps, a line of imaginary taps, and a line for each tap of the Kerr
filter, in rad/W for one polarization. The Manakov equation has 8/9 of that on the power of both.
"""

import configparser
import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.signal

from fxdsp.chain.chain import Block, Chain, interleaved
from fxdsp.chain.kinds import Kind
from fxdsp.config.file import decode_text, with_keys
from fxdsp.config.schema import Config
from fxdsp.importer.formats.dialect import parse, read_rows
from fxdsp.link.fibre import MANAKOV_FACTOR
from fxdsp.support.errors import FxdspError

_NUMBERS = {
    "span length [km]": "link.span_length_km",
    "alpha [db/km]": "link.attenuation_db_per_km",
    "gamma [1/w/km]": "link.gamma_per_w_km",
    "symbol rate [gbaud]": "signal.symbol_rate_gbaud",
    "rrc roll-off": "signal.rolloff",
}
_FREQUENCIES = np.linspace(0, 0.5, 501)
_HARMLESS_DB, _SPARE_DB, _LEAST_STOP_DB, _LEAST_TRANSITION = 3.0, 15.0, 55.0, 0.03

log = logging.getLogger(__name__)


class Setup(NamedTuple):
    """What an INI file says. `steps` has the numbers of filters that fit it, the usual one first.

    `low_pass` is the edge of the ideal filter in front of the receiver, in cycles a sample.
    """

    config: Config
    steps: tuple[int, ...]
    low_pass: float


def read_ini(path: Path, base: Config) -> Setup:
    """Read the INI file. Its link, which has no PMD, replaces that of `base`."""
    ini = configparser.ConfigParser(interpolation=None, inline_comment_prefixes=("#",))
    try:
        ini.read_string(decode_text(path.read_bytes()))
        sections = {name.lower(): ini[name] for name in ini}
        system, ldbp = sections["system parameters"], sections["ldbp parameters"]
        keys: dict[str, Any] = {ours: float(system[theirs]) for theirs, ours in _NUMBERS.items()}
        if "d [ps/nm/km]" in system:
            keys["link.dispersion_ps_per_nm_km"] = float(system["d [ps/nm/km]"])
        else:
            keys["link.beta2_ps2_per_km"] = float(system["beta2 [ps^2/km]"])
        more_noise_db = 10 * math.log10(max(float(system.get("sigma scaling", "1")), 1e-20))
        spans, fewer = int(system["number of spans"]), ldbp.getboolean("less steps than spans", False)
        per_span = 1 if fewer else int(ldbp["steps per span"])
        pieces, each = (1, int(ldbp["total steps"])) if fewer else (spans, per_span)
        # That code compares the text of "combine half-steps" with True, so as published it never joins them.
        symmetric = ldbp["split step method"].lower() == "symmetric"
        steps = (pieces * (each + 1), pieces * each + 1) if symmetric else (pieces * each,)
        bandwidth_ghz = float(system.get("low-pass filter bandwidth [ghz]", "inf"))
        keys |= {
            "link.noise_figure_db": float(system["amplifier noise figure [db]"]) + more_noise_db,
            "link.spans": spans,
            "link.pmd_ps_per_sqrt_km": 0,
            "signal.modulation": system.get("modulation", "16-QAM"),
            "model.steps_per_span": per_span,
            "model.power_taps": int(ldbp.get("nl filter length", "1")),
            "model.pmd": "none",
            "model.lumped_taps": 0,
        }
        if int(system["digital oversampling"]) != 2:
            raise FxdspError(f"{path} is not for two samples a symbol, which is all that fxdsp builds.")
    except KeyError as error:
        raise FxdspError(
            f"{path} lacks {error}. Give the INI file that the filters were trained with."
        ) from None
    except (configparser.Error, ValueError) as error:
        raise FxdspError(f"Cannot read {path}: {error}") from None
    config = with_keys(base, keys)
    return Setup(config, steps, bandwidth_ghz / (4 * config.signal.symbol_rate_gbaud))


def read_parameters(path: Path, config: Config, steps: tuple[int, ...]) -> Chain:
    """Return the chain, for unit power in each polarization at the configured launch power."""
    rows, each = read_rows(path), 2 + config.model.power_taps
    if len(rows) not in [count * each for count in steps]:
        raise FxdspError(
            f"{path} has {len(rows)} lines, but the INI file's {steps[0]} steps need {steps[0] * each}."
        )

    def numbers(index: int) -> np.ndarray:
        number, cells = rows[index]
        values = np.array([parse(cell) for cell in cells if cell], complex)
        if not np.isfinite(values).all() or values.imag.any():
            raise FxdspError(f"Line {number} of {path} holds something that is no real number.")
        return values.real

    def half(taps: np.ndarray, index: int) -> np.ndarray:
        if len(taps) % 2 == 0 or not np.allclose(taps, taps[::-1], rtol=0, atol=1e-4 * abs(taps).max()):
            raise FxdspError(
                f"The filter from line {rows[index][0]} of {path} is not symmetric about a centre tap."
            )
        return taps[len(taps) // 2 :]

    blocks = []
    for step, index in enumerate(range(0, len(rows), each)):
        real, imaginary, *kerr = (numbers(index + k) for k in range(each))
        if len(real) != len(imaginary) or any(len(line) != 1 for line in kerr):
            raise FxdspError(
                f"From line {rows[index][0]}, {path} needs as many imaginary taps as real ones, "
                "then one Kerr value a line."
            )
        blocks.append(Block(step, Kind.CD_FILTER, interleaved(half(real + 1j * imaginary, index))))
        if np.any(kerr):
            rad_per_w = half(np.concatenate(kerr), index + 2)
            blocks.append(Block(step, Kind.KERR, rad_per_w * MANAKOV_FACTOR * config.signal.power_w / 2))
    return Chain(tuple(blocks))


def with_low_pass(chain: Chain, edge: float) -> Chain:
    """Build the receiver's low-pass into the first filter, if the filters amplify what it would have removed.

    They were trained with nothing beyond `edge`, so their gain there is arbitrary. The low-pass is flat up to
    that edge, and stops from where their gain becomes harmful.
    """
    filters = [block.taps[0, 0] for block in chain.blocks if not block.traits.nonlinear]
    responses = [scipy.signal.freqz(taps, worN=_FREQUENCIES, fs=1)[1] for taps in filters]
    gain_db = np.cumsum(20 * np.log10(np.maximum(np.abs(responses), 1e-9)), axis=0).max(0)
    gain_db = np.where(edge < _FREQUENCIES, gain_db - gain_db[0], 0)
    if gain_db.max() <= _HARMLESS_DB or edge > 0.5 - _LEAST_TRANSITION:
        return chain
    width = max(_FREQUENCIES[np.argmax(gain_db > _HARMLESS_DB)] - edge, _LEAST_TRANSITION)
    length, beta = scipy.signal.kaiserord(max(gain_db.max() + _SPARE_DB, _LEAST_STOP_DB), 2 * width)
    taps = np.convolve(
        filters[0], scipy.signal.firwin(length | 1, edge + width / 2, window=("kaiser", beta), fs=1)
    )
    log.info("The filters rely on the INI file's low-pass. With it, the first has %d taps.", len(taps))
    first = replace(chain.blocks[0], values=interleaved(taps[len(taps) // 2 :]))
    return replace(chain, blocks=(first, *chain.blocks[1:]))
