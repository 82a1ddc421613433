"""Polarization-mode dispersion (PMD) along the fibre, as in the paper, and polarization-dependent loss (PDL).

This is the waveplate, or coarse-step, model. Section k has a differential group delay (DGD) τ, which is the
Jones matrix J(k, ω) = diag(exp(−jωτ/2), exp(jωτ/2)), and then a random rotation R(k) of the state of
polarization (SOP).

An SU(2) matrix [[a, b], [−b*, a*]] is kept as its first row, on the first axis of an array.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev

from fxdsp.config.link import Link
from fxdsp.config.schema import Config
from fxdsp.support.arrays import ComplexArray, FloatArray

# With `pmd_seed`, these pick independent random streams.
_REDRAWN_STREAM = 1
_DRIFT_STREAM = 2
_PDL_STREAM = 3


@dataclass(frozen=True, eq=False)
class PmdSections:
    """Equal lengths of fibre, each a delay between the polarizations followed by a rotation."""

    length_km: float
    dgd_ps: FloatArray
    rotations: ComplexArray

    def between(self, start_km: float, stop_km: float) -> "PmdSections":
        """Return a stretch. A cut section gives its share of delay, and rotates only where it ends."""
        start = round(start_km / self.length_km, 6)
        stop = round(stop_km / self.length_km, 6)
        index = np.arange(math.floor(start), min(math.ceil(stop), len(self.dgd_ps)))
        share = np.minimum(index + 1, stop) - np.maximum(index, start)
        rotations = np.where(index + 1 <= stop, self.rotations[:, index], [[1], [0]])
        return PmdSections(self.length_km, self.dgd_ps[index] * share, rotations)


def random_rotations(count: int, rng: np.random.Generator) -> ComplexArray:
    """Return first rows, (2, count), of matrices drawn uniformly from SU(2)."""
    rows = rng.standard_normal((count, 4)).view(np.complex128).T
    return rows / np.linalg.norm(rows, axis=0)


Realization = tuple[PmdSections | None, ...]
"""A link's PMD, span by span."""


def draw_sections(link: Link, seed: int | tuple[int, int]) -> Realization:
    """Return one realization of the link's PMD. A span without any has None.

    Sections of length h have a mean DGD of √(3π/8)·D·√h, for the PMD parameter D. A fibre of length L then
    has a Maxwellian DGD with a mean of about D·√L. The sections' DGDs scatter by a fifth of their mean.
    """
    spans = link.fibres
    rng = np.random.default_rng(seed)
    counts = [max(1, round(span.span_length_km / span.correlation_length_km)) for span in spans]
    lengths_km = [span.span_length_km / count for span, count in zip(spans, counts, strict=True)]
    span_means_ps = [
        span.pmd_ps_per_sqrt_km * math.sqrt(3 * math.pi / 8 * length_km)
        for span, length_km in zip(spans, lengths_km, strict=True)
    ]
    means_ps = np.repeat(span_means_ps, counts)
    ends = np.cumsum(counts, dtype=int)
    dgds_ps = np.split(rng.normal(means_ps, means_ps / 5), ends)
    rotations = np.split(random_rotations(sum(counts), rng), ends, axis=1)
    return tuple(
        PmdSections(lengths_km[k], dgds_ps[k], rotations[k]) if span.pmd_ps_per_sqrt_km else None
        for k, span in enumerate(spans)
    )


def realize(config: Config) -> Realization:
    """Return the PMD that `config.simulation` picks: a realization, and what has happened to it since."""
    settings = config.simulation
    spans = list(draw_sections(config.link, settings.pmd_seed))
    if number := settings.pmd_redrawn_span:
        spans[number - 1] = draw_sections(config.link, (settings.pmd_seed, _REDRAWN_STREAM))[number - 1]
    if settings.pmd_drift_rad and any(spans):
        return _drifted(tuple(spans), settings.pmd_drift_rad, settings.pmd_seed)
    return tuple(spans)


