"""Examining a trained receiver's error for what another receiver would still gain.

Each probe is a regression of the error on signals that a missing block would add. It is fitted on the first
half of every block and judged on the second, so noise alone gains nothing.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import esnr_db
from fxdsp.chain.baselines import linear_baseline, undo_dispersion
from fxdsp.chain.chain import Chain
from fxdsp.chain.equalizer import Regression, lagged, undone_dispersion
from fxdsp.chain.fast_chain import FastChain
from fxdsp.chain.model import Model
from fxdsp.config.link import ps_per_nm
from fxdsp.config.schema import Config
from fxdsp.link import fibre
from fxdsp.link_estimation.fit import quadratic_error, total_dispersion
from fxdsp.link_estimation.profile import kerr_waveforms
from fxdsp.support.arrays import ComplexArray, rms

_SYMBOLS = 2**14
_LONG_TAPS = 127
_SHORT_TAPS = 15
_MOST_PLACES = 120
_PLACES_A_SPAN = 12
_SYMBOLS_A_TAP = 128
NOTABLE_DB = 0.5
"""A gain of this much is worth a warning."""
_BELOW_LINEAR_DB = 0.1
_EXACT = 1e-5
"""An error power below this, or −50 dB, is not worth a warning. It is added to both sides of each gain."""


def examine(model: Model, retrained: bool) -> list[str]:
    """Return a warning, with its likely cause, for each way in which the model falls short."""
    config = model.config
    data = model.calibration_blocks()
    residual = Residual.of(model.chain, data.first(data.blocks_for(_SYMBOLS)))
    refit = _refit_advice(config, retrained)
    found = [_filter_warning(residual, config, refit), *_conjugate_warnings(residual, config)]
    if model.external_data and config.link.spans and not any(found):
        found.append(_kerr_warning(residual, config, refit))
    if model.external_data and config.link.spans and not (config.training.fit_link or retrained):
        found += _unfitted_dispersion(model)
    linear_db = esnr_db(linear_baseline(model, model.held_out), model.held_out, config)
    if _gain_db(10 ** (-model.esnr_db / 10), 10 ** (-linear_db / 10)) > _BELOW_LINEAR_DB:
        found.append(
            f"The result, {model.esnr_db:.2f} dB, is below that of a linear equalizer, {linear_db:.2f} dB. "
            "Likely causes: the link or the launch power is not the stated one, the filters are too "
            "short for it, or there are too few iterations or symbols for this model."
        )
    return [warning for warning in found if warning]


def _unfitted_dispersion(model: Model) -> list[str]:
    """Where the link was not fitted, warn of a wrong total dispersion, even if other blocks hide it."""
    config = model.config
    total = total_dispersion(model.config, model.calibration)
    if total is None:
        return []
    error = 10 ** (-model.esnr_db / 10)
    if _gain_db(error + quadratic_error(total - config.link.total_beta2_ps2, config), error) < NOTABLE_DB:
        return []
    found, stated = (ps_per_nm(x, config.link.wavelength_nm) for x in (total, config.link.total_beta2_ps2))
    return [
        f"The capture has a total dispersion of {found:z.0f} ps/nm, and the CD filters undo {stated:z.0f}. "
        f"Other blocks make up for that as far as they can. {_refit_advice(config, retrained=False)}"
    ]


def _refit_advice(config: Config, retrained: bool) -> str:
    if retrained:
        return "Retraining keeps the link, so if that has changed, train from scratch."
    return "Check [link]." if config.training.fit_link else "Correct [link], or leave training.fit_link on."


def _gain_db(before: float, after: float) -> float:
    return 10 * math.log10((before + _EXACT) / (after + _EXACT))


class Probe(NamedTuple):
    """What a regression on the error gains, and its weights."""

    gain_db: float
    weights: ComplexArray


@dataclass(frozen=True, eq=False)
class Residual:
    """`out` is the chain's output at its least-squares gain, and `error` is in the `carrier`'s phase."""

    data: Dataset
    out: ComplexArray
    carrier: ComplexArray
    error: ComplexArray

    @classmethod
    def of(cls, chain: Chain, data: Dataset) -> "Residual":
        out = FastChain(chain).forward(chain.values, data.rx)
        sent = data.meter.inner(data.tx)
        detected = data.meter.detect(out)
        carrier = np.broadcast_to(data.meter.carrier(detected, sent), sent.shape)
        gain = np.vdot(detected, sent * carrier).real / np.vdot(detected, detected).real
        return cls(data, gain * out, carrier, gain * detected - sent * carrier)

    def probe(self, rows: ComplexArray) -> Probe:
        """Return what a weighted sum of `rows`, (blocks, count, n), gains, and the weights."""
        half = rows.shape[-1] // 2
        weights = -Regression.on(rows[..., :half]).weights(self.error[..., :half])
        return Probe(self.gain_db(weights @ rows[..., half:]), weights)

    def image_gain_db(self, config: Config) -> float:
        """Return what it gains to cancel the mirror image that I/Q imbalance and skew add to the input."""
        image = undo_dispersion(self.data.rx.conj(), config).astype(np.complex64)
        return self.probe(lagged(image, self.data.meter, _SHORT_TAPS)).gain_db

    def gain_db(self, added: ComplexArray) -> float:
        """Return what it gains to add this to the end of each block's symbols."""
        error = self.error[..., -added.shape[-1] :]
        return _gain_db(rms(error) ** 2, rms(error + added) ** 2)


