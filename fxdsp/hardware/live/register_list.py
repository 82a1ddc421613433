"""What each of the live receiver's registers is and means. `registers` gives them their addresses."""

from dataclasses import dataclass

from fxdsp.live import formats, latencies
from fxdsp.live.coverage import decision_classes
from fxdsp.live.design import LiveDesign

_NOT_BUSY = "!status[BUSY]"
_SNAPSHOT_READY = "status[SNAPSHOT_READY]"


@dataclass(frozen=True, kw_only=True)
class Register:
    """`count` words from the word address `word` on. Those with `reset` values can be written.

    `only_if` is the condition, in Verilog, for a write; or for a read, if it cannot be written.
    """

    name: str
    word: int = 0
    bits: int = formats.REGISTER_BITS
    meaning: str
    count: int = 1
    signed: bool = False
    reset: tuple[int, ...] = ()
    only_if: str = ""

    @property
    def address(self) -> int:
        return 4 * self.word


def listed_registers(live: LiveDesign) -> list[Register]:
    """Return them in the order of their addresses. Those with settings get their `reset` values later."""
    groups = (_status, _snapshot, _loops, _signal_monitor, _coverage, _timing, _dc, _frame, _taps, _iq_taps)
    return [register for group in groups for register in group(live)]


def _fields(fields: dict[str, formats.BitField]) -> str:
    return ", ".join(f"`{field.name}` in bits {field.high}:{field.low}" for field in fields.values())


def _status(live: LiveDesign) -> list[Register]:
    control = {name: field.mask for name, field in formats.CONTROL_FIELDS.items()}
    status = {name: field.low for name, field in formats.STATUS_FIELDS.items()}
    covered = "the payload fits the constellation" if live.pilots else "the decisions cover the constellation"
    return [
        Register(
            name="CONTROL",
            bits=len(control),
            meaning=f"Write {control['COMMIT']} to arm a commit, {control['CANCEL']} to cancel it, or "
            f"{control['SNAPSHOT']} to take a snapshot. Reads 0.",
        ),
        Register(
            name="STATUS",
            bits=len(status),
            meaning=f"Bit {status['LOCKED']}: locked. Bit {status['BUSY']}: a commit is under way. "
            f"Bit {status['SNAPSHOT_READY']}: the snapshot is ready. "
            f"Bit {status['LOSS_OF_SIGNAL']}: loss of signal. "
            f"Bit {status['COVERED']}: {covered}.",
        ),
        Register(name="STAGE", bits=formats.STAGE_BITS, meaning="The stage of acquisition."),
        Register(name="LOSSES", meaning="How often the lock was lost since reset."),
        Register(
            name="GAIN",
            bits=formats.GAIN_BITS,
            meaning=f"The AGC's gain; {2**formats.GAIN_FRACTION_BITS} is 1, from 1/4 to 4.",
        ),
        Register(
            name="FREQUENCY",
            signed=True,
            meaning=f"The whole carrier frequency offset (CFO); a count is {live.hertz_per_count:.6g} Hz.",
        ),
        Register(name="FRONT_FREQUENCY", signed=True, meaning="The part of the CFO that the NCO removes."),
        Register(
            name="ERROR_X",
            bits=formats.MSE_BITS,
            meaning="The slicer's mean squared error (MSE). "
            f"The SNR by decisions is {live.mse_at_0_db:.6g} over it.",
        ),
        Register(name="ERROR_Y", bits=formats.MSE_BITS, meaning="The same for y."),
    ]


def _snapshot(live: LiveDesign) -> list[Register]:
    return [
        Register(name="SNAPSHOT_BEAT", meaning="The beat at which the snapshot starts."),
        Register(
            name="SNAPSHOT_SAMPLE",
            only_if=_SNAPSHOT_READY,
            meaning=f"Each read gives the next {{q, i}}, {formats.MAX_INPUT_BITS} bits each: x, then y.",
        ),
        Register(
            name="SNAPSHOT_DECISION",
            bits=4 * live.label_bits,
            only_if=_SNAPSHOT_READY,
            meaning="Each read gives the next symbol's four.",
        ),
        Register(
            name="SNAPSHOT_WORDS",
            bits=formats.SNAPSHOT_LENGTH_BITS,
            reset=(live.snapshot_words,),
            only_if=f"reg_wdata != 0 && reg_wdata <= {live.snapshot_words}",
            meaning="The next snapshot's length in words, from 1 to its reset value.",
        ),
    ]


