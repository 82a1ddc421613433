"""Training a whole model: first without PMD on a simulated link, then the PMD sections on the capture."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import Dataset, block_symbols, head, split
from fxdsp.capture.meter import Meter, esnr_db
from fxdsp.config.schema import Config
from fxdsp.link.pmd import realize
from fxdsp.link.simulate import DEFAULT_SYMBOLS, Stream, transmit
from fxdsp.receiver.chain import Chain
from fxdsp.receiver.fast_chain import FastChain
from fxdsp.receiver.model import LEVEL_TOLERANCE_DB, Model
from fxdsp.receiver.stream import run_chain
from fxdsp.support import progress
from fxdsp.support.arrays import rms
from fxdsp.support.errors import FxdspError
from fxdsp.support.threads import serial_libraries
from fxdsp.training import adam, gauss_newton
from fxdsp.training.initial import add_pmd_sections, aligned
from fxdsp.training.module import LdbpPmd, train_only, trainable_parameters
from fxdsp.training.pmd_free import pmd_free_chain

_CURVE_POINTS = 150
_LEAST_ESNR_DB = 2.0
"""An output that has nothing to do with the sent symbols measures 0 dB."""

log = logging.getLogger(__name__)


def train(
    config: Config | None = None, capture: Capture | None = None, *, start: Model | None = None
) -> Model:
    """Train a receiver on `capture`, or on a simulation of the link. A part of the data is held out.

    Given a `start`, retrain its PMD sections from where they are. `config` then defaults to its own.
    If it has none, they are added to its filters as `config` says.
    """
    config = config or (start.config if start else Config())
    if start and start.chain.is_static:
        return train_from(config, capture, start, start.chain)
    if start and config.model != start.config.model:
        raise FxdspError(
            "Retraining keeps the model's shape, so [model] cannot change. Train from scratch instead."
        )
    return train_from(config, capture, start, None)


def train_from(config: Config, capture: Capture | None, start: Model | None, filters: Chain | None) -> Model:
    """Do `train`. Given `filters`, add PMD sections to those instead of training a first stage."""
    _check_device(config.training.device)
    if config.training.learning_rate and config.training.optimizer != "adam":
        log.warning("training.learning_rate is for Adam; Gauss-Newton sets its own steps.")
    origin, external_data = (
        "retrained" if start else "imported" if filters else "trained",
        capture is not None,
    )
    with _one_thread_each():
        if capture is None:
            capture = transmit(config, realize(config), Stream.TRAINING)
        training, held_out = split(capture, config)
        Meter.of(config, training)
        if start:
            held_out = start.unseen(held_out)
        pmd_free = filters or (start.pmd_free if start else pmd_free_chain(config))
        chain = _scaled(
            start.chain if start and not filters else add_pmd_sections(pmd_free, config),
            training,
            keep=bool(start),
        )
        kept = max(DEFAULT_SYMBOLS, 16 * block_symbols(config))
        calibration, held_out = head(training, kept), head(held_out, 4 * kept)
        chain, curve = _train_pmd(chain, config, training, head(held_out, kept // 4))
    chain = _unbiased(_in_phase(chain, config, calibration), config, calibration)
    result = esnr_db(run_chain(chain, held_out), held_out, config)
    if not result >= _LEAST_ESNR_DB:
        if len(curve) > 1:
            raise _failure(config, f"it ended at an eSNR of {result:.1f} dB")
        log.warning(
            "This model has no PMD section or lumped filter, so it cannot undo a polarization change."
        )
    seen = tuple(dict.fromkeys([*(start.seen if start else ()), *training.fingerprints()]))
    return Model(
        config, chain, pmd_free, calibration, held_out, result, np.array(curve), seen, origin, external_data
    )


def _scaled(chain: Chain, training: Capture, keep: bool) -> Chain:
    """Normalize to the data. With `keep`, an input scale that still fits stays, as hardware's would."""
    scale = 1 / rms(training.rx)
    fits = keep and abs(20 * math.log10(scale / chain.input_scale)) < LEVEL_TOLERANCE_DB
    return replace(chain, input_scale=chain.input_scale if fits else scale, output_scale=rms(training.tx))


