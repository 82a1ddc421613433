"""The error that the stated link must have, as powers over the signal's.

None of it is fitted, except the lasers' linewidth where the configuration states none.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from fxdsp.capture.meter import energy
from fxdsp.chain.fast_chain import FastChain
from fxdsp.config.link import Link
from fxdsp.config.schema import Config
from fxdsp.error_budget.excerpt import View
from fxdsp.link import fibre
from fxdsp.link.resolution import ase_over_signal
from fxdsp.link.transmitter import complex_normal
from fxdsp.support.arrays import rms

_USUAL_KHZ = 150.0
_LINEWIDTH_TOLERANCE = 2.0
_JITTER_SCATTER = 2.0
"""Over a few thousand symbols, the EEPN can be this many times its mean."""
_PHASE_BLOCK_SYMBOLS = 16
_PHASE_LAGS = (2, 6)
"""In blocks. The phase's mean squared change grows between these by what the lasers add."""
_LEAST_GROWTH = 0.15
"""Less growth than this, over the change that noise gives, is not told from none."""


def amplifier_noise(view: View, link: Link) -> float:
    """Return what this link's ASE costs behind this chain.

    The Kerr steps undo the spans that a noise has passed, but then distort it with those that it has not. So
    each span's noise is added inside the chain, where that has got back to its amplifier.
    """
    excerpt = view.excerpt
    config = excerpt.config
    ratios = [ase_over_signal(config, span) for span in reversed(link.fibres)]
    blocks = excerpt.chain.blocks
    kerr_steps = [index for index, block in enumerate(blocks) if block.traits.nonlinear]
    if window := excerpt.meter.phase_window:  # a phase from W symbols adds 1/(2W) of the noise
        ratios = [ratio * (1 + 0.5 / window) for ratio in ratios]
    if not (kerr_steps and any(ratios)):
        return sum(ratios)

    added: dict[int, float] = {}
    for spans_undone, ratio in enumerate(ratios, int(link.amplifier == "before")):
        place = [*kerr_steps, len(blocks)][round(spans_undone * len(kerr_steps) / link.spans)]
        added[place] = added.get(place, 0.0) + ratio
    rng = np.random.default_rng(0)
    clean = noisy = view.rx
    for start, stop in pairwise(sorted({0, *added, len(blocks) + 1})):
        if start in added:
            density = added[start] * rms(excerpt.detected(clean)) ** 2 * float(excerpt.meter.oversampling)
            noisy = noisy + np.float32(math.sqrt(density)) * complex_normal(clean.shape, rng)
        if blocks[start:stop]:
            part = replace(excerpt.chain, blocks=blocks[start:stop])
            fast = FastChain(part)
            clean = fast.forward(part.values, clean)
            noisy = fast.forward(part.values, noisy)
    reference, estimate = (excerpt.detected(field)[..., excerpt.examined] for field in (clean, noisy))
    # The phase that the noise's own power adds is recovered with the carrier's.
    estimate *= replace(excerpt.meter, phase_window=0).carrier(estimate, reference).conj()
    return float(energy(estimate - reference) / energy(reference))


@dataclass(frozen=True)
class Lasers:
    """Two like lasers, behind a phase estimate over `window` symbols. Their linewidths are in kHz."""

    config: Config
    window: int
    measured_khz: float

    @classmethod
    def of(cls, view: View, *, has_neighbours: bool) -> "Lasers":
        """Cross-phase modulation moves the phase as a laser does, so with neighbours nothing is measured."""
        excerpt = view.excerpt
        return cls(
            excerpt.config, excerpt.meter.phase_window, 0.0 if has_neighbours else _linewidth_khz(view)
        )

    @property
    def is_unexpected(self) -> bool:
        """Whether they are much wider than stated, and than a laboratory's usual ones."""
        return self.measured_khz > _LINEWIDTH_TOLERANCE * max(
            self.config.transceiver.linewidth_khz, _USUAL_KHZ
        )

    @property
    def is_stated(self) -> bool:
        return bool(self.config.transceiver.linewidth_khz) and not self.is_unexpected

    @property
    def linewidth_khz(self) -> float:
        return self.config.transceiver.linewidth_khz if self.is_stated else self.measured_khz

    @property
    def power(self) -> float:
        """The error that they leave. Where the phase is not tracked, that is a cause of its own."""
        return phase_noise(self.config, self.linewidth_khz, self.window) if self.window else 0.0

    def may_cause_jitter(self, power: float) -> bool:
        """Tell whether a timing error is theirs: CD compensation turns frequency noise into jitter."""
        if not self.window:
            return False
        linewidth_khz = self.linewidth_khz or _USUAL_KHZ
        without_dispersion = self.config.model_copy(update={"link": Link(spans=0)})
        enhanced = phase_noise(self.config, linewidth_khz, 1) - phase_noise(
            without_dispersion, linewidth_khz, 1
        )
        return power < _JITTER_SCATTER * enhanced

    def __str__(self) -> str:
        return f"{self.linewidth_khz:.0f} kHz a laser, as {'stated' if self.is_stated else 'measured'}"