def _loops(live: LiveDesign) -> list[Register]:
    judged = "`PILOT_ERROR`" if live.pilots else "`ERROR_X` and `ERROR_Y`"
    registers = [
        Register(
            name="COMMIT_BEAT",
            reset=(0,),
            only_if=_NOT_BUSY,
            meaning="The input beat on which a commit falls.",
        ),
        Register(
            name="LEVEL_BEATS",
            bits=formats.AGC_TIMER_BITS,
            meaning=f"The beats in a block of the AGC, less 1. It skips the first {latencies.AGC_SETTLING}.",
        ),
        Register(
            name="LEVEL_SCALE",
            bits=formats.AGC_SCALE_BITS,
            meaning="The AGC holds the power at a level that is inversely proportional to this.",
        ),
        Register(
            name="LEVEL_GEAR",
            bits=formats.AGC_MU_SHIFT_BITS,
            meaning="The AGC's smallest step size, as a shift n: it averages over up to 2^n blocks.",
        ),
        Register(
            name="LOCK_BELOW",
            bits=formats.THRESHOLD_BITS,
            meaning=f"A lock needs both of {judged} below this.",
        ),
        Register(
            name="LOSE_ABOVE",
            bits=formats.THRESHOLD_BITS,
            meaning="The lock is lost if either is above this.",
        ),
        Register(
            name="GEARS",
            bits=formats.STAGE_SETTINGS_BITS,
            meaning=f"Each stage's length and step sizes: {_fields(formats.STAGE_FIELDS)}.",
        ),
        Register(
            name="ROTATION",
            bits=formats.SIGNAL_BITS,
            signed=True,
            reset=formats.NO_ROTATION,
            only_if=_NOT_BUSY,
            meaning="a and b of the rotator's matrix, as (re, im); "
            f"{2**formats.ROTATION_FRACTION_BITS} would be 1. A commit loads them.",
        ),
    ]
    if live.tracks_sop:
        meaning = (
            "The SOP tracker's gains on the angle and on its rate, then its weights. "
            "A first word of 0 turns it off."
        )
        registers.append(Register(name="STEERING", bits=formats.SOP_BITS, signed=True, meaning=meaning))
    return registers


def _signal_monitor(live: LiveDesign) -> list[Register]:
    if not live.monitors_signal:
        return []
    return [
        Register(name="REFUSALS", meaning="The writes that got SLVERR since reset, the chain's too."),
        Register(
            name="SIGNAL_LEVEL",
            bits=formats.LEVEL_BITS,
            meaning=f"The energy of the last {live.monitor_symbols} symbols, behind the matched filter.",
        ),
        Register(name="LOS_BELOW", bits=formats.LEVEL_BITS, meaning="A lower level is a loss of signal."),
    ]


def _coverage(live: LiveDesign) -> list[Register]:
    classes = decision_classes(live)
    if not (live.monitors_signal and classes):
        return []
    return [
        Register(
            name="MIN_CLASS_COUNT",
            bits=formats.CLASS_COUNT_BITS,
            meaning="The decisions cover the constellation if every class has at least so many.",
        ),
        Register(
            name="CLASS_COUNTS",
            bits=formats.CLASS_COUNT_BITS,
            count=2 * len(classes),
            meaning=f"Those symbols' decisions in each class, for x and then y: {', '.join(classes)}.",
        ),
    ]


def _taps(live: LiveDesign) -> list[Register]:
    return [
        Register(
            name="TAPS",
            bits=formats.TAP_BITS,
            count=live.tap_registers,
            signed=True,
            meaning=f"The equalizer, as [output][input][tap] of (re, im); {formats.TAP_ONE} is 1.",
        ),
        Register(
            name="TAP_CHANGE",
            bits=formats.TAP_CHANGE_BITS,
            signed=True,
            reset=(0,) * live.tap_registers,
            only_if=_NOT_BUSY,
            meaning=f"What a commit adds to each; {formats.TAP_ONE >> formats.TAP_CHANGE_SHIFT} is 1.",
        ),
    ]


