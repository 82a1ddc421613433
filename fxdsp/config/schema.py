"""The configuration: its keys, defaults and limits. Link and signal default to the paper's."""

import math
from fractions import Fraction
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_serializer,
    field_validator,
    model_validator,
)

from fxdsp.config.frame import Framing
from fxdsp.config.link import Link, OneOrEach, each_checked, spread_over
from fxdsp.config.oversampling import as_fraction, checked_oversampling, describe, lowest_oversampling
from fxdsp.config.section import Name, Section
from fxdsp.config.signal import Signal


def _odd(value: int) -> int:
    if value and value % 2 == 0:
        raise ValueError("it must be odd, so that there is a centre")
    return value


def _even(value: int) -> int:
    if value % 2:
        raise ValueError("it must be even: as many neighbours on each side")
    return value


MAX_FFT_SIZE = 2**15
MAX_CD_TAPS = MAX_FFT_SIZE // 2 - 1

Decimation = Literal[1, 2, 4, 8, 16]
DECIMATIONS: tuple[int, ...] = get_args(Decimation)

Taps = Annotated[int, AfterValidator(_odd)]
_CHANNELS = ("XI", "XQ", "YI", "YQ")
_CHANNEL_KEYS = {"rx_skew_ps": _CHANNELS, "rx_gain_db": _CHANNELS, "rx_quadrature_deg": ("X", "Y")}
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Parameterization = Literal[
    "free-su2", "free-free", "free-angles", "lagrange-su2", "lagrange-free", "lagrange-angles", "mimo", "none"
]


class Simulation(Section):
    """The [simulation] table: how the split-step Fourier method (SSFM) simulates the link.

    Attributes:
        method: "fast", with modified-logarithmic steps, or "paper", with 1000 uniform steps a span at 6
            samples a symbol.
        steps_per_span: The SSFM's steps in a span, or None to choose them from the link and the power.
        samples_per_symbol: The SSFM's oversampling, or None to choose it likewise.
        blocks: The number of periodic blocks, or None for 131,072 symbols in all.
        symbols: The symbols of one block, or None for 512, or more on a link with a longer memory.
        seed: Picks the symbols and the noise.
        pmd_seed: Picks the fibre: its PMD, and the axes of its polarization-dependent loss (PDL).
        pmd_redrawn_span: A span, counted from 1, that gets other PMD, or None.
        pmd_drift_rad: Rotates every PMD section a little: the RMS angle in Stokes space over the link, in
            rad.
    """

    method: Annotated[Literal["fast", "paper"], Name] = "fast"
    steps_per_span: int | None = Field(default=None, ge=1, le=100_000)
    samples_per_symbol: int | None = Field(default=None, ge=2, le=64)
    blocks: int | None = Field(default=None, ge=1, le=1_000_000)
    symbols: int | None = Field(default=None, ge=16, le=2**24)
    seed: Seed = 0
    pmd_seed: Seed = 0
    pmd_redrawn_span: int | None = Field(default=None, ge=1)
    pmd_drift_rad: float = Field(default=0.0, ge=0, le=1000)


