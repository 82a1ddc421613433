"""The main commands. Each checks its options first, and only then imports what its work needs."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, cast

from typer import Argument, Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.options import DEFAULT_RUN
from fxdsp.cli.output import reporting
from fxdsp.errors import FxdspError
from fxdsp.limits import DEFAULT_BITS, check_bits


class Engine(StrEnum):
    FLOAT = "float"
    FIXED = "fixed"
    FXPMATH = "fxpmath"
    RTL = "rtl"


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
        from fxdsp.cli import steps
        from fxdsp.hardware.simulation import choose_simulator
        from fxdsp.run_folder import RunFolder

        choose_simulator(simulator)
        folder = RunFolder(run)
        results.values |= steps.train(
            folder, *steps.training_input(config, config_file, settings or (), data), results
        )
        model = folder.model()
        design = fxdsp.quantize(model, bits)
        results.values |= steps.export(model, design, folder.export_path, results)
        steps.cosim(folder.export(), simulator, False, False, results)
        results.values |= steps.compare(folder, model, [design], None, results)
        results.values["report"] = fxdsp.write_report(run)
        results.say(f"Report: {results.values['report']}")


def simulate(
    output: options.Output,
    config_file: options.ConfigFile = None,
    settings: options.Settings = None,
    blocks: Annotated[
        int | None, Option(metavar="B", help="Periodic blocks. Default: 131,072 symbols in all.")
    ] = None,
    symbols: Annotated[
        int | None, Option(metavar="N", help="Symbols a block. Default: 512, or more on a long link.")
    ] = None,
    seed: Annotated[
        int | None, Option(metavar="S", help="Picks the symbols and the noise. Default: 0.")
    ] = None,
    pmd_seed: Annotated[
        int | None, Option(metavar="S", help="Picks the fibre's PMD. Default: 0, as in train.")
    ] = None,
    run: Annotated[Path, Option(hidden=True)] = DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Simulate the link alone, and write a capture."""
    with reporting(as_json) as results:
        config = fxdsp.load_config(config_file, settings or ())
        from fxdsp.capture.capture import CAPTURE_FORMAT
        from fxdsp.files import check_replaceable

        if config.transceiver.makes_recording:
            from fxdsp.link.recording import RECORDING_FORMAT, record
            from fxdsp.link.simulate import with_options

            check_replaceable(output, RECORDING_FORMAT.owns)
            RECORDING_FORMAT.write_npz(output, record(with_options(config, blocks, symbols, seed, pmd_seed)))
            results.values["output"] = output
            results.say(f"Wrote a recording to {output}. `fxdsp import` makes a capture of it.")
            return
        check_replaceable(output, CAPTURE_FORMAT.owns)
        capture = fxdsp.simulate(config, blocks=blocks, symbols=symbols, seed=seed, pmd_seed=pmd_seed)
        capture.save(output)
        results.values |= {"output": output, "blocks": capture.blocks, "symbols": capture.symbols}
        results.say(f"Wrote {capture.blocks} blocks of {capture.symbols} symbols to {output}")


