"""Reading the filters that Häger's LDBP code (github.com/chaeger/LDBP) stores in parameters.csv.

For each step that file has a line of real taps, a line of imaginary taps, and a line for each tap of the Kerr
filter, in rad/W for one polarization. The Manakov equation has 8/9 of that on the power of both.
"""

import configparser
import math
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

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


class Setup(NamedTuple):
    """What an INI file says. `filter_counts` has the numbers of filters that fit it, the usual one first.

    `low_pass_edge` is that of the ideal filter in front of the receiver, in cycles a sample.
    """

    config: Config
    filter_counts: tuple[int, ...]
    low_pass_edge: float


def read_ini(path: Path, base: Config) -> Setup:
    """Read the INI file. Its link, which has no PMD, replaces that of `base`."""
    ini = configparser.ConfigParser(interpolation=None, inline_comment_prefixes=("#",))
    try:
        ini.read_string(decode_text(path.read_bytes()))
        sections = {name.lower(): ini[name] for name in ini}
        system = sections["system parameters"]
        ldbp = sections["ldbp parameters"]
        keys = _config_keys(system, ldbp)
        filter_counts = _filter_counts(ldbp, keys["link.spans"])
        bandwidth_ghz = float(system.get("low-pass filter bandwidth [ghz]", "inf"))
    except KeyError as error:
        raise FxdspError(
            f"{path} lacks {error}. Give the INI file that the filters were trained with."
        ) from None
    except (configparser.Error, ValueError, ZeroDivisionError, OverflowError) as error:
        raise FxdspError(f"Cannot read {path}: {error}") from None
    config = with_keys(base, keys)
    if not bandwidth_ghz > 0:
        raise FxdspError(
            f"The low-pass in {path} has a bandwidth of {bandwidth_ghz} GHz. It must be positive."
        )
    # The bandwidth is two-sided.
    return Setup(config, filter_counts, bandwidth_ghz / (2000 * config.sample_rate_thz))


def _config_keys(system: configparser.SectionProxy, ldbp: configparser.SectionProxy) -> dict[str, Any]:
    keys: dict[str, Any] = {ours: float(system[theirs]) for theirs, ours in _NUMBERS.items()}
    if "d [ps/nm/km]" in system:
        keys["link.dispersion_ps_per_nm_km"] = float(system["d [ps/nm/km]"])
    else:
        keys["link.beta2_ps2_per_km"] = float(system["beta2 [ps^2/km]"])
    more_noise_db = 10 * math.log10(max(float(system.get("sigma scaling", "1")), 1e-20))
    return keys | {
        "link.noise_figure_db": float(system["amplifier noise figure [db]"]) + more_noise_db,
        "link.spans": int(system["number of spans"]),
        "link.pmd_ps_per_sqrt_km": 0,
        "signal.modulation": system.get("modulation", "16-QAM"),
        "model.samples_per_symbol": float(Fraction(system["digital oversampling"])),
        "model.steps_per_span": 1 if _steps_cross_spans(ldbp) else int(ldbp["steps per span"]),
        "model.power_taps": int(ldbp.get("nl filter length", "1")),
        "model.pmd": "none",
        "model.lumped_taps": 0,
    }


def _steps_cross_spans(ldbp: configparser.SectionProxy) -> bool:
    return ldbp.getboolean("less steps than spans", False)


def _filter_counts(ldbp: configparser.SectionProxy, spans: int) -> tuple[int, ...]:
    """Return how many filters the file may have. Symmetric steps end with a half-step, which is one more."""
    if _steps_cross_spans(ldbp):
        steps = int(ldbp["total steps"])
        half_steps = 1
    else:
        steps = spans * int(ldbp["steps per span"])
        half_steps = spans
    if ldbp["split step method"].lower() != "symmetric":
        return (steps,)
    # That code compares the text of "combine half-steps" with True, so as published it never joins them.
    return steps + half_steps, steps + 1


def read_parameters(path: Path, config: Config, filter_counts: tuple[int, ...]) -> Chain:
    """Return the chain, for unit power in each polarization at the configured launch power."""
    rows = read_rows(path)
    lines_per_step = 2 + config.model.power_taps
    if len(rows) not in [count * lines_per_step for count in filter_counts]:
        usual = filter_counts[0]
        raise FxdspError(
            f"{path} has {len(rows)} lines, but the INI file's {usual} steps need {usual * lines_per_step}."
        )

    def numbers(index: int) -> np.ndarray:
        number, cells = rows[index]
        values = np.array([parse(cell) for cell in cells if cell], complex)
        if not np.isfinite(values).all() or values.imag.any():
            raise FxdspError(f"Line {number} of {path} holds something that is no real number.")
        return values.real

    def half(taps: np.ndarray, index: int) -> np.ndarray:
        """Return a symmetric filter's taps from the centre outwards."""
        if len(taps) % 2 == 0 or not np.allclose(taps, taps[::-1], rtol=0, atol=1e-4 * abs(taps).max()):
            raise FxdspError(
                f"The filter from line {rows[index].number} of {path} is not symmetric about a centre tap."
            )
        return taps[len(taps) // 2 :]

    blocks = []
    for step, index in enumerate(range(0, len(rows), lines_per_step)):
        real, imaginary, *kerr = (numbers(index + k) for k in range(lines_per_step))
        if len(real) != len(imaginary) or any(len(line) != 1 for line in kerr):
            raise FxdspError(
                f"From line {rows[index].number}, {path} needs as many imaginary taps as real ones, "
                "then one Kerr value a line."
            )
        blocks.append(Block(step, Kind.CD_FILTER, interleaved(half(real + 1j * imaginary, index))))
        if np.any(kerr):
            rad_per_w = half(np.concatenate(kerr), index + 2)
            blocks.append(Block(step, Kind.KERR, rad_per_w * MANAKOV_FACTOR * config.signal.power_w / 2))
    return Chain(tuple(blocks))
