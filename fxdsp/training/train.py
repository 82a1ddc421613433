"""Training a whole model: first without PMD on a simulated link, then the PMD sections on the capture."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import torch

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import Dataset, block_symbols, head, split
from fxdsp.capture.meter import Meter, esnr_db
from fxdsp.capture.pulse import channel_gain
from fxdsp.chain.chain import Chain
from fxdsp.chain.findings import Findings, LinkFit
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.config.link import ps_per_nm
from fxdsp.config.schema import Config
from fxdsp.link.pmd import realize
from fxdsp.link.simulate import DEFAULT_SYMBOLS, Stream, transmit
from fxdsp.link_estimation.dispersion import scan_dispersion
from fxdsp.link_estimation.fit import fit_link
from fxdsp.support.arrays import rms
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import serial_libraries
from fxdsp.training.decisions import decisions_warning, redecided
from fxdsp.training.initial import add_pmd_sections
from fxdsp.training.pmd_free import pmd_free_chain
from fxdsp.training.residual import examine
from fxdsp.training.stages import Stages, failure
from fxdsp.training.widen import widen

_KEPT_SCALE_DB = 0.5
_DECIDING_ROUNDS, _SETTLED_SHARE = 3, 1e-3
_LEAST_ESNR_DB = 2.0
"""An output that has nothing to do with the sent symbols measures 0 dB."""

log = logging.getLogger(__name__)


def train(
    config: Config | None = None, capture: Capture | None = None, *, start: Model | None = None
) -> Model:
    """Train a receiver on `capture`, or on a simulation of the link. A part of the data is held out.

    The link is fitted to a capture first, and the model is widened where the data calls for it.
    Given a `start`, retrain its PMD sections from where they are, and keep its link and shape. `config` then
    defaults to its own. If it has no sections, they are added to its filters as `config` says.
    """
    config = config or (start.config if start else Config())
    if (
        start
        and not start.chain.is_static
        and config.model not in (start.config.model, start.stated_config.model)
    ):
        raise FxdspError(
            "Retraining keeps the model's shape, so [model] cannot change. Train from scratch instead."
        )
    with _training(config):
        data = _Data.of(config, capture, start)
        return _retrained(start, config, data) if start else _from_scratch(config, data)


def train_imported(config: Config, filters: Chain) -> Model:
    """Return a model of CD filters and Kerr factors from elsewhere, with the sections that `config` names."""
    with _training(config):
        data = _Data.of(config, None, None)
        chain = _scaled(add_pmd_sections(filters, config), data.training)
        return _finished(chain, filters, config, data, Findings(stated=config), "imported")


@dataclass(frozen=True, eq=False)
class _Data:
    """The two parts of the data, and the fingerprints of all that the result will have seen."""

    training: Capture
    held_out: Capture
    seen: tuple[str, ...]
    is_external: bool

    @classmethod
    def of(cls, config: Config, capture: Capture | None, start: Model | None) -> "_Data":
        training, held_out = split(capture or transmit(config, realize(config), Stream.TRAINING), config)
        Meter.of(config, training)
        seen = tuple(dict.fromkeys([*(start.seen if start else ()), *training.fingerprints()]))
        return cls(training, start.unseen(held_out) if start else held_out, seen, capture is not None)

    def parts(self, chain: Chain, config: Config) -> tuple[Capture, Capture, Dataset, Dataset]:
        """Return what a model keeps of each part, the blocks to train on, and those that draw the curve."""
        kept = max(DEFAULT_SYMBOLS, 16 * block_symbols(config))
        calibration, held_out = head(self.training, kept), head(self.held_out, 4 * kept)
        blocks, watched = (
            Dataset.of(part, config, chain.input_scale, chain.output_scale)
            for part in (self.training, head(held_out, kept // 4))
        )
        return calibration, held_out, blocks, watched


def _from_scratch(config: Config, data: _Data) -> Model:
    fit = fit_link(config, data.training) if data.is_external and config.training.fit_link else None
    findings, config = Findings(stated=config, link_fit=fit), _with_link(config, fit)
    pmd_free = _for_neighbours(pmd_free_chain(config), channel_gain(data.training.rx, config.signal.rolloff))
    chain = _scaled(add_pmd_sections(pmd_free, config), data.training)
    return _finished(chain, pmd_free, config, data, findings, "trained")


def _retrained(start: Model, config: Config, data: _Data) -> Model:
    findings = start.findings.model_copy(update={"stated": config, "warnings": ()})
    config = _with_link(config, start.link_fit)
    if start.chain.is_static:
        chain = _scaled(add_pmd_sections(start.chain, config), data.training, keep=True)
        return _finished(chain, start.chain, config, data, findings, "retrained")
    stated = findings.stated and findings.stated.model_copy(update={"model": start.stated_config.model})
    config, findings = (
        config.model_copy(update={"model": start.config.model}),
        findings.model_copy(update={"stated": stated}),
    )
    chain = _scaled(start.chain, data.training, keep=True)
    return _finished(chain, start.pmd_free, config, data, findings, "retrained", may_widen=False)


def _with_link(config: Config, fit: LinkFit | None) -> Config:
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


def _finished(
    chain: Chain,
    pmd_free: Chain,
    config: Config,
    data: _Data,
    findings: Findings,
    origin: str,
    may_widen: bool = True,
) -> Model:
    """Train `chain` on the data, measure it, and warn about what is left."""
    calibration, held_out, blocks, watched = data.parts(chain, config)
    stages = Stages(config, blocks, watched, chain)
    chain = stages.sections(chain, config)
    warnings = findings.link_fit.warnings if findings.link_fit and origin == "trained" else []
    if may_widen and (data.is_external or not config.is_plain) and not (stages.uses_adam or chain.is_static):
        wider = widen(chain, config, blocks)
        warnings += wider.warnings
        if wider.additions:
            chain, config = stages.widened(wider.chain, wider.config), wider.config
            findings = findings.model_copy(update={"additions": wider.additions})
    for _ in range(_DECIDING_ROUNDS * data.training.decided):
        training, unseen = (redecided(chain, config, part) for part in (data.training, data.held_out))
        changed = np.mean(training.tx != data.training.tx)
        data = replace(data, training=training, held_out=unseen)
        calibration, held_out, blocks, watched = data.parts(chain, config)
        if changed < _SETTLED_SHARE or chain.is_static:
            break
        chain = stages.redecided(chain, config, blocks, watched)
    chain = _unbiased(_in_phase(stages.everything(chain, config), config, calibration), config, calibration)
    result = esnr_db(run_chain(chain, held_out), held_out, config)
    if not result >= _LEAST_ESNR_DB and len(stages.curve) > 1:
        raise failure(config, f"it ended at an eSNR of {result:.1f} dB", _dispersion_found(blocks, config))
    if held_out.decided:
        warnings.append(decisions_warning(held_out, result, config))
    curve = np.array(stages.curve)
    model = Model(
        config, chain, pmd_free, calibration, held_out, result, curve, data.seen, origin, data.is_external
    )
    if result >= _LEAST_ESNR_DB:
        warnings += examine(model, retrained=origin == "retrained")
    else:
        warnings.append(
            "This model has no PMD section or lumped filter, so it cannot undo a polarization change."
        )
    for warning in warnings:
        log.warning("%s", warning)
    return replace(model, findings=findings.model_copy(update={"warnings": tuple(warnings)}))


def _dispersion_found(data: Dataset, config: Config) -> str:
    found = scan_dispersion(data, config)
    if found is None:
        return "The samples match the symbols at no dispersion. "
    totals = (ps_per_nm(value, config.link.wavelength_nm) for value in (found, config.link.total_beta2_ps2))
    return "The capture has a total dispersion of {:z.0f} ps/nm, and the filters undo {:z.0f}. ".format(
        *totals
    )


def _in_phase(chain: Chain, config: Config, calibration: Capture) -> Chain:
    """Turn the polarizations to a common phase, which training leaves open if it tracks each on its own."""
    meter, last = Meter.of(config, calibration), chain.blocks[-1]
    if not meter.phase_window or not last.traits.mixes_polarizations:
        return chain
    carrier = meter.carrier(meter.detect(run_chain(chain, calibration)), meter.inner(calibration.tx))
    angle = np.angle(np.vdot(carrier[:, 0], carrier[:, 1])) / 2
    return replace(
        chain, blocks=(*chain.blocks[:-1], last.rotated(np.diag(np.exp([1j * angle, -1j * angle]))))
    )


def _unbiased(chain: Chain, config: Config, calibration: Capture) -> Chain:
    """Undo the slight shrinking that a least mean squared error brings."""
    gain = Meter.of(config, calibration).gain(run_chain(chain, calibration), calibration.tx)
    return replace(chain, output_scale=chain.output_scale * gain) if 0.25 < gain < 4 else chain


def _check_device(name: str) -> None:
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise FxdspError(f'training.device = "{name}" is not usable ({reason}). Use "cpu".') from error


@contextmanager
def _training(config: Config) -> Iterator[None]:
    """Check the settings, and leave the cores to our own threads, so that sums always have one order."""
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
