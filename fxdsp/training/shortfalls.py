"""Two ways in which a model can fall short that its error does not show."""

from fxdsp.capture.meter import esnr_db, noise_over_signal
from fxdsp.chain.baselines import linear_baseline
from fxdsp.chain.model import Model
from fxdsp.config.link import ps_per_nm
from fxdsp.error_budget.ledger import NOTABLE_DB, warning_gain_db
from fxdsp.link_estimation.fit import quadratic_error, total_dispersion

_BELOW_LINEAR_DB = 0.1
_NOTCHED = ("carrier_leak", "tones", "interleaving")


def shortfalls(model: Model) -> list[str]:
    """Return a warning, with its likely cause, for each."""
    return [*_unfitted_dispersion(model), *_below_linear(model)]


def refit_advice(model: Model) -> str:
    """Return what to do about a link that is not the model's."""
    if model.origin == "retrained":
        return "Retraining keeps the link, so if that has changed, train from scratch."
    if not model.external_data:
        return ""
    fits_link = model.config.training.fit_link
    return "Check [link]." if fits_link else "Correct [link], or leave training.fit_link on."


def _unfitted_dispersion(model: Model) -> list[str]:
    """Where the link was not fitted, warn of a wrong total dispersion, even if other blocks hide it."""
    config = model.config
    if (
        not (model.external_data and config.link.spans)
        or config.training.fit_link
        or model.origin == "retrained"
    ):
        return []
    total = total_dispersion(config, model.calibration)
    if total is None:
        return []
    error = noise_over_signal(model.esnr_db)
    if (
        warning_gain_db(error + quadratic_error(total - config.link.total_beta2_ps2, config), error)
        < NOTABLE_DB
    ):
        return []
    found, stated = (ps_per_nm(x, config.link.wavelength_nm) for x in (total, config.link.total_beta2_ps2))
    return [
        f"The capture has a total dispersion of {found:z.0f} ps/nm, and the CD filters undo {stated:z.0f}. "
        f"Other blocks make up for that as far as they can. {refit_advice(model)}"
    ]


def _below_linear(model: Model) -> list[str]:
    """A linear equalizer notches a tone, which explains its lead, and the budget has warned of that."""
    budget = model.findings.error_budget
    if budget and any(share.cause in _NOTCHED and share.cost_db >= NOTABLE_DB for share in budget.shares):
        return []
    linear_db = esnr_db(linear_baseline(model, model.held_out), model.held_out, model.config)
    if warning_gain_db(noise_over_signal(model.esnr_db), noise_over_signal(linear_db)) <= _BELOW_LINEAR_DB:
        return []
    return [
        f"The result, {model.esnr_db:.2f} dB, is below that of a linear equalizer, {linear_db:.2f} dB. "
        "Likely causes: the link or the launch power is not the stated one, the filters are too "
        "short for it, or there are too few iterations or symbols for this model."
    ]
