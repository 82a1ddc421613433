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
_BLOCKS = (
    FRONT_END,
    MATCHED_FILTER,
    EQUALIZER,
    CARRIER_RECOVERY,
    DECISIONS,
    SIGNAL_MONITOR,
    ACQUISITION,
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
MODELLED_MODULES = (
    *(
        "sincos",
        "slicer",
        "rotator",
        "agc",
        "nco",
        "whitening",
        "lms_update",
        "error_detector",
        "cfo_detector",
    ),
    *(block.module for block in _BLOCKS),
)
"""Each has a function of its name in `live.blocks`."""
HOST_MODULES = (
    "snapshot_memory",
    "snapshot_buffer",
    "sequencer",
    "receiver_registers",
    "host_interface",
    "bus_bridge",
)
MODULES = (*ARITHMETIC_MODULES, *MODELLED_MODULES, *HOST_MODULES, "receiver")
"""Each after those that it uses."""


def blocks_of(design: LiveDesign) -> list[Block]:
    is_there = {SOP_TRACKER: design.tracks_sop, SIGNAL_MONITOR: design.monitors_signal}
    return [block for block in _BLOCKS if is_there.get(block, True)]


def modules_of(design: LiveDesign) -> list[str]:
    return [module for module in MODULES if design.tracks_sop or module != SOP_TRACKER.module]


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