class Transceiver(Section):
    """The [transceiver] table: a simulated link's equipment. By default it is ideal, with one channel.

    Attributes:
        linewidth_khz: The linewidth of each of the two lasers, in kHz.
        wdm_channels: The odd number of WDM channels. The receiver takes the middle one.
        wdm_spacing_ghz: The distance between WDM carriers, in GHz.
        adc_bits: The ADC's resolution, or None for no quantization. Full scale is 4.5 times a component's
            RMS.
        frequency_offset_mhz: The carrier frequency offset (CFO), in MHz. With one, `fxdsp simulate` writes a
            recording for `fxdsp import`.
        sample_rate_gsps: The sample rate of such a recording, in GS/s, or None for twice the symbol rate.
            Setting it also makes a recording.
        tx_lowpass_ghz: Where the transmitter's fourth-order Bessel low-pass loses 3 dB, in GHz, or None for
            no filter. The launch power is taken behind it.
        rx_lowpass_ghz: The same for the receiver.
        rx_skew_ps: The delay of the receiver's channels, in ps: one number, or a list for XI, XQ, YI and YQ.
        rx_gain_db: The gain of those channels, in dB, likewise.
        rx_quadrature_deg: The quadrature error φ, in degrees: one number, or a list for X and Y. The Q
            channel gives Q·cos φ + I·sin φ.
    """

    linewidth_khz: float = Field(default=0.0, ge=0, le=10_000)
    wdm_channels: Taps = Field(default=1, ge=1, le=9)
    wdm_spacing_ghz: float = Field(default=50.0, ge=0.1, le=1000)
    adc_bits: int | None = Field(default=None, ge=2, le=16)
    frequency_offset_mhz: float = Field(default=0.0, ge=-20_000, le=20_000)
    sample_rate_gsps: float | None = Field(default=None, ge=0.1, le=2000)
    tx_lowpass_ghz: float | None = Field(default=None, ge=0.01, le=2000)
    rx_lowpass_ghz: float | None = Field(default=None, ge=0.01, le=2000)
    rx_skew_ps: OneOrEach = Field(default=0.0, ge=-1000, le=1000)
    rx_gain_db: OneOrEach = Field(default=0.0, ge=-20, le=20)
    rx_quadrature_deg: OneOrEach = Field(default=0.0, ge=-45, le=45)

    @field_validator(*_CHANNEL_KEYS, mode="wrap")
    @classmethod
    def _check_each(cls, value: Any, check: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        names = _CHANNEL_KEYS[str(info.field_name)]
        if isinstance(value, list | tuple) and len(value) != len(names):
            raise ValueError(f"it needs one value for each of {', '.join(names)}, or one number for all")
        return each_checked(value, check)

    @field_serializer(*_CHANNEL_KEYS)
    def _as_given(self, value: Any) -> Any:
        return value

    @property
    def distorts(self) -> bool:
        """Whether either end filters the signal, or the receiver's four channels are not alike and exact."""
        keys = ("tx_lowpass_ghz", "rx_lowpass_ghz", *_CHANNEL_KEYS)
        return any(any(spread_over(getattr(self, key), 1)) for key in keys)

    @property
    def makes_recording(self) -> bool:
        """Whether the samples need the front end of `fxdsp import` before a receiver can take them."""
        return bool(self.frequency_offset_mhz or self.sample_rate_gsps)


class Receiver(Section):
    """The [model] table: the shape of the chain, which is learned digital backpropagation with PMD sections.

    Filters have an odd number of taps, at the chain's sample rate. Of `pmd`, `lumped_taps`, `iq_taps` and
    `power_taps`, training may widen those that are left out, where the data calls for it.

    Attributes:
        samples_per_symbol: The sample rate of the chain and of its converters: a fraction with a denominator
            up to 16, from 1 + the roll-off to 4. It may be given as a text, such as "9/8".
        steps_per_span: The backpropagation steps in a span.
        steps: The Kerr steps over the whole link, in place of `steps_per_span`. They may be fewer than the
            spans, and their places are trained.
        pmd: How a PMD section is parameterized. "free" or "lagrange" names its differential group delay (DGD)
            filter, and "-su2", "-free" or "-angles" after it names its rotation. "mimo" is a full 2×2 filter,
            and "none" leaves the sections out.
        dgd_taps: The taps of a DGD filter, or of a "mimo" section.
        pmd_every: There is a PMD section in every n-th step, counted back from the last.
        lumped_taps: The taps of a 2×2 MIMO filter after the last step, or 0 for none.
        iq_taps: The taps of a filter before the first step, for the receiver's skews, gains and quadrature
            errors, or 0 for none.
        power_taps: The samples that a filter on the power spans in each Kerr step.
        power_decimation: The samples whose powers are summed for each tap of that filter, and for which its
            phase is held: 1, 2, 4, 8 or 16. With None, it is 1 unless training chooses the filter.
        cd_taps: The mean length of the chromatic dispersion (CD) filters, or None to choose it from the link.
    """

    samples_per_symbol: Annotated[float, BeforeValidator(checked_oversampling)] = 2.0
    steps_per_span: int = Field(default=4, ge=1, le=64)
    steps: int | None = Field(default=None, ge=1, le=1000)
    pmd: Annotated[Parameterization, Name] = "free-su2"
    dgd_taps: Taps = Field(default=5, ge=1, le=31)
    pmd_every: int = Field(default=1, ge=1)
    lumped_taps: Taps = Field(default=0, ge=0, le=511)
    iq_taps: Taps = Field(default=0, ge=0, le=63)
    power_taps: Taps = Field(default=1, ge=1, le=4095)
    power_decimation: Decimation | None = None
    cd_taps: int | None = Field(default=None, ge=1, le=MAX_CD_TAPS)

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        if self.steps and self.steps_per_span != type(self).model_fields["steps_per_span"].default:
            raise ValueError("give steps or steps_per_span, not both")
        return self

    @property
    def oversampling(self) -> Fraction:
        """`samples_per_symbol` as an exact fraction."""
        return as_fraction(self.samples_per_symbol)


class Training(Section):
    """The [training] table: how the chain is trained.

    Attributes:
        optimizer: "gauss-newton", or "adam", the paper's recipe, for the PMD sections.
        rotation_init: Whether the sections' rotations start "random" or as the "identity".
        seed: Picks the initial rotations and the batches.
        iterations: The optimizer's iterations, or None for 30 of Gauss-Newton or 1500 of Adam.
        learning_rate: Adam's learning rate, or None for the paper's.
        dgd_unit: The unit, "samples" or "ps", in which Adam steps the DGD of a Lagrange filter.
        batch_blocks: The blocks in a batch. With None, Gauss-Newton's batch grows and Adam's has 25,600
            symbols.
        fit_link: Whether to fit the link to a given capture, and design the filters for what was found.
        joint_iterations: Further iterations, in which the CD filters and the Kerr factors train too.
        phase_window: The even number of symbols over which the eSNR tracks the carrier phase, 0 for one phase
            a block, or None for the capture's.
        holdout: The share of the data that only judges the result.
        device: The PyTorch device to train on.
    """

    optimizer: Annotated[Literal["gauss-newton", "adam"], Name] = "gauss-newton"
    rotation_init: Annotated[Literal["random", "identity"], Name] = "random"
    seed: Seed = 0
    iterations: int | None = Field(default=None, ge=1, le=1_000_000)
    learning_rate: float | None = Field(default=None, gt=0)
    dgd_unit: Annotated[Literal["samples", "ps"], Name] = "samples"
    batch_blocks: int | None = Field(default=None, ge=1)
    fit_link: bool = True
    joint_iterations: int = Field(default=0, ge=0, le=1_000_000)
    phase_window: Annotated[int, AfterValidator(_even)] | None = Field(default=None, ge=0, le=65536)
    holdout: float = Field(default=0.2, ge=0.05, le=0.9)
    device: str = "cpu"


class Config(Section):
    """Everything that defines a link and the receiver for it. The defaults are the paper's.

    It is a frozen pydantic model. `load_config` makes one from a TOML file, with a table for each section.

    Attributes:
        version: The version of the file's format.
        link: The fibre spans and their amplifiers.
        signal: What the transmitter sends.
        frame: The known symbols among them.
        simulation: How the link is simulated.
        transceiver: The faults of the simulated equipment, and the WDM neighbours.
        model: The shape of the chain.
        training: How the chain is trained.
    """

    version: Literal[1] = 1
    link: Link = Link()
    signal: Signal = Signal()
    frame: Framing = Framing()
    simulation: Simulation = Simulation()
    transceiver: Transceiver = Transceiver()
    model: Receiver = Receiver()
    training: Training = Training()

    @model_validator(mode="after")
    def _check_span(self) -> Self:
        if (self.simulation.pmd_redrawn_span or 0) > self.link.spans:
            raise ValueError(f"simulation.pmd_redrawn_span must be one of the link's {self.link.spans} spans")
        return self

    @model_validator(mode="after")
    def _check_oversampling(self) -> Self:
        lowest = lowest_oversampling(self.signal.rolloff)
        if self.model.oversampling < lowest:
            raise ValueError(
                f"model.samples_per_symbol = {describe(self.model.oversampling)} is too low for a roll-off "
                f"of {self.signal.rolloff:g}, and would alias the signal. The lowest that works is "
                f"{describe(lowest)}"
            )
        return self

    @property
    def sample_rate_thz(self) -> float:
        """The chain's sample rate in THz, which is samples a picosecond."""
        return self.model.samples_per_symbol * self.signal.symbol_rate_thz

    def at_rate(self, samples_per_symbol: float) -> "Config":
        """Return the configuration for a receiver at another sample rate.

        Args:
            samples_per_symbol: That rate, which is not checked.
        """
        model = self.model.model_copy(update={"samples_per_symbol": float(samples_per_symbol)})
        return self.model_copy(update={"model": model})

    @property
    def is_plain(self) -> bool:
        """Whether dispersion, the Kerr effect and PMD are all that a receiver must undo."""
        return not self.transceiver.distorts and not any(span.pdl_db for span in self.link.fibres)

    def spread_symbols(self, beta2_ps2: Any) -> Any:
        """Return the number of symbols over which dispersion spreads a pulse.

        At the symbol rate R and the roll-off β, that is `2π·|β₂·L|·(1 + β)·R²`.

        Args:
            beta2_ps2: The accumulated dispersion β₂·L, in ps²: a number or an array.
        """
        rate = self.signal.symbol_rate_thz
        return abs(beta2_ps2) * 2 * math.pi * rate * (1 + self.signal.rolloff) * rate

    @property
    def dispersion_symbols(self) -> float:
        """The link's memory: the symbols over which its range of accumulated dispersion spreads a pulse."""
        accumulated = [0.0, *self.link.accumulated_beta2_ps2, self.link.total_beta2_ps2]
        return float(self.spread_symbols(max(accumulated) - min(accumulated)))
