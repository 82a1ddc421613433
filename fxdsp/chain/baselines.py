"""Conventional receivers: dispersion compensation, digital backpropagation (DBP), and lumped PMD inverses."""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import takewhile

import numpy as np
import scipy.fft

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import Dataset, head
from fxdsp.capture.meter import Meter
from fxdsp.capture.pulse import channel_gain
from fxdsp.chain.chain import Block, Chain, interleaved
from fxdsp.chain.equalizer import FIT_SYMBOLS, equalizer_taps, fit_equalizer
from fxdsp.chain.kinds import Kind
from fxdsp.chain.model import Model
from fxdsp.chain.stream import run_chain
from fxdsp.config.schema import Config
from fxdsp.link import fibre
from fxdsp.link.pmd import JonesGrid, Realization, su2
from fxdsp.support.arrays import ComplexArray, rms
from fxdsp.support.simd import kernel, phasor
from fxdsp.support.threads import parallel_map, pieces

_CACHED_RESPONSE_VALUES = 2**23
_PIECE_SAMPLES = 2**14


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


def steps_a_span(config: Config) -> int:
    """Return the fewest steps in each span that make at least a model's steps."""
    if config.model.steps and config.link.spans:
        return math.ceil(config.model.steps / config.link.spans)
    return config.model.steps_per_span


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


def equalize(capture: Capture, training: Capture, config: Config) -> ComplexArray:
    """Return `capture.rx` through a lumped equalizer that is fitted to `training`."""
    scale = rms(training.tx)
    taps = fit_equalizer(Dataset.of(training, config, 1.0, scale), equalizer_taps(config))
    equalizer = Chain((Block(0, Kind.MIMO_FILTER, interleaved(taps)),), 1.0, scale)
    gain = Meter.of(config, training).gain(run_chain(equalizer, training), training.tx)
    return gain * run_chain(equalizer, capture)