def _timing(live: LiveDesign) -> list[Register]:
    if not live.timing:
        return []
    squared_radians = f"a count is {live.squared_radians_per_count:.4g} rad²"
    phase_noise = f"The mean square of the phase that the PLL misses, noise included; {squared_radians}."
    if live.pilots:
        phase_noise = (
            f"The lasers' random walk over {formats.PHASE_NOISE_PILOTS} pilots, without the noise; "
            f"{squared_radians}, or {live.linewidth_hz_per_count:.4g} Hz of each of two lasers."
        )
    return [
        Register(
            name="CLOCK_OFFSET",
            signed=True,
            meaning="How much faster than nominal the converters sample; "
            f"a count is {live.ppm_per_count:.6g} ppm.",
        ),
        Register(
            name="CLOCK_LIMIT", bits=formats.CLOCK_BITS - 1, meaning="It stays within this to each side."
        ),
        Register(
            name="TIMING_GEARS",
            bits=formats.TIMING_GEAR_BITS,
            meaning=f"The timing loop's step sizes in each stage: {_fields(formats.TIMING_FIELDS)}.",
        ),
        Register(
            name="PHASE_NOISE",
            signed=True,
            meaning=f"{phase_noise} It averages over {2**formats.PHASE_NOISE_AVERAGE_SHIFT} words"
            f"{' with pilots' if live.pilots else ''}.",
        ),
    ]


def _dc(live: LiveDesign) -> list[Register]:
    if not live.corrections:
        return []
    bits = live.chain.input.bits + formats.GUARD_BITS
    return [
        Register(
            name="DC",
            bits=bits,
            count=4,
            signed=True,
            meaning=f"What is taken off each input channel, in 1/{2**formats.GUARD_BITS} counts.",
        ),
        Register(
            name="KNOWN_DC", bits=bits, signed=True, meaning="The part of it that the loop need not find."
        ),
        Register(
            name="DC_GEAR",
            bits=formats.MU_SHIFT_BITS,
            meaning="That loop's smallest step size, as a shift n: it averages over up to 2^n samples, "
            f"and at most 2^{formats.DC_FRACTION_BITS}.",
        ),
    ]


def _frame(live: LiveDesign) -> list[Register]:
    if not live.pilots:
        return []
    return [
        Register(
            name="FRAME_POSITION",
            bits=(live.pilots.frame_symbols - 1).bit_length(),
            meaning="The place in the frame of the next output word's first symbol.",
        ),
        Register(
            name="FRAME_PEAK",
            bits=formats.PEAK_BITS,
            meaning="The last search's peak, or 0 if it has found none.",
        ),
        Register(name="PEAK_ABOVE", bits=formats.PEAK_BITS, meaning="A higher correlation shows the frame."),
        Register(
            name="PILOT_ERROR",
            bits=formats.MSE_BITS,
            count=2,
            meaning="The pilots' MSE on x and y. While locked, the SNR without the lasers is about "
            f"{live.pilot_mse_at_0_db:.6g} over it, less 1.",
        ),
        Register(
            name="PAYLOAD_BELOW",
            bits=formats.THRESHOLD_BITS,
            meaning="The payload fits if `ERROR_X` and `ERROR_Y` are below this plus "
            f"{2**live.pilots.payload_shift} times `PILOT_ERROR`. A lock needs that to begin, and 0 bars it.",
        ),
        Register(
            name="COARSE_BEATS",
            bits=formats.COARSE_TIMER_BITS,
            meaning=f"The first of the coarse CFO's {formats.COARSE_GEARS} gears ends after so many beats, "
            "and each further one after twice as many. COARSE_CFO must outlast them.",
        ),
        Register(
            name="COARSE_GEAR", bits=formats.MU_SHIFT_BITS, meaning="The first gear's step size, as a shift."
        ),
    ]


def _iq_taps(live: LiveDesign) -> list[Register]:
    if not live.corrections:
        return []
    return [
        Register(
            name="IQ_TAPS",
            bits=formats.IQ_TAP_BITS,
            signed=True,
            meaning=f"For each of XI, XQ, YI and YQ: {live.corrections.straight_taps} taps on its own "
            f"channel, then {live.corrections.cross_taps} on its partner, the newest sample's first; "
            f"{2**formats.IQ_TAP_FRACTION_BITS} is 1. A write counts at once.",
        )
    ]
