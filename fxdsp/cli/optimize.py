"""`fxdsp optimize`."""

import logging
from dataclasses import asdict
from typing import Annotated

from typer import Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.compare import with_interval
from fxdsp.cli.output import reporting
from fxdsp.config.design_options import DEFAULT_ROUNDING, Objective, Rounding, check_budget

log = logging.getLogger(__name__)


def optimize(  # noqa: PLR0917
    max_penalty_db: Annotated[
        float | None, Option(metavar="X", help="The eSNR that may be lost against float.")
    ] = None,
    min_esnr_db: Annotated[float | None, Option(metavar="Y", help="The eSNR that must be kept.")] = None,
    objective: Annotated[
        Objective, Option(help="What to minimize; balanced is multiplications times bit operations.")
    ] = Objective.BALANCED,
    rounding: Annotated[
        Rounding, Option(help="How signals are rounded. A step is shaped only where that pays.")
    ] = DEFAULT_ROUNDING,
    run: options.Run = options.DEFAULT_RUN,
    as_json: options.Json = False,
) -> None:
    """Search for the cheapest design that meets an eSNR budget. `export --optimized` then writes it."""
    with reporting(as_json) as results:
        check_budget(max_penalty_db, min_esnr_db, objective)
        from fxdsp.fixed.design import DESIGN_FORMAT
        from fxdsp.report.front import write_front
        from fxdsp.support.files import check_replaceable
        from fxdsp.workflow.run_folder import RunFolder

        folder = RunFolder(run)
        model = folder.model()
        path = folder.optimized_path
        check_replaceable(path, DESIGN_FORMAT.owns)
        earlier = fxdsp.FixedChain.load(path) if DESIGN_FORMAT.owns(path) else None

        def store(design: fxdsp.FixedChain) -> None:
            is_first = "design" not in results.values
            if earlier and is_first:
                earlier.save(path.with_name("previous_design.json"))
            design.save(path)
            results.values["design"] = path

        try:
            found = fxdsp.optimize(
                model,
                max_penalty_db=max_penalty_db,
                min_esnr_db=min_esnr_db,
                objective=objective,
                rounding=rounding,
                on_better=store,
            )
        except KeyboardInterrupt:
            if "design" in results.values:
                log.info("The best design so far is in %s.", path)
            raise
        write_front(found, model.config, path.parent)
        met = found.esnr_db >= found.budget_db
        results.values |= asdict(found.cost) | {
            "esnr_db": found.esnr_db,
            "float_esnr_db": found.float_esnr_db,
            "penalty_db": found.float_esnr_db - found.esnr_db,
            "esnr_ci95_db": found.esnr_ci95_db,
            "penalty_ci95_db": found.penalty_ci95_db,
            "budget_db": found.budget_db,
            "met_on_test_data": met,
            "steps": len(found.design.steps),
        }
        results.say(
            f"{with_interval(found.esnr_db, found.esnr_ci95_db)} dB on held-out data "
            f"(budget {found.budget_db:.2f} dB, "
            f"float {found.float_esnr_db:.2f} dB) with "
            f"{found.cost.real_multiplications:,} real multiplications and "
            f"{found.cost.bit_operations:,} bit operations a sample, and an estimated "
            f"{found.cost.gate_equivalents:,} gate equivalents a lane with --free-running.\n"
            f"Wrote the design, front.csv and front.png to {path.parent}. Next: fxdsp export --optimized"
        )
        if not met:
            log.warning(
                "The design met the budget on validation data, but not on held-out data. Tighten the budget."
            )