def _train_pmd(
    chain: Chain, config: Config, training: Capture, held_out: Capture
) -> tuple[Chain, list[tuple[int, float]]]:
    """Return the trained chain and its learning curve. The held-out data is watched, and decides nothing."""
    settings = config.training
    data, watched = (
        Dataset.of(part, config, chain.input_scale, chain.output_scale) for part in (training, held_out)
    )
    fast = FastChain(chain)

    def measure(current: Chain) -> float:
        with np.errstate(invalid="ignore", over="ignore"):  # divergence gets a message of its own
            return watched.meter.esnr_db(fast.forward(current.values, watched.rx), watched.tx)

    curve = [(0, measure(chain))]
    has_sections = not chain.is_static
    uses_adam = settings.optimizer == "adam"
    if has_sections and not uses_adam:
        chain = aligned(chain, data)
        curve.append((1, measure(chain)))
    module = LdbpPmd(replace(chain, input_scale=1.0, output_scale=1.0), config.model.pmd).to(settings.device)
    rng = np.random.default_rng([settings.seed, 1])
    first_stage = (settings.iterations or (adam if uses_adam else gauss_newton).ITERATIONS) * has_sections
    stages = {
        "the PMD sections": (False, first_stage),
        "everything": (True, first_stage + settings.joint_iterations),
    }
    for title, (everything, last) in stages.items():
        iterations = range(curve[-1][0] + 1, last + 1)
        if not iterations:
            continue
        train_only(module, lambda traits, everything=everything: everything or traits.rewritable)  # type: ignore[misc]
        if uses_adam:
            steps = adam.adam(module, data, config, rng)
        else:
            steps = gauss_newton.gauss_newton(module, data, rng, settings.batch_blocks)
        with progress.task(f"Training {title}", len(iterations)) as advance:
            for iteration, loss in zip(iterations, steps, strict=False):
                if not math.isfinite(loss) or not all(
                    p.isfinite().all() for p in trainable_parameters(module)
                ):
                    raise _failure(config, f"it diverged at iteration {iteration}")
                if iteration % math.ceil(last / _CURVE_POINTS) == 0 or iteration == last:
                    curve.append((iteration, measure(module.to_chain())))
                advance(1)
    return chain.with_values(module.to_chain().values), curve


def _in_phase(chain: Chain, config: Config, calibration: Capture) -> Chain:
    """Turn the polarizations to a common phase, which training leaves open if it tracks each on its own."""
    meter, last = Meter.of(config, calibration), chain.blocks[-1]
    if not meter.phase_window or not last.traits.mixes_polarizations:
        return chain
    carrier = meter.carrier(meter.detect(run_chain(chain, calibration)), meter.inner(calibration.tx))
    angle = np.angle(np.vdot(carrier[:, 0], carrier[:, 1])) / 2
    return replace(
        chain, blocks=(*chain.blocks[:-1], last.turned(np.diag(np.exp([1j * angle, -1j * angle]))))
    )


def _unbiased(chain: Chain, config: Config, calibration: Capture) -> Chain:
    """Undo the slight shrinking that a least mean squared error brings."""
    gain = Meter.of(config, calibration).gain(run_chain(chain, calibration), calibration.tx)
    return replace(chain, output_scale=chain.output_scale * gain) if 0.25 < gain < 4 else chain


def _failure(config: Config, how: str) -> FxdspError:
    remedy = (
        "Check that [link] and [signal] describe the capture, and that symbol n of tx is at sample 2n of rx."
    )
    if config.training.optimizer == "adam":
        remedy = f"Lower training.learning_rate, raise training.iterations, or use gauss-newton. {remedy}"
    return FxdspError(f"Training did not converge: {how}. No model was stored. {remedy}")


def _check_device(name: str) -> None:
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise FxdspError(f'training.device = "{name}" is not usable ({reason}). Use "cpu".') from error


@contextmanager
def _one_thread_each() -> Iterator[None]:
    """Leave the cores to our own threads. Sums then have one order on any number of cores."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with serial_libraries(), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(before)