def _linewidth_khz(view: View) -> float:
    """Return the linewidth of each of two like lasers, from how the carrier's phase wanders.

    Their phase is a Wiener process, whose mean squared change over a time t is 2π·2Δν·t.
    """
    excerpt = view.excerpt
    products = (view.detected * excerpt.tx.conj())[..., excerpt.examined]
    count = products.shape[-1] // _PHASE_BLOCK_SYMBOLS
    if count <= _PHASE_LAGS[1]:
        return 0.0
    sums = products[..., : count * _PHASE_BLOCK_SYMBOLS].reshape(*products.shape[:2], count, -1).sum(-1)
    near, far = (
        np.mean(np.angle((sums[..., lag:] * sums[..., :-lag].conj()).sum(1)) ** 2) for lag in _PHASE_LAGS
    )
    if far < (1 + _LEAST_GROWTH) * near:
        return 0.0
    seconds = np.ptp(_PHASE_LAGS) * _PHASE_BLOCK_SYMBOLS / (1e9 * excerpt.config.signal.symbol_rate_gbaud)
    return float((far - near) / (4 * math.pi * seconds) / 1e3)


def phase_noise(config: Config, linewidth_khz: float, window: int) -> float:
    """Return what two lasers of this linewidth leave behind a phase estimate over `window` symbols.

    With the variance q a symbol, a phase that is τ from the window's middle errs by q·(W/12 + τ²/W) inside
    the window, and by q·(|τ| − W/6) beyond. For the transmitter's laser τ is 0. CD compensation delays each
    frequency of the local oscillator's by its own τ, which is the equalization-enhanced phase noise (EEPN).
    """
    variance = 2 * math.pi * 1e3 * linewidth_khz / (1e9 * config.signal.symbol_rate_gbaud)
    spread = config.spread_symbols(config.link.total_beta2_ps2) / (1 + config.signal.rolloff)
    delays = (np.arange(64) + 0.5) / 64 * spread / 2
    of_oscillator = np.where(delays < window / 2, window / 12 + delays**2 / window, delays - window / 6)
    return float(variance * (window / 12 + of_oscillator.mean()))


def neighbours(config: Config) -> float:
    """Return the cross-phase modulation of the stated WDM neighbours, by the Gaussian-noise (GN) model.

    In Poggiolini's closed form, a channel Δf away adds, in each span, of the signal's power P,

        (8/27)·(γ·L_eff·P)² · [asinh(a·(Δf + R/2)) − asinh(a·(Δf − R/2))] / (π·|β₂|·L_a·R²)

    with a = π²·L_a·|β₂|·R, at the symbol rate R and L_a = 1/α. QAM gives somewhat less.
    """
    equipment = config.transceiver
    rate_thz = config.signal.symbol_rate_thz
    offsets_thz = np.arange(1, equipment.wdm_channels // 2 + 1) * equipment.wdm_spacing_ghz / 1000
    total = 0.0
    for span in config.link.fibres:
        phase_rad = fibre.span_phase_rad(span, config.signal) / fibre.MANAKOV_FACTOR
        walk_ps2 = max(abs(span.beta2_ps2_per_km), 1e-3) * min(
            1 / fibre.decay_per_km(span), span.span_length_km
        )
        a = math.pi**2 * walk_ps2 * rate_thz
        widths = np.arcsinh(a * (offsets_thz + rate_thz / 2)) - np.arcsinh(a * (offsets_thz - rate_thz / 2))
        total += 8 / 27 * phase_rad**2 * 2 * widths.sum() / (math.pi * walk_ps2 * rate_thz**2)
    return total
