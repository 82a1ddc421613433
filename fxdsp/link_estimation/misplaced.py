"""Why a capture's total dispersion is not the stated one: other spans, or dispersion at an end of the link.

The total is the same in each case, but the Kerr distortion is not. It shows at which accumulated dispersions
the power was high. Each explanation gives a first-order waveform, and the right one matches the error best.
"""

from dataclasses import dataclass

import numpy as np

from fxdsp.config.link import Link, ps_per_nm
from fxdsp.config.schema import Config
from fxdsp.link import fibre
from fxdsp.link_estimation.link_model import LinkModel
from fxdsp.link_estimation.profile import kerr_waveforms
from fxdsp.support.arrays import rms

ELSEWHERE = (
    "If the transmitter compensates dispersion in advance, state link.predispersion_ps_per_nm. If it was "
    "already removed from the samples, state link.postdispersion_ps_per_nm"
)
_MOST_POINTS = 120
_MOST_POINTS_A_SPAN = 6
_LEAST_MATCH = 6.0
"""A waveform's correlation with the error, in standard deviations of what chance gives."""
_LEAST_LEAD = 9.0
"""In the square of that, which is twice a log-likelihood ratio."""


@dataclass(frozen=True)
class Misplaced:
    """A capture with the dispersion `found_ps2`, of which `link` lacks a part at one of its ends."""

    link: Link
    found_ps2: float
    at_transmitter: bool

    @property
    def key(self) -> str:
        return "predispersion_ps_per_nm" if self.at_transmitter else "postdispersion_ps_per_nm"

    @property
    def lacking_ps2(self) -> float:
        return self.found_ps2 - self.link.total_beta2_ps2

    @property
    def corrected(self) -> Link:
        lacking = ps_per_nm(self.lacking_ps2, self.link.wavelength_nm)
        return self.link.model_copy(update={self.key: getattr(self.link, self.key) + lacking})

    @property
    def evidence(self) -> str:
        found = ps_per_nm(self.found_ps2, self.link.wavelength_nm)
        stated = ps_per_nm(self.link.total_beta2_ps2, self.link.wavelength_nm)
        cause = (
            "the transmitter applied the difference in advance, as pre-dispersion"
            if self.at_transmitter
            else "the difference came behind the link, as when dispersion was already removed from the data"
        )
        return (
            f"The signal has a total dispersion of {found:z.0f} ps/nm, and the configuration {stated:z.0f}. "
            f"Its Kerr distortion shows that the spans are right, and that {cause}."
        )

    @property
    def advice(self) -> str:
        return f"{self.evidence} Set link.{self.key} = {getattr(self.corrected, self.key):z.0f}."


def find_misplaced(linear: LinkModel, config: Config) -> Misplaced | None:
    """Judge by the error of the model without spans. Return None if other spans explain it, or nothing."""
    link = config.link
    found_ps2 = link.pre_beta2_ps2 + linear.total_ps2 + link.post_beta2_ps2
    error = linear.unbiased_error()

    def match(trial: Link) -> float:
        steps = min(max(_MOST_POINTS // trial.spans, 1), _MOST_POINTS_A_SPAN)
        dispersions_ps2, weights = fibre.backward_steps(trial, steps)
        places_ps2 = np.cumsum(dispersions_ps2[::-1])[:-1]
        waveform = np.tensordot(weights[::-1], kerr_waveforms(linear.data, config, places_ps2), 1)
        deviation = np.linalg.norm(waveform) * rms(error) / 2**0.5
        return max(float(np.vdot(waveform, error).real / max(deviation, 1e-30)), 0.0)

    at_an_end = [Misplaced(link, found_ps2, at_transmitter) for at_transmitter in (True, False)]
    matches = [match(misplaced.corrected) for misplaced in at_an_end]
    best = int(np.argmax(matches))
    rivals = [matches[1 - best], *map(match, _other_spans(link, linear.total_ps2))]
    is_clear = matches[best] > _LEAST_MATCH and matches[best] ** 2 > max(rivals) ** 2 + _LEAST_LEAD
    return at_an_end[best] if is_clear else None


def _other_spans(link: Link, total_ps2: float) -> list[Link]:
    """Return links whose spans have this dispersion: by another fibre, and by another number of spans."""
    ratio = total_ps2 / link.fibre_beta2_ps2 if link.fibre_beta2_ps2 else 0.0
    if not ratio:
        return []
    spans = link.fibres
    count = min(max(round(abs(ratio) * len(spans)), 1), 10 * len(spans), 400)
    trials = [link, link.with_fibres([spans[k % len(spans)] for k in range(count)])]
    ends = link.model_dump(include={"predispersion_ps_per_nm", "postdispersion_ps_per_nm"})
    return [
        trial.scaled(total_ps2 / trial.fibre_beta2_ps2).model_copy(update=ends)
        for trial in trials
        if trial.fibre_beta2_ps2
    ]
