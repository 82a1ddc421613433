"""Training a whole model: first without PMD on a simulated link, then the PMD sections on the capture."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import Dataset, block_symbols, head, split
from fxdsp.capture.meter import Meter, esnr_db
from fxdsp.capture.pulse import channel_gain, shows_neighbours
from fxdsp.capture.resampling import at_chain_rate
from fxdsp.chain.chain import Chain
from fxdsp.chain.decide import with_payload_decided
from fxdsp.chain.findings import Findings, LinkFit
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.config.link import ps_per_nm
from fxdsp.config.schema import Config
from fxdsp.error_budget.account import TrainingPart, account
from fxdsp.gauss_newton.retrain import plausible_gain
from fxdsp.link.pmd import realize
from fxdsp.link.simulate import DEFAULT_SYMBOLS, Stream, transmit
from fxdsp.link_estimation.fit import fit_link, scanned_dispersion
from fxdsp.long_steps.build import check_filter_lengths, takes_long_steps
from fxdsp.support.arrays import rms
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import serial_libraries
from fxdsp.training.decisions import decisions_warning, redecided
from fxdsp.training.initial import add_pmd_sections
from fxdsp.training.long_steps import train_long_steps
from fxdsp.training.low_pass import with_low_pass
from fxdsp.training.pmd_free import pmd_free_chain
from fxdsp.training.sample_rate import low_rate_warnings
from fxdsp.training.shortfalls import refit_advice, shortfalls
from fxdsp.training.stages import Stages, failure
from fxdsp.training.widen import widen

_KEPT_SCALE_DB = 0.5
_DECIDING_ROUNDS = 3
_SETTLED_SHARE = 1e-3
"""Decision-directed training ends once a round changes less than this share of the decisions."""
_LEAST_ESNR_DB = 2.0
"""An output that has nothing to do with the sent symbols measures 0 dB."""

log = logging.getLogger(__name__)


def train(
    config: Config | None = None, capture: Capture | None = None, *, start: Model | None = None
) -> Model:
    """Train a floating-point LDBP-PMD receiver. A part of the data is held out to measure it.

    The CD filters and Kerr steps are trained on a simulation of the link without PMD, and the PMD sections on
    the data. With `model.steps` or WDM neighbours, the Kerr steps are trained on the data too. Given a
    capture, the link is fitted to it first, and the model is widened where the data calls for it.

    Args:
        config: The link, the signal, the model's shape and the training settings.
            By default that of `start`, or else the paper's.
        capture: The received samples and the sent or decided symbols. By default, the link is simulated.
            At another rate than the chain's, it is resampled ideally. If `tx` has zeros for the payload,
            that is decided with the help of the other symbols.
        start: A model to retrain after the PMD has changed. Its PMD sections go on from where they are, and
            its link and shape are kept. If it has no sections, they are added as `config` says.

    Returns:
        The model. Warnings are logged, and kept in its `findings`.

    Raises:
        FxdspError: The data is too short or does not match the link, `config` changes the shape of `start`,
            or training did not converge.
    """
    config = config or (start.config if start else Config())
    keeps_shape = start is not None and not start.chain.is_static
    if start and keeps_shape and config.model not in (start.config.model, start.stated_config.model):
        raise FxdspError(
            "Retraining keeps the model's shape, so [model] cannot change. Train from scratch instead."
        )
    if start and config.model.oversampling != start.config.model.oversampling:
        raise FxdspError("Retraining keeps model.samples_per_symbol. Train from scratch instead.")
    if not start and takes_long_steps(config, has_neighbours=False):
        check_filter_lengths(config)
    with _training(config):
        data = _Data.of(config, with_payload_decided(config, capture) if capture else None, start)
        return _retrained(start, config, data) if start else _from_scratch(config, data)


def train_imported(config: Config, filters: Chain, low_pass_edge: float) -> Model:
    """Return a model of CD filters and Kerr factors from elsewhere, with the sections that `config` names.

    They were trained behind an ideal low-pass with this edge, in cycles a sample.
    """
    with _training(config):
        data = _Data.of(config, None, None)
        filters = with_low_pass(_scaled(filters, data.training), low_pass_edge, config, data.training)
        filters = replace(filters, input_scale=1.0, output_scale=1.0)
        chain = _scaled(add_pmd_sections(filters, config), data.training)
        return _finished(_Draft(chain, filters, config, Findings(stated=config), "imported"), data)


class _Parts(NamedTuple):
    """What a model keeps of each part of the data, the blocks to train on, and those that draw the curve."""

    calibration: Capture
    held_out: Capture
    blocks: Dataset
    watched: Dataset


@dataclass(frozen=True, eq=False)
class _Data:
    """The two parts of the data, and the fingerprints of all that the result will have seen."""

    training: Capture
    held_out: Capture
    seen: tuple[str, ...]
    is_external: bool
    has_neighbours: bool
    """Whether the spectrum showed any, at the capture's own rate."""
    is_continuous: bool
    """Whether each held-out block goes on from the end of a training block."""

    @classmethod
    def of(cls, config: Config, capture: Capture | None, start: Model | None) -> "_Data":
        whole = capture or transmit(config, realize(config), Stream.TRAINING)
        training, held_out = split(whole, config)
        Meter.of(config, training)  # refuses blocks that are too short
        seen = tuple(dict.fromkeys([*(start.seen if start else ()), *training.fingerprints()]))
        held_out = start.unseen(held_out) if start else held_out
        return cls(
            training=at_chain_rate(training, config),
            held_out=at_chain_rate(held_out, config),
            seen=seen,
            is_external=capture is not None,
            has_neighbours=shows_neighbours(training, config.signal.rolloff),
            is_continuous=training.blocks == held_out.blocks == whole.blocks,
        )

    def parts(self, chain: Chain, config: Config) -> _Parts:
        kept = max(DEFAULT_SYMBOLS, 16 * block_symbols(config))
        calibration = head(self.training, kept)
        held_out = head(self.held_out, 4 * kept)
        blocks, watched = (
            Dataset.of(part, config, chain.input_scale, chain.output_scale)
            for part in (self.training, head(held_out, kept // 4))
        )
        return _Parts(calibration, held_out, blocks, watched)


@dataclass(frozen=True, eq=False)
class _Draft:
    """A model in training. The fields are those of `Model`."""

    chain: Chain
    pmd_free: Chain
    config: Config
    findings: Findings
    origin: str


def _from_scratch(stated: Config, data: _Data) -> Model:
    fit = fit_link(stated, data.training) if data.is_external and stated.training.fit_link else None
    config = _with_link(stated, fit)
    notes: tuple[str, ...] = ()
    if takes_long_steps(config, has_neighbours=data.has_neighbours):
        pmd_free, config, notes = train_long_steps(config, data.training)
    else:
        pmd_free = _for_neighbours(pmd_free_chain(config), channel_gain(data.training, config.signal.rolloff))
    chain = _scaled(add_pmd_sections(pmd_free, config), data.training)
    findings = Findings(stated=stated, link_fit=fit, warnings=tuple(fit.warnings) if fit else (), notes=notes)
    return _finished(_Draft(chain, pmd_free, config, findings, "trained"), data)


def _retrained(start: Model, stated: Config, data: _Data) -> Model:
    findings = start.findings.model_copy(update={"stated": stated, "warnings": (), "offers": ()})
    config = _with_link(stated, start.link_fit)
    if start.chain.is_static:
        if start.config.model.steps:  # the steps stay as they were trained
            kept = start.config.model.model_dump(
                include={"steps", "steps_per_span", "power_taps", "power_decimation"}
            )
            config = config.model_copy(update={"model": config.model.model_copy(update=kept)})
        chain = _scaled(add_pmd_sections(start.chain, config), data.training, keep=True)
        return _finished(_Draft(chain, start.chain, config, findings, "retrained"), data)
    stated = stated.model_copy(update={"model": start.stated_config.model})
    findings = findings.model_copy(update={"stated": stated})
    config = config.model_copy(update={"model": start.config.model})
    chain = _scaled(start.chain, data.training, keep=True)
    return _finished(_Draft(chain, start.pmd_free, config, findings, "retrained"), data, may_widen=False)


def _with_link(config: Config, fit: LinkFit | None) -> Config:
    """Return the configuration with the fitted link, if that was adopted."""
    if not (fit and fit.adopted):
        return config
    simulation = config.simulation
    if (simulation.pmd_redrawn_span or 0) > fit.link.spans:
        simulation = simulation.model_copy(update={"pmd_redrawn_span": None})
    return config.model_copy(update={"link": fit.link, "simulation": simulation})


def _for_neighbours(chain: Chain, gain: float) -> Chain:
    """Strengthen the Kerr steps for an input in which WDM neighbours take a part of the unit power."""
    blocks = (replace(b, values=b.values * gain**2) if b.traits.nonlinear else b for b in chain.blocks)
    return replace(chain, blocks=tuple(blocks))


def _scaled(chain: Chain, training: Capture, keep: bool = False) -> Chain:
    """Normalize to the data. With `keep`, an input scale that still fits stays, as hardware's would."""
    scale = 1 / rms(training.rx)
    fits = keep and abs(20 * math.log10(scale / chain.input_scale)) < _KEPT_SCALE_DB
    return replace(chain, input_scale=chain.input_scale if fits else scale, output_scale=rms(training.tx))


def _finished(draft: _Draft, data: _Data, *, may_widen: bool = True) -> Model:
    """Train the draft's chain on the data, measure it, and warn about what is left."""
    parts = data.parts(draft.chain, draft.config)
    stages = Stages(draft.config, parts.blocks, parts.watched, draft.chain)
    untrained = draft.chain
    draft = replace(draft, chain=stages.sections(draft.chain, draft.config))
    may_lack_blocks = data.is_external or not draft.config.is_plain or draft.config.model.oversampling < 2
    if may_widen and may_lack_blocks and not (stages.uses_adam or draft.chain.is_static):
        draft = _widened(draft, untrained, parts.blocks, stages)
    config = draft.config
    chain = draft.chain
    if data.training.decided:
        chain, parts = _decision_directed(chain, config, data, stages)
    chain = stages.everything(chain, config)
    chain = _unbiased(_in_phase(chain, config, parts.calibration), config, parts.calibration)
    result_db = esnr_db(run_chain(chain, parts.held_out), parts.held_out, config)
    if not result_db >= _LEAST_ESNR_DB and len(stages.curve) > 1:
        evidence = _dispersion_found(parts.calibration, config)
        raise failure(config, f"it ended at an eSNR of {result_db:.1f} dB", evidence)
    model = Model(
        config=config,
        chain=chain,
        pmd_free=draft.pmd_free,
        calibration=parts.calibration,
        held_out=parts.held_out,
        esnr_db=result_db,
        learning_curve=np.array(stages.curve),
        seen=data.seen,
        origin=draft.origin,
        external_data=data.is_external,
    )
    training = TrainingPart(data.training, parts.blocks, data.is_continuous, data.has_neighbours)
    findings = _examined(model, draft.findings, training)
    for warning in findings.warnings:
        log.warning("%s", warning)
    return replace(model, findings=findings)


def _widened(draft: _Draft, untrained: Chain, blocks: Dataset, stages: Stages) -> _Draft:
    """Add the blocks that the data calls for, and train with them."""
    wider = widen(draft.chain, untrained, draft.config, blocks)
    warnings = (*draft.findings.warnings, *wider.warnings)
    findings = draft.findings.model_copy(update={"warnings": warnings, "offers": wider.offers})
    if not wider.additions:
        return replace(draft, findings=findings)
    return replace(
        draft,
        chain=stages.widened(wider.chain, wider.config),
        config=wider.config,
        findings=findings.model_copy(update={"additions": wider.additions}),
    )


def _decision_directed(chain: Chain, config: Config, data: _Data, stages: Stages) -> tuple[Chain, _Parts]:
    """Decide again and retrain, in turn. Return the chain, and the data with the last decisions."""
    for _ in range(_DECIDING_ROUNDS):
        training = redecided(chain, config, data.training)
        changed_share = np.mean(training.tx != data.training.tx)
        data = replace(data, training=training, held_out=redecided(chain, config, data.held_out))
        parts = data.parts(chain, config)
        if changed_share < _SETTLED_SHARE or chain.is_static:
            break
        chain = stages.redecided(chain, config, parts.blocks, parts.watched)
    return chain, parts


def _examined(model: Model, findings: Findings, training: TrainingPart) -> Findings:
    """Add the error budget, and a warning for each way in which the model falls short."""
    warnings = list(findings.warnings)
    if model.held_out.decided:
        warnings.append(decisions_warning(model))
    if not model.esnr_db >= _LEAST_ESNR_DB:
        warnings.append(
            "This model has no PMD section or lumped filter, so it cannot undo a polarization change."
        )
        return findings.model_copy(update={"warnings": tuple(warnings), "error_budget": None})
    found = account(replace(model, findings=findings), training, refit_advice(model))
    findings = findings.model_copy(update={"error_budget": found.budget})
    warnings += [*found.warnings, *shortfalls(replace(model, findings=findings)), *low_rate_warnings(model)]
    return findings.model_copy(update={"warnings": tuple(warnings)})


def _dispersion_found(data: Capture, config: Config) -> str:
    found_ps2 = scanned_dispersion(config, data)
    if found_ps2 is None:
        return "The samples match the symbols at no dispersion. "
    found = ps_per_nm(found_ps2, config.link.wavelength_nm)
    undone = ps_per_nm(config.link.total_beta2_ps2, config.link.wavelength_nm)
    return f"The capture has a total dispersion of {found:z.0f} ps/nm, and the filters undo {undone:z.0f}. "


def _in_phase(chain: Chain, config: Config, calibration: Capture) -> Chain:
    """Rotate the polarizations to a common phase, which training leaves open if it tracks each apart."""
    meter = Meter.of(config, calibration)
    last = chain.blocks[-1]
    if not meter.phase_window or not last.traits.mixes_polarizations:
        return chain
    carrier = meter.carrier(meter.detect(run_chain(chain, calibration)), meter.inner(calibration.tx))
    angle = np.angle(np.vdot(carrier[:, 0], carrier[:, 1])) / 2
    rotation = np.diag(np.exp([1j * angle, -1j * angle]))
    return replace(chain, blocks=(*chain.blocks[:-1], last.rotated(rotation)))


def _unbiased(chain: Chain, config: Config, calibration: Capture) -> Chain:
    """Undo the bias of an MMSE estimate, which shrinks it slightly."""
    gain = Meter.of(config, calibration).gain(run_chain(chain, calibration), calibration.tx)
    return replace(chain, output_scale=chain.output_scale * plausible_gain(gain))


def _check_device(name: str) -> None:
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise FxdspError(f'training.device = "{name}" is not usable ({reason}). Use "cpu".') from error


@contextmanager
def _training(config: Config) -> Iterator[None]:
    """Check the settings, and leave the cores to fxdsp's threads, so that sums always have one order."""
    _check_device(config.training.device)
    if config.training.learning_rate and config.training.optimizer != "adam":
        log.warning("training.learning_rate is for Adam; Gauss-Newton sets its own steps.")
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with serial_libraries(), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(before)
