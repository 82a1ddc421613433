"""A model's error budget: the steps in their order, and the error's spectrum and course in time."""

from typing import NamedTuple

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import Dataset
from fxdsp.chain.error_shares import ErrorBudget, ErrorShare
from fxdsp.chain.model import Model
from fxdsp.error_budget import rest
from fxdsp.error_budget.estimators import Estimators
from fxdsp.error_budget.excerpt import View
from fxdsp.error_budget.ledger import Ledger, in_decibels
from fxdsp.error_budget.selection import Windows, held_out_excerpts, spread_windows
from fxdsp.error_budget.separation import Separated, separate
from fxdsp.support import progress
from fxdsp.support.arrays import FloatArray


class Account(NamedTuple):
    """The budget, and what to tell the user of it."""

    budget: ErrorBudget
    warnings: list[str]


class TrainingPart(NamedTuple):
    """The training data, whole and as the blocks that were trained on, and what is known of it."""

    capture: Capture
    blocks: Dataset
    precedes_held_out: bool
    has_neighbours: bool


def account(model: Model, training: TrainingPart, refit_advice: str) -> Account:
    """Account for all of the model's error on its held-out data. Nothing here changes the model."""
    with progress.task("Accounting for the error"):
        chain = model.chain
        held_out_blocks = Dataset.of(model.held_out, model.config, chain.input_scale, chain.output_scale)
        courses = [spread_windows(model, blocks) for blocks in (training.blocks, held_out_blocks)]
        in_training = courses[0].excerpt.as_recorded
        excerpts = held_out_excerpts(model, training.capture if training.precedes_held_out else None)
        pieces = [
            separate(Estimators(excerpt, in_training, model.held_out.decided, model.external_data))
            for excerpt in excerpts
        ]
        ledger = Ledger(model, in_training, has_neighbours=training.has_neighbours)
        ledger.add_identified(pieces)
        ledger.add_expected(pieces[0].left)
        ledger.add_rest(pieces)
    warnings = [warning.replace("{refit}", refit_advice).rstrip() for warning in ledger.warnings]
    return Account(_budget(model, ledger.shares, pieces, courses, training.capture), warnings)


def _budget(
    model: Model, shares: list[ErrorShare], pieces: list[Separated], courses: list[Windows], training: Capture
) -> ErrorBudget:
    def spectrum_db(views: list[View]) -> tuple[float, ...]:
        return tuple(map(in_decibels, np.mean([rest.spectrum(view.at_symbols) for view in views], axis=0)))

    first_held_out = training.blocks * training.symbols
    held_out_symbols = model.held_out.blocks * model.held_out.symbols
    places = np.concatenate(
        [courses[0].places * first_held_out, first_held_out + courses[1].places * held_out_symbols]
    )
    cycles = (np.arange(rest.BANDS) + 0.5) / rest.BANDS - 0.5
    return ErrorBudget(
        shares=tuple(shares),
        frequency_ghz=tuple((cycles * model.config.signal.symbol_rate_gbaud).tolist()),
        spectrum_db=spectrum_db([piece.left.excerpt.as_recorded for piece in pieces]),
        unexplained_spectrum_db=spectrum_db([piece.left for piece in pieces]),
        symbol=tuple(places.round().astype(int).tolist()),
        course_db=tuple(in_decibels(power) for course in courses for power in _block_powers(course)),
        first_held_out_symbol=first_held_out,
    )


def _block_powers(windows: Windows) -> FloatArray:
    """Return each window's error at the chain's own gain."""
    excerpt = windows.excerpt
    view = excerpt.as_recorded
    error = (view.estimate / view.gain - excerpt.tx)[..., excerpt.examined]
    return np.mean(abs(error) ** 2, (1, 2))
