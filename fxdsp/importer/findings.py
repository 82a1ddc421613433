"""What an import found."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Findings:
    """`first_sample` is where the capture's first symbol lies in the recording.

    `channel_order` names the recorded channels that are XI, XQ, YI and YQ, with a minus sign if one was
    inverted. `levels_db` and `skews_ps` are for those four, about their mean, and `quadrature_deg` and
    `linear_esnr_db` for x and y. `xy_delay_ps` is how much later y is than x in the capture: a delay that the
    link's PMD could explain stays. `labelling` says how the stored symbols were read, if not as they are.
    """

    sample_rate_gsps: float
    frequency_offset_mhz: float
    first_sample: float
    clock_offset_ppm: float
    conjugated: tuple[bool, ...]
    swapped: bool
    looped: bool
    pattern_delay_symbols: int
    symbols: int
    channels: tuple[str, ...] = ()
    symbol_variables: tuple[str, ...] = ()
    channel_order: tuple[str, ...] = ()
    symbols_conjugated: bool = False
    y_is_a_copy: bool = False
    labelling: str = ""
    dispersion_ps_per_nm: float = 0.0
    levels_db: tuple[float, ...] = ()
    skews_ps: tuple[float, ...] = ()
    quadrature_deg: tuple[float, ...] = ()
    xy_delay_ps: float = 0.0
    linear_esnr_db: tuple[float, ...] = ()
