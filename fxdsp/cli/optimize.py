"""`fxdsp optimize`."""

from __future__ import annotations

import logging
from dataclasses import asdict
from typing import Annotated

from typer import Option

import fxdsp
from fxdsp.cli import options
from fxdsp.cli.compare import with_interval
from fxdsp.cli.output import Results, reporting
from fxdsp.config.design_options import DEFAULT_ROUNDING, CdFilters, Objective, Rounding, check_budget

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
    max_multiplications: Annotated[
        float | None,
        Option(metavar="N", help="The most real multiplications a symbol of one polarization (RM/2D)."),
    ] = None,
    cd_filters: Annotated[
        CdFilters, Option(help="Direct forms or overlap-save; auto takes the cheaper.")
    ] = CdFilters.AUTO,
) -> None:
    """Search for the cheapest design that meets an eSNR budget, or for the best within a cost."""
    with reporting(as_json) as results:
        check_budget(max_penalty_db, min_esnr_db, objective, max_multiplications)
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
                max_multiplications=max_multiplications,
                cd_filters=cd_filters,
            )
        except KeyboardInterrupt:
            if "design" in results.values:
                log.info("The best design so far is in %s.", path)
            raise
        write_front(found, model.config, path.parent)
        _show(found, results)
        results.say(
            f"Wrote the design, front.csv and front.png to {path.parent}. Next: fxdsp export --optimized"
        )


def _show(found: fxdsp.Optimized, results: Results) -> None:
    from fxdsp.hardware.rtl.cost import multiplications_per_2d
    from fxdsp.hardware.rtl.forms import fft_sizes

    design = found.design
    met = found.budget_db is None or found.esnr_db >= found.budget_db
    per_2d = multiplications_per_2d(design, found.cost)
    kerr_steps = sum(block.traits.nonlinear for block in design.blocks)
    sections = sum(block.traits.mixes_polarizations for block in design.blocks)
    results.values |= asdict(found.cost) | {
        "real_multiplications_per_2d": per_2d,
        "esnr_db": found.esnr_db,
        "float_esnr_db": found.float_esnr_db,
        "penalty_db": found.float_esnr_db - found.esnr_db,
        "esnr_ci95_db": found.esnr_ci95_db,
        "penalty_ci95_db": found.penalty_ci95_db,
        "budget_db": found.budget_db,
        "met_on_test_data": met,
        "steps": len(design.steps),
        "kerr_steps": kerr_steps,
        "pmd_sections": sections,
        "fft_sizes": fft_sizes(design),
    }
    budget = "" if found.budget_db is None else f"budget {found.budget_db:.2f} dB, "
    results.say(
        f"{with_interval(found.esnr_db, found.esnr_ci95_db)} dB on held-out data "
        f"({budget}float {found.float_esnr_db:.2f} dB) with "
        f"{found.cost.real_multiplications:,.0f} real multiplications and "
        f"{found.cost.bit_operations:,.0f} bit operations a sample, and an estimated "
        f"{found.cost.gate_equivalents:,.0f} gate equivalents a lane with --free-running."
    )
    ffts = sum(map(bool, fft_sizes(design)))
    results.say(
        f"That is {per_2d:,.1f} real multiplications a symbol of one polarization (RM/2D), for {kerr_steps} "
        f"Kerr step(s), {sections} PMD section(s) and {ffts} overlap-save filter(s)."
    )
    if not met:
        log.warning(
            "The design met the budget on validation data, but not on held-out data. Tighten the budget."
        )
