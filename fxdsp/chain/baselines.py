"""The receivers that LDBP-PMD is compared with. Each is followed by one lumped PMD inverse."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import takewhile

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.optimize

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import Dataset, head
from fxdsp.capture.meter import Meter
from fxdsp.capture.pulse import channel_gain
from fxdsp.chain.chain import Block, Chain, interleaved
from fxdsp.chain.equalizer import FIT_SYMBOLS, Regression, equalizer_taps, fit_equalizer, lagged
from fxdsp.chain.kinds import Kind
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.config.schema import Config
from fxdsp.link import fibre
from fxdsp.link.pmd import JonesGrid, Realization, realize, su2
from fxdsp.support import progress
from fxdsp.support.arrays import ComplexArray, rms
from fxdsp.support.simd import kernel, phasor
from fxdsp.support.threads import parallel_map, pieces

_LEVEL_SYMBOLS = 2**12
_LEVEL_BOUNDS_DB = (-12, 8)
_LEVEL_TOLERANCE_DB = 0.05
_CACHED_RESPONSE_VALUES = 2**23
_PIECE_SAMPLES = 2**14


@dataclass(frozen=True)
class Baseline:
    """A conventional receiver's result, for comparison.

    Attributes:
        name: What the receiver is, in words.
        pmd_inverse: The lumped PMD inverse behind it: "ideal" if it was made from the link's true PMD, or
            "fitted" if it is a least-squares equalizer.
        esnr_db: Its effective SNR, in dB.
        esnr_ci95_db: Half the width of that figure's 95 % confidence interval.
    """

    name: str
    pmd_inverse: str
    esnr_db: float
    esnr_ci95_db: float = 0.0


def _omega(field: ComplexArray, config: Config) -> np.ndarray:
    return fibre.angular_frequencies(field.shape[-1], config.sample_rate_thz)


def undo_dispersion(field: ComplexArray, config: Config) -> ComplexArray:
    """Compensate the whole link's dispersion, and nothing else."""
    response = fibre.dispersion(-config.link.total_beta2_ps2, _omega(field, config))
    return scipy.fft.ifft(scipy.fft.fft(field) * response)


