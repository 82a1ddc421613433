"""What an import found."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Removed:
    """Interference that an import has taken out of the capture.

    Attributes:
        cause: "carrier_leak", "tones", "interleaving" or "echo".
        power_db: Its power over the signal's.
        detail: What was measured of it, in words.
    """

    cause: str
    power_db: float
    detail: str


@dataclass(frozen=True)
class Findings:
    """The estimates that `import_recording` made of a recording.

    Attributes:
        sample_rate_gsps: The recording's nominal sample rate.
        frequency_offset_mhz: The carrier frequency offset (CFO), which was removed. For one channel of a
            wider recording, it includes that channel's centre.
        first_sample: Where the capture's first symbol lies in the recording, in samples with a fraction.
        clock_offset_ppm: The sampling clock offset, which was removed: how many more samples a symbol has
            than the nominal rates give.
        conjugated: For each of the two recorded I/Q pairs, whether its spectrum was inverted.
        swapped: Whether the polarizations were exchanged, to bring each nearer to the sent one.
        looped: Whether the capture runs over the pattern's end into a repeat.
        pattern_delay_symbols: How much later y's pattern starts than x's.
        symbols: The capture's length, in symbols of one polarization.
        channels: The variables that were taken as the received samples.
        symbol_variables: The variables that were taken as the sent symbols.
        channel_order: The recorded channels that are XI, XQ, YI and YQ, with a minus sign if one was
            inverted.
        symbols_conjugated: Whether the capture holds the conjugates of the stored symbols.
        y_is_a_copy: Whether both polarizations carry one pattern, as behind a polarization emulator.
        labelling: How the stored symbols, bits or indices were read. It is empty if they were taken as they
            are.
        dispersion_ps_per_nm: The accumulated chromatic dispersion (CD), which stays in the capture.
        levels_db: The levels of XI, XQ, YI and YQ about their mean, which were made equal.
        skews_ps: The delays of XI, XQ, YI and YQ about their mean, which were removed.
        quadrature_deg: The quadrature errors of x and y, which were removed.
        xy_delay_ps: How much later y is than x in the capture. A delay that the link's PMD could explain
            stays.
        linear_esnr_db: The eSNR of x and y behind CD compensation and a linear 2×2 equalizer.
        transmitter_skew_ps: How much later y was sent than x, which stays. It is 0 unless it stands out from
            the PMD.
        clipped_shares: The share of each recorded channel's samples that are at the converter's rails.
        removed: The tones, offsets and echoes that were removed.
        restored_ps_per_nm: The dispersion that had been removed from the recording, and was put back.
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
    transmitter_skew_ps: float = 0.0
    clipped_shares: tuple[float, ...] = ()
    removed: tuple[Removed, ...] = ()
    restored_ps_per_nm: float = 0.0
