"""The clock of a live receiver that is too wide to synthesize whole: the paths that grow with the lanes.

Those are the sums over all lanes, and the loops that they feed. The fan-out to all lanes is left out.
"""

import argparse
from pathlib import Path

from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.synth import asic
from fxdsp.hardware.synth.liberty.library import Library

# The AGC has the longest sum of all. The others are built from the same module.
WITHOUT = {
    "agc": (),
    "carrier_recovery": ("error_detector", "sincos"),
    "lms_update": ("mac", "shift_register"),
    "signal_monitor": ("mac",),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("export")
    parser.add_argument("liberty", type=Path, nargs="+")
    options = parser.parse_args()
    export = ExportFolder.open(options.export)
    library = Library.open(options.liberty)
    for module, without in WITHOUT.items():
        print(
            f"{module}: {asic.map_module(export, module, library, without).critical_path_ns} ns", flush=True
        )


if __name__ == "__main__":
    main()