def backpropagate(field: ComplexArray, config: Config, steps_per_span: int) -> ComplexArray:
    """Run split-step Fourier DBP on blocks, (blocks, 2, n), of unit power in each polarization."""
    dispersions, rad_per_w = fibre.backward_steps(config.link, steps_per_span)
    omega = _omega(field, config)
    response = lru_cache(_CACHED_RESPONSE_VALUES // len(omega))(
        lambda beta2_ps2: fibre.dispersion(-beta2_ps2, omega)
    )

    def run(part: slice) -> ComplexArray:
        current = field[part].astype(np.complex128)
        for beta2_ps2, weight in zip(dispersions.round(7), [*rad_per_w, 0.0], strict=True):
            spectrum = scipy.fft.fft(current, overwrite_x=True)
            spectrum *= response(beta2_ps2)
            current = scipy.fft.ifft(spectrum, overwrite_x=True)
            _rotate_by_power(current, -weight * config.signal.power_w / 2)
        return current

    return np.concatenate(parallel_map(run, pieces(len(field), _PIECE_SAMPLES // field.shape[-1])))


def pmd_free_dbp_db(capture: Capture, config: Config, steps_per_span: int | None = None) -> float:
    """Return the eSNR of frequency-domain DBP, at its best gain, on a capture of a link without PMD."""
    scale = channel_gain(capture, config.signal.rolloff) / rms(capture.rx)
    out = backpropagate(capture.rx * scale, config, steps_per_span or config.model.steps_per_span)
    meter = Meter.of(config, capture)
    return meter.esnr_db(out * meter.gain(out, capture.tx), capture.tx)


@kernel
def _rotate_by_power(field: ComplexArray, factor: float) -> None:
    """Rotate each sample's phase by `factor` times its power, in place: the Kerr step."""
    for block in range(len(field)):
        for n in range(field.shape[2]):
            x, y = field[block, 0, n], field[block, 1, n]
            cos, sin = phasor(factor * (x.real**2 + x.imag**2 + y.real**2 + y.imag**2))
            field[block, 0, n] = x * complex(cos, sin)
            field[block, 1, n] = y * complex(cos, sin)


def undo_pmd(field: ComplexArray, config: Config, pmd: Realization | None) -> ComplexArray:
    """Apply the exact inverse of the link's accumulated PMD."""
    grid = JonesGrid(_omega(field, config))
    spectrum = scipy.fft.fft(field)
    for span in filter(None, reversed(pmd or ())):
        spectrum = np.einsum("jin,bjn->bin", su2(grid(span)).conj(), spectrum)
    return scipy.fft.ifft(spectrum)


def fitting_data(model: Model) -> Capture:
    """Return enough of the training data to fit a gain or an equalizer."""
    return head(model.calibration, max(FIT_SYMBOLS, 8 * Meter.of(model.config, model.calibration).edge))


def corrected(model: Model, *captures: Capture) -> list[Capture]:
    """Return the captures as the model's first CD filter gets them, at the power of its input.

    So every baseline has the model's correction of the receiver's I/Q imbalance and skew.
    """
    front = tuple(takewhile(lambda block: block.traits.rewritable, model.chain.blocks))
    if not front:
        return [replace(capture, rx=capture.rx * model.chain.input_scale) for capture in captures]
    chain = Chain(front, model.chain.input_scale)
    training = fitting_data(model)
    rolloff = model.config.signal.rolloff
    sides = (replace(training, rx=rx) for rx in (training.rx * chain.input_scale, run_chain(chain, training)))
    before, after = (rms(side.rx) / channel_gain(side, rolloff) for side in sides)
    return [replace(c, rx=run_chain(replace(chain, output_scale=before / after), c)) for c in captures]


def linear_baseline(model: Model, capture: Capture) -> ComplexArray:
    """Return the output of dispersion compensation and a fitted equalizer."""
    both = corrected(model, capture, fitting_data(model))
    linear, training = (replace(part, rx=undo_dispersion(part.rx, model.config)) for part in both)
    return equalize(linear, training, model.config)


def evaluate_baselines(model: Model, capture: Capture) -> list[Baseline]:
    """Return each baseline's eSNR on `capture`.

    They get the model's link, fitted or stated. Gains and equalizers come from the training data.
    """
    config = model.config
    steps = model.config.model.steps_per_span
    gain = channel_gain(model.calibration, config.signal.rolloff)
    training, capture = corrected(model, fitting_data(model), capture)
    if model.external_data and not model.link_fit and config.link.spans:
        level = _best_level(replace(training, rx=training.rx * gain), config)
        training, capture = (replace(part, rx=part.rx * level) for part in (training, capture))
    dbp_name = f"DBP, {steps} steps a span" if steps > 1 else "DBP, 1 step a span"
    receivers: dict[str, Callable[[Capture], ComplexArray]] = {
        "Dispersion compensation": lambda data: undo_dispersion(data.rx, config),
        dbp_name: lambda data: backpropagate(data.rx * gain, config, steps),
        "LDBP without PMD sections": partial(
            run_chain, replace(model.pmd_free, input_scale=1.0, output_scale=1.0)
        ),
    }
    origin = _ideal_origin(model, training, capture)
    pmd = realize(origin) if origin else None
    results = []
    with progress.task("Running the baselines", len(receivers)) as advance:
        for name, receive in receivers.items():
            fit = replace(training, rx=receive(training))
            out = receive(capture)
            if origin:
                scale = Meter.of(config, fit).gain(undo_pmd(fit.rx, config, pmd), fit.tx)
                inverse = "ideal"
                out = scale * undo_pmd(out, config, pmd)
            else:
                inverse = "fitted"
                out = equalize(replace(capture, rx=out), fit, config)
            measured = Meter.of(config, capture).measure(out, capture.tx)
            results.append(Baseline(name, inverse, measured.esnr_db, measured.ci95_db))
            advance(1)
    return results


def _ideal_origin(model: Model, training: Capture, capture: Capture) -> Config | None:
    """Return the simulation that both captures came from, if the inverse of its true PMD is a fair baseline.

    That PMD is all that the ideal inverse knows, so it serves only where nothing else is to be undone.
    """
    origin = capture.simulated_with
    if not (origin and training.simulated_with and _same_fibre(origin, training.simulated_with)):
        return None
    corrects_receiver = model.chain.blocks[0].traits.rewritable
    return origin if origin.is_plain and not corrects_receiver else None


def _best_level(training: Capture, config: Config) -> float:
    """Return the factor on the input that suits DBP best.

    Even without a fitted link, a model's sections learn the launch power through their gains.
    """
    data = Dataset.of(training, config, 1.0, rms(training.tx))
    data = data.first(data.blocks_for(_LEVEL_SYMBOLS))
    sent = data.meter.inner(data.tx)

    def error(level_db: float) -> float:
        out = backpropagate(data.rx * 10 ** (level_db / 20), config, config.model.steps_per_span)
        regression = Regression.on(lagged(out, data.meter, equalizer_taps(config)))
        estimate = regression.track(sent, data.meter) @ regression.rows
        return rms(estimate - sent * data.meter.carrier(estimate, sent))

    found = scipy.optimize.minimize_scalar(
        error, bounds=_LEVEL_BOUNDS_DB, options={"xatol": _LEVEL_TOLERANCE_DB}
    )
    return float(10 ** (found.x / 20))


def _same_fibre(a: Config, b: Config) -> bool:
    keys = {"pmd_seed", "pmd_redrawn_span", "pmd_drift_rad"}
    return (a.link, a.simulation.model_dump(include=keys)) == (b.link, b.simulation.model_dump(include=keys))


def equalize(capture: Capture, training: Capture, config: Config) -> ComplexArray:
    """Return `capture.rx` through a lumped equalizer that is fitted to `training`."""
    scale = rms(training.tx)
    taps = fit_equalizer(Dataset.of(training, config, 1.0, scale), equalizer_taps(config))
    equalizer = Chain((Block(0, Kind.MIMO_FILTER, interleaved(taps)),), 1.0, scale)
    gain = Meter.of(config, training).gain(run_chain(equalizer, training), training.tx)
    return gain * run_chain(equalizer, capture)