def _drifted(spans: Realization, drift_rad: float, seed: int) -> Realization:
    """Rotate each section about a fixed random axis, so that together they rotate the SOP by `drift_rad` RMS.

    Each of N sections has a rotation vector in Stokes space with three Gaussian components of variance
    drift²/(3N). Its Jones matrix has half that vector's angle.
    """
    counts = [len(span.dgd_ps) if span else 0 for span in spans]
    axes = np.random.default_rng((seed, _DRIFT_STREAM)).standard_normal((3, sum(counts)))
    norms = np.linalg.norm(axes, axis=0)
    half_angles = norms * drift_rad / (2 * math.sqrt(3 * sum(counts)))
    s1, s2, s3 = axes / norms * np.sin(half_angles)
    drifts = np.array([np.cos(half_angles) + 1j * s1, s2 + 1j * s3])
    return tuple(
        replace(span, rotations=np.einsum("jn,jkn->kn", drift, su2(span.rotations))) if span else None
        for span, drift in zip(spans, np.split(drifts, np.cumsum(counts)[:-1], axis=1), strict=True)
    )


def draw_pdl(link: Link, seed: int) -> list[ComplexArray]:
    """Return each amplifier's Jones matrix: its PDL about a random axis, with a mean power gain of 1."""
    rng = np.random.default_rng((seed, _PDL_STREAM))
    axes = np.moveaxis(su2(random_rotations(link.spans, rng)), -1, 0)
    powers = (10 ** (np.array([0, -span.pdl_db]) / 10) for span in link.fibres)
    return [(axis * np.sqrt(p / p.mean())) @ axis.conj().T for axis, p in zip(axes, powers, strict=True)]


def su2(rows: ComplexArray) -> ComplexArray:
    """Turn first rows, (2, ...), into matrices, (2, 2, ...)."""
    a, b = rows
    return np.array([[a, b], [-b.conj(), a.conj()]])


def exact_jones(sections: PmdSections, omega: FloatArray) -> ComplexArray:
    """Return the first row, (2, n), of the product of R(k) J(k, ω), first section rightmost."""
    product = np.array([np.ones_like(omega), np.zeros_like(omega)], np.complex128)[:, None]
    batch = max(1, 2**18 // len(omega))
    for start in range(0, len(sections.dgd_ps), batch):
        delay = np.exp(-0.5j * sections.dgd_ps[start : start + batch, None] * omega)
        factors = sections.rotations[:, start : start + batch, None] * np.array([delay, delay.conj()])
        product = np.concatenate([product, factors], axis=1)
        while (count := product.shape[1]) > 1:  # multiply neighbours, the later (a, b) by the earlier (c, d)
            a, b = product[:, 1::2]
            c, d = product[:, 0 : count - 1 : 2]
            pairs = np.array([a * c - b * d.conj(), a * d + b * c.conj()])
            product = np.concatenate([pairs, product[:, count - count % 2 :]], axis=1)
    return product[:, 0]


class JonesGrid:
    """Evaluates stretches of fibre on one frequency grid, from a few Chebyshev points each.

    The product holds no delay beyond half the sum of its sections' DGDs, which bounds the degree needed.
    """

    def __init__(self, omega: FloatArray) -> None:
        self._omega = omega
        self._max_omega = float(np.abs(omega).max())
        self._interpolators: dict[int, FloatArray] = {}

    def __call__(self, sections: PmdSections) -> ComplexArray:
        """Return what `exact_jones` would, within 1e-9."""
        count = 4 * math.ceil((0.7 * self._max_omega * np.abs(sections.dgd_ps).sum() + 12) / 4)
        if count >= min(len(self._omega), 512) or len(sections.dgd_ps) <= 2:
            return exact_jones(sections, self._omega)
        nodes = chebyshev.chebpts1(count)
        if count not in self._interpolators:
            to_series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
            self._interpolators[count] = (
                chebyshev.chebvander(self._omega / self._max_omega, count - 1) @ to_series
            ).T
        rows = exact_jones(sections, nodes * self._max_omega)
        parts = np.concatenate([rows.real, rows.imag]) @ self._interpolators[count]
        return parts[:2] + 1j * parts[2:]
