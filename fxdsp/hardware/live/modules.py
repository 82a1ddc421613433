"""The live receiver's Verilog modules, and what version 3 of its format called the things inside them."""

from typing import NamedTuple

from fxdsp.live.design import LiveDesign


class Block(NamedTuple):
    """A module that `cosim --blocks` and `synth` take on its own. Their results know it by `name`."""

    name: str
    module: str


FRONT_END = Block("front_end", "front_end")
MATCHED_FILTER = Block("matched_filter", "matched_filter")
EQUALIZER = Block("equalizer", "equalizer")
CARRIER_RECOVERY = Block("carrier_recovery", "carrier_recovery")
DECISIONS = Block("decisions", "decisions")
ACQUISITION = Block("acquisition", "acquisition")
SIGNAL_MONITOR = Block("signal_monitor", "signal_monitor")
SOP_TRACKER = Block("steering", "sop_tracker")
INTERPOLATOR = Block("interpolator", "interpolator")
TIMING_RECOVERY = Block("timing_recovery", "timing_recovery")
HANDOVER = Block("handover", "handover")
PHASE_NOISE = Block("phase_noise", "phase_noise")
FRAME_SEARCH = Block("frame_search", "frame_search")
FRAME_COUNTER = Block("frame_counter", "frame_counter")
PILOT_DETECTOR = Block("pilot_detector", "pilot_detector")
PILOT_CARRIER = Block("pilot_carrier", "pilot_carrier")
PILOT_CFO = Block("pilot_cfo", "pilot_cfo")
FRAME_ACQUISITION = Block("frame_acquisition", "frame_acquisition")
_BLIND_BLOCKS = (CARRIER_RECOVERY, PHASE_NOISE, ACQUISITION)
_FRAME_BLOCKS = (FRAME_SEARCH, FRAME_COUNTER, PILOT_DETECTOR, PILOT_CARRIER, PILOT_CFO, FRAME_ACQUISITION)
_TIMING_BLOCKS = (INTERPOLATOR, TIMING_RECOVERY, HANDOVER, PHASE_NOISE)
"""Those that a receiver of version 3 lacks, beside the signal monitor."""
_BLOCKS = (
    FRONT_END,
    MATCHED_FILTER,
    INTERPOLATOR,
    EQUALIZER,
    TIMING_RECOVERY,
    *_BLIND_BLOCKS,
    *_FRAME_BLOCKS,
    DECISIONS,
    SIGNAL_MONITOR,
    HANDOVER,
    SOP_TRACKER,
)

ARITHMETIC_MODULES = (
    "adder_tree",
    "partial_sums",
    "long_adder_tree",
    "mac",
    "shift_register",
    "complex_multiplier",
)
_FRAME_HELPERS = ("frame_correlator", "maximum", "pilot_selector", "pilot_table")
_BLIND_PARTS = ("error_detector", "cfo_detector")
_FRAME_PARTS = ("coarse_cfo", "cordic", "pilot_history", "pilot_samples")
_SHARED_PARTS = (
    "sincos",
    "slicer",
    "dc_remover",
    "iq_correction",
    "rotator",
    "agc",
    "nco",
    "whitening",
    "lms_update",
)
MODELLED_MODULES = (*_FRAME_PARTS, *_BLIND_PARTS, *_SHARED_PARTS, *(block.module for block in _BLOCKS))
"""Each has a function of its name in `live.blocks`."""
HOST_MODULES = (
    "snapshot_memory",
    "snapshot_buffer",
    "sequencer",
    "receiver_registers",
    "host_interface",
    "bus_bridge",
)
MODULES = (
    *ARITHMETIC_MODULES,
    "matched_sum",
    "interpolator_table",
    *_FRAME_HELPERS,
    *MODELLED_MODULES,
    *HOST_MODULES,
    "receiver",
)
"""Each after those that it uses."""


def blocks_of(design: LiveDesign) -> list[Block]:
    missing = set(_BLIND_BLOCKS if design.pilots else _FRAME_BLOCKS)
    if not design.timing:
        missing.update(_TIMING_BLOCKS)
    is_there = {SOP_TRACKER: design.tracks_sop, SIGNAL_MONITOR: design.monitors_signal}
    return [block for block in _BLOCKS if block not in missing and is_there.get(block, True)]


def modules_of(design: LiveDesign) -> list[str]:
    """Return those of a new export. Every receiver has the phase noise meter, in `pilot_cfo` or beside it."""
    missing = {block.module for block in _BLOCKS if block not in (*blocks_of(design), PHASE_NOISE)}
    missing.update(_BLIND_PARTS if design.pilots else _FRAME_HELPERS + _FRAME_PARTS)
    return [module for module in MODULES if module not in missing]


_VERSION_3_NAMES = {
    "agc_last_beat": "level_beats",
    "agc_max_mu_shift": "level_gear",
    "agc_scale": "level_scale",
    "answers_here": "own",
    "applied_cfo": "assumed",
    "cfo": "frequency",
    "cfo_mu_shift": "frequency_gear",
    "cma": "blind",
    "commit": "change",
    "constrained": "tied",
    "derotated": "turned",
    "equalizer_error": "error",
    "front_end.applied_cfo": "frequency",
    "mse": "errors",
    "mu_shift": "gear",
    "mu_shifts": "gears",
    "pending_cfo": "offered",
    "pending_rotation": "offer",
    "phase_mu_shift": "phase_gear",
    "reset_cfo": "restart",
    "search_starts": "fresh",
    "sincos": "phasor",
    "snapshot_memory": "snapshot_buffer",
    "sop_tracker": "steering",
    "stage_settings": "all_gears",
    "tap_change": "changes",
}


def verilog_name(version: int, name: str, module: str = "") -> str:
    """Return what an export of this version calls a module, or a signal of `module`."""
    if version > 3:
        return name
    return _VERSION_3_NAMES.get(f"{module}.{name}") or _VERSION_3_NAMES.get(name, name)
