"""`fxdsp run`."""

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.compare import compare_run
from fxdsp.cli.cosim import check_export
from fxdsp.cli.export import write_export
from fxdsp.cli.options import DEFAULT_RUN
from fxdsp.cli.output import reporting
from fxdsp.cli.train import train_run, training_input
from fxdsp.config.design_options import DEFAULT_BITS, check_bits


def run(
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
        from fxdsp.hardware.simulation import choose_simulator
        from fxdsp.workflow.run_folder import RunFolder

        choose_simulator(simulator)
        folder = RunFolder(run)
        results.values |= train_run(
            folder, *training_input(config, config_file, settings or (), data), results
        )
        model = folder.model()
        design = fxdsp.quantize(model, bits)
        results.values |= write_export(model, design, folder.export_path, results)
        check_export(folder.export(), simulator, False, False, results)
        results.values |= compare_run(folder, model, [design], None, results)
        results.values["report"] = fxdsp.write_report(run)
        results.say(f"Report: {results.values['report']}")
