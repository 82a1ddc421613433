"""The sources of error that a budget can name, and what the user can do about each."""

from enum import Enum
from typing import NamedTuple

from fxdsp.error_budget.trace import Fit


class Words(NamedTuple):
    """A cause's name in a table, and its warning's advice, where {refit} says how to mend the link."""

    label: str
    advice: str = ""


class Cause(Words, Enum):
    """A member's name, in lower case, is its key in the JSON."""

    AMPLIFIER_NOISE = Words("amplifier noise")
    LASERS = Words(
        "laser phase noise",
        "Use narrower lasers, or a shorter training.phase_window. If this is expected, state "
        "transceiver.linewidth_khz.",
    )
    NEIGHBOURS = Words("WDM neighbours")
    CLIPPING = Words(
        "clipping in the receiver",
        "Widen the range of the oscilloscope or the converters, or lower the level, and record again.",
    )
    TRANSMITTER_CLIPPING = Words(
        "clipping or compression in the transmitter", "Lower the drive, or predistort the modulator."
    )
    CARRIER_LEAK = Words(
        "a carrier leak",
        "Likely causes: the modulator's bias, or a DC offset in the receiver. `fxdsp import` removes it.",
    )
    TONES = Words("tones", "Likely cause: spurs of a clock or a converter. `fxdsp import` removes them.")
    INTERLEAVING = Words(
        "offsets of interleaved converters", "Calibrate the converters. `fxdsp import` removes the offsets."
    )
    ECHO = Words(
        "an echo", "Likely cause: a reflection in a cable or at a connector. `fxdsp import` removes it."
    )
    MOVING_POLARIZATION = Words(
        "a moving polarization",
        "The fibre moved during the recording, and a static chain cannot follow. Record for a shorter time, "
        "or keep the fibre still. The live receiver, `fxdsp export --receiver`, tracks it.",
    )
    MOVING_LEVEL = Words(
        "a moving level", "The signal's level changed during the recording. Cut that to its steady part."
    )
    MOVING_TIMING = Words(
        "a wandering clock",
        "Lock the oscilloscope to the transmitter's reference, or record for a shorter time.",
    )
    UNTRACKED_PHASE = Words(
        "a carrier phase that is not tracked",
        "The phase moves within a block, and one phase a block is assumed. Set training.phase_window = 64.",
    )
    RECEIVER_IQ = Words(
        "I/Q imbalance or skew in the receiver",
        "Leave out model.iq_taps so that training can add its filter, or raise it. Behind a frequency "
        "offset, only `fxdsp import` can remove it.",
    )
    TRANSMITTER_IQ = Words(
        "I/Q imbalance or skew in the transmitter",
        "The chain has no block for it. Calibrate the transmitter.",
    )
    TRANSMITTER_SKEW = Words(
        "x-y skew in the transmitter",
        "Deskew the transmitter, or leave out model.lumped_taps so that training can add a filter behind the "
        "chain.",
    )
    ROLLOFF = Words("a wrongly stated roll-off", "Correct signal.rolloff.")
    DISPERSION = Words("a wrong total dispersion", "{refit}")
    LINEAR_RESPONSE = Words(
        "a linear response",
        "A longer filter behind the chain would undo it. Likely causes: the front ends' responses, PDL, a "
        "timing offset, or more PMD than the sections undo. Leave out model.pmd and model.lumped_taps so "
        "that training can widen them, or raise model.lumped_taps or model.dgd_taps.",
    )
    KERR = Words(
        "Kerr distortion that is left",
        "Likely causes: too few model.steps_per_span, or span lengths or powers that are not those of the "
        "filters. {refit}",
    )
    KERR_ELSEWHERE = Words(
        "Kerr distortion from beyond the stated link",
        "The signal went through more fibre than [link] has, and its dispersion was compensated in the "
        "transmitter or already removed from the data. State all spans, and link.predispersion_ps_per_nm or "
        "link.postdispersion_ps_per_nm.",
    )
    REST = Words("the rest")


Parts = list[tuple[Cause, Fit]]
"""What an estimator found."""