def train(
    config_file: options.ConfigFile = None,
    settings: options.Settings = None,
    data: options.TrainingData = None,
    start: Annotated[
        Path | None,
        Option("--from", metavar="RUN", help="Retrain this run's model after its PMD has changed."),
    ] = None,
    run: options.Run = DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Train the float receiver. A part of the data is held out to judge it."""
    with reporting(as_json) as results:
        config = fxdsp.load_config(config_file, settings or ())
        from fxdsp.cli import steps
        from fxdsp.run_folder import RunFolder

        earlier = RunFolder(start).model() if start else None
        config, capture = steps.training_input(config, config_file, settings or (), data, earlier)
        results.values |= steps.train(RunFolder(run), config, capture, results, earlier)


def cosim(
    simulator: options.SimulatorChoice = None,
    blocks: Annotated[bool, Option("--blocks", help="Check each hardware block on its own instead.")] = False,
    waves: Annotated[bool, Option("--waves", help="Keep a waveform in the export's sim folder.")] = False,
    update: Annotated[
        Path | None, Option(metavar="DIR", help="Instead, write this register update in mid-stream.")
    ] = None,
    export_dir: options.ExportDir = None,
    run: options.Run = DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Check with cocotb that the Verilog, as it lies in the export, equals the integer model."""
    with reporting(as_json) as results:
        from fxdsp.cli import steps
        from fxdsp.run_folder import RunFolder

        folder = RunFolder(run)
        if update and (blocks or waves):
            raise FxdspError("--update is a check of its own. Leave out --blocks and --waves.")
        if update:
            steps.cosim_update(
                folder.model(), folder.export(export_dir or folder.export_path), update, simulator, results
            )
        else:
            steps.cosim(folder.export(export_dir), simulator, blocks, waves, results)


def compare(
    bits: Annotated[
        str | None,
        Option(metavar="N,N,...", help="Word lengths, such as 8,10,12. Default: the current export."),
    ] = None,
    data: Annotated[
        Path | None, Option(metavar="CAPTURE", help="A capture to measure on. Default: the held-out data.")
    ] = None,
    export_dir: options.ExportDir = None,
    run: options.Run = DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Compare the eSNR of the baselines, the float model and fixed point: a table and a plot."""
    with reporting(as_json) as results:
        words = options.numbers("--bits", bits)
        check_bits(*words)
        from fxdsp.cli import steps
        from fxdsp.run_folder import RunFolder

        folder = RunFolder(run)
        model = folder.model()
        exported = [folder.export(export_dir).layout.design] if export_dir or not words else []
        capture = fxdsp.Capture.load(data) if data else None
        results.values |= steps.compare(folder, model, [*exported, *words], capture, results)


def apply(
    capture_file: Annotated[Path, Argument(metavar="CAPTURE", help="The .npz capture to process.")],
    output: options.Output,
    engine: Annotated[
        Engine, Option(help="float runs the model. The others run the export, and give identical arrays.")
    ] = Engine.FLOAT,
    simulator: options.SimulatorChoice = None,
    export_dir: options.ExportDir = None,
    run: options.Run = DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Run the model or its export on a capture, and write the output samples as `out`."""
    with reporting(as_json) as results:
        from fxdsp import engines
        from fxdsp.capture.on_disk import OUTPUT_FORMAT, DiskArray, samples_on_disk, save_output
        from fxdsp.files import check_replaceable
        from fxdsp.run_folder import RunFolder

        if engine is Engine.FLOAT and export_dir:
            raise FxdspError(
                "The float engine runs the model, not an export. Add --engine fixed, or drop --export."
            )
        folder = RunFolder(run)
        receiver = folder.model() if engine is Engine.FLOAT else folder.export(export_dir).path
        check_replaceable(output, OUTPUT_FORMAT.owns)
        with samples_on_disk(capture_file, output) as capture:
            result = engines.run(receiver, capture, engine.value, simulator)
            save_output(cast(DiskArray, result.out), output)
        samples = capture.rx.shape[0] * capture.rx.shape[2]
        results.values |= {"output": output, "engine": engine, "samples": samples}
        results.say(f"Wrote {samples:,} samples from the {engine} engine to {output}")
        if engine is Engine.RTL:
            results.say("Every bit equals the integer model.")
        if result.saturations:
            results.values["saturations"] = {
                name: count for name, count in result.saturations.items() if count
            }
            results.say(f"{sum(result.saturations.values()):,} values saturated; --json lists them by node.")


def report(
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Default: RUN/report.html.")
    ] = None,
    run: options.Run = DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Write one HTML file with the run's verdict, plots and cost."""
    with reporting(as_json) as results:
        results.values["report"] = path = fxdsp.write_report(run, output)
        results.say(f"Wrote {path}")
