"""`fxdsp run`."""

from dataclasses import asdict

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.compare import show_comparison, show_powers
from fxdsp.cli.cosim import recorded_cosim, show_verdict
from fxdsp.cli.export import write_export
from fxdsp.cli.options import DEFAULT_RUN
from fxdsp.cli.output import reporting
from fxdsp.cli.train import train_run, training_input
from fxdsp.config.design_options import DEFAULT_BITS, check_bits
from fxdsp.support import progress


def run(  # noqa: PLR0917
    config_file: options.ConfigFile = None,
    settings: options.Settings = None,
    data: options.TrainingData = None,
    bits: options.Bits = DEFAULT_BITS,
    simulator: options.SimulatorChoice = None,
    run: options.Run = DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Train, export, co-simulate and compare in one go, and write a report."""
    with reporting(as_json) as results:
        check_bits(bits)
        config = fxdsp.load_config(config_file, settings or ())
        from fxdsp.hardware.verify.simulation import in_background, prepare_verilator, usable_simulators
        from fxdsp.report.page import Contents, write_page
        from fxdsp.workflow.run_folder import RunFolder

        usable_simulators(simulator)
        folder = RunFolder(run)
        config, capture = training_input(config, config_file, settings or (), data)
        with in_background(lambda: prepare_verilator(simulator)):
            results.values |= train_run(folder, config, capture, results)
            model = folder.model()
            design = fxdsp.quantize(model, bits)
            results.values |= write_export(model, design, folder.export_path, results)
        export = folder.export()
        with in_background(lambda: recorded_cosim(export, simulator)) as checking:
            comparison = fxdsp.compare(model, [design], fresh=True)
            contents = Contents.of(model, design, comparison)
            with progress.task("Co-simulating"):
                verdict, values = checking.result()
        show_verdict(verdict, values, results)
        results.values |= show_comparison(folder, comparison, results)
        if contents.powers:
            show_powers(contents.powers, results)
            results.values["powers"] = asdict(contents.powers)
        results.values["report"] = write_page(folder, contents)
        results.say(f"Report: {results.values['report']}")
