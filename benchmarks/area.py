"""The cost model's area against synthesis, step by step, for an export and a cell library."""

import argparse

import fxdsp
from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.rtl.area import step_area


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("export")
    parser.add_argument("liberty", nargs="+")
    parser.add_argument("--steps", type=int, nargs="+", help="default: all")
    options = parser.parse_args()
    layout = ExportFolder.open(options.export).layout
    steps = options.steps or range(len(layout.design.steps))
    found = fxdsp.synth(options.export, "asic", steps=steps, liberty=options.liberty)
    for step in (found.steps[number] for number in steps):
        measured = step.gate_equivalents or 0
        estimate = step_area(layout, layout.design.steps[step.step])
        print(
            f"step {step.step}: {measured:,.0f} gate equivalents, the model {estimate / measured - 1:+.1%}; "
            f"{step.flip_flops:,} flip-flops, {step.critical_path_ns} ns"
        )
    print(found.silicon)


if __name__ == "__main__":
    main()