def _filter_warning(residual: Residual, config: Config, refit: str) -> str | None:
    """Probe with a long 2×2 filter, and tell a wrong dispersion from any other linear response."""
    meter = residual.data.meter
    symbols = residual.error.size // 2
    taps = min(_LONG_TAPS, (symbols // _SYMBOLS_A_TAP) | 1)
    gain_db, weights = residual.probe(lagged(residual.out, meter, taps))
    if gain_db < NOTABLE_DB:
        return None
    identity = np.eye(2)[..., None] * np.eye(taps)[taps // 2]
    beta2_ps2 = undone_dispersion(weights.reshape(2, 2, taps) + identity, config)
    omega = fibre.angular_frequencies(residual.out.shape[-1], config.sample_rate_thz)
    detected = meter.detect(np.fft.ifft(np.fft.fft(residual.out) * fibre.dispersion(-beta2_ps2, omega)))
    sent = meter.inner(residual.data.tx)
    derotated = detected * meter.carrier(detected, sent).conj()
    error = derotated * np.vdot(derotated, sent).real / np.vdot(derotated, derotated).real - sent
    alone_db = _gain_db(rms(residual.error) ** 2, rms(error) ** 2)
    if alone_db > max(NOTABLE_DB, gain_db / 3):  # the dispersion alone explains much of the filter's gain
        more, total = (
            ps_per_nm(x, config.link.wavelength_nm) for x in (beta2_ps2, config.link.total_beta2_ps2)
        )
        return (
            f"Another dispersion would gain {alone_db:.1f} dB or more: the capture has about "
            f"{total + more:z.0f} ps/nm, and the filters undo {total:z.0f}. {refit}"
        )
    return (
        f"A longer filter behind the chain would gain {gain_db:.1f} dB. Likely causes: the front ends' "
        "responses, PDL, a timing offset, or more PMD than the sections undo. Leave out model.pmd and "
        "model.lumped_taps so that training can widen them, or raise model.lumped_taps or model.dgd_taps."
    )


def _conjugate_warnings(residual: Residual, config: Config) -> list[str]:
    """Probe for the I/Q images of the receiver and of the transmitter."""
    meter = residual.data.meter
    found = []
    receiver_db = residual.image_gain_db(config)
    if receiver_db >= NOTABLE_DB:
        found.append(
            f"A conjugate term would gain {receiver_db:.1f} dB. Likely cause: I/Q skew, gain imbalance or "
            "quadrature error in the receiver. Leave out model.iq_taps so that training can add its "
            "filter, or raise it."
        )
    # The transmitter's image is mirrored before the lasers rotate it, which conjugating the output reverses.
    rotations = np.repeat(residual.carrier**2, _SHORT_TAPS, axis=1)
    gain_db = residual.probe(lagged(residual.out, meter, _SHORT_TAPS).conj() * rotations).gain_db
    if gain_db >= NOTABLE_DB and gain_db > receiver_db:
        found.append(
            f"A conjugate term behind the chain would gain {gain_db:.1f} dB. Likely cause: I/Q skew or "
            "imbalance in the transmitter, which the chain has no block for. Calibrate the transmitter."
        )
    return found


def _kerr_warning(residual: Residual, config: Config, refit: str) -> str | None:
    """Probe with the first-order Kerr waveforms of places along the link."""
    dispersions, _ = fibre.backward_steps(config.link, 1)
    reached = np.cumsum([0, *dispersions[::-1]])
    places = np.linspace(reached.min(), reached.max(), min(_PLACES_A_SPAN * config.link.spans, _MOST_PLACES))
    waveforms = kerr_waveforms(residual.data, config, places) * residual.carrier
    half = waveforms.shape[-1] // 2
    rows = np.ascontiguousarray(waveforms[..., :half], np.complex64).reshape(len(places), -1).view(np.float32)
    gram = (rows @ rows.T).astype(float)
    error = residual.error[..., :half].astype(np.complex64)
    gram += 1e-3 * gram.diagonal().mean() * np.eye(len(gram))
    weights = -np.linalg.solve(gram, rows @ error.ravel().view(np.float32))
    gain_db = residual.gain_db(np.tensordot(weights, waveforms[..., half:], 1))
    if gain_db < NOTABLE_DB:
        return None
    return (
        f"Kerr distortion is left, and undoing it would gain {gain_db:.1f} dB or more. Likely causes: too "
        f"few model.steps_per_span, or span lengths or powers that are not those of the filters. {refit}"
    )
