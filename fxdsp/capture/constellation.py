"""The standard constellations with their labels, probabilistic shaping, and recognizing one in symbols."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray, rms

_MOST_POINTS = 1024
_TOLERANCE = 0.02
"""How far a stored symbol may be from its point, as a share of the least distance between two points."""
_CHANCE = 1e-6
"""Points count as equally likely unless their counts would be this rare if they were."""


def gray(numbers: IntArray) -> IntArray:
    return numbers ^ numbers >> 1


def _rectangle(columns: int, rows: int) -> ComplexArray:
    """Return odd whole numbers, by a label with a Gray code for I in its upper bits and one for Q below."""
    i, q = (2 * np.argsort(gray(np.arange(count))) - (count - 1) for count in (columns, rows))
    return (i[:, None] + 1j * q).ravel()


def _cross(order: int) -> ComplexArray:
    """Return a Gray-labelled rectangle with its outer columns folded onto its top and bottom."""
    rows = math.isqrt(order // 2)
    points = _rectangle(2 * rows, rows)
    i = abs(points.real)
    q = abs(points.imag)
    folded = np.where(q > rows / 2, i - rows + 1j * (2 * rows - q), 2 * rows - i + 1j * (q + rows))
    folded = np.sign(points.real) * folded.real + 1j * np.sign(points.imag) * folded.imag
    return np.where(i > 1.5 * rows, folded, points)


def _star() -> ComplexArray:
    """Return two squares, the outer one rotated by 45°, with a Gray code that goes round the origin."""
    place = np.argsort(gray(np.arange(8)))
    return np.where(place % 2, math.sqrt(2), 1 + math.sqrt(3)) * np.exp(0.25j * np.pi * place)


def qam(order: int) -> ComplexArray:
    """Return the points of QAM by label, with a least distance of 2: a square, a cross, or for 8 a star."""
    side = math.isqrt(order)
    if side**2 == order:
        return _rectangle(side, side)
    return _star() if order == 8 else _cross(order)


def shapes(order: int) -> dict[str, ComplexArray]:
    """Return the constellations that go by the name of this QAM."""
    if order == 8:
        return {"star 8-QAM": qam(8), "rectangular 8-QAM": _rectangle(4, 2)}
    return {"QPSK" if order == 4 else f"{order}-QAM": qam(order)}


def entropy_bits(probabilities: FloatArray) -> float:
    return float(scipy.special.entr(probabilities).sum() / math.log(2))


def error_share(slicer_error_power: float) -> float:
    """Return about the symbol error ratio, given the mean squared slicer error with the points 2 apart.

    A wrong decision hides its error, so this finds the Gaussian noise, of σ in I and in Q, that leaves such a
    slicer error on an endless grid. By the Fourier series of a sawtooth's square, that is
    2/3 + (8/π²)·Σ (−1)^k·exp(−(πkσ)²/2)/k². A decision is right if the noise is within ±1 in both I and Q.
    """
    k = np.arange(1, 200)
    least_sigma = 0.05
    most_sigma = 1.5

    def error_power(sigma: float) -> float:
        return float(
            2 / 3 + 8 / np.pi**2 * ((-1.0) ** k / k**2 * np.exp(-((np.pi * k * sigma) ** 2) / 2)).sum()
        )

    if slicer_error_power <= error_power(least_sigma):
        return 0.0
    if not slicer_error_power < error_power(most_sigma):  # or it is NaN
        return 1.0
    sigma = scipy.optimize.brentq(
        lambda sigma: error_power(sigma) - slicer_error_power, least_sigma, most_sigma
    )
    return float(1 - scipy.special.erf(1 / (sigma * math.sqrt(2))) ** 2)


def maxwell_boltzmann(points: ComplexArray, bits: float) -> FloatArray:
    """Return the Maxwell-Boltzmann probabilities, proportional to exp(−ν|point|²), that have this entropy."""

    def probabilities(nu: float) -> FloatArray:
        return scipy.special.softmax(-nu * abs(points) ** 2)

    if bits >= entropy_bits(probabilities(0.0)):
        return probabilities(0.0)
    return probabilities(scipy.optimize.brentq(lambda nu: entropy_bits(probabilities(nu)) - bits, 0, 100))


@dataclass(frozen=True, eq=False)
class Constellation:
    """The points of some symbols, at their scale, and how likely each is.

    With a `name`, it is a standard one, and a point's index is its usual label. Without, labels are unknown.
    """

    name: str | None
    points: ComplexArray
    probabilities: FloatArray

    @property
    def entropy_bits(self) -> float:
        return entropy_bits(self.probabilities)

    @property
    def is_square(self) -> bool:
        """Whether it is square QAM, which all the usual Gray labellings give the same errors."""
        return self.name is not None and math.isqrt(len(self.points)) ** 2 == len(self.points)

    def describe(self) -> str:
        if self.name is None:
            labels = "unknown"
        elif self.is_square:
            labels = "Gray, assumed"
        else:
            labels = "near-Gray, assumed"
        name = self.name or f"{len(self.points)} points"
        return f"{name}, entropy {self.entropy_bits:.2f} bit, labels {labels}"


class Recognized(NamedTuple):
    """The constellation of some symbols, and each symbol's index in it."""

    constellation: Constellation
    labels: IntArray


class _Overlay(NamedTuple):
    """A constellation's points as scaled and rotated onto some values, and each value's label."""

    points: ComplexArray
    labels: IntArray


def recognize(sent: ComplexArray) -> Recognized | None:
    """Return the constellation of the symbols and each one's index in it, or None if they have none."""
    scale = rms(sent)
    most = 16 * _MOST_POINTS  # distinct values, of which several may be roundings of one point
    if len(np.unique(np.round(sent.flat[: 2 * most].astype(complex) / scale, 6))) > most:
        return None  # as below, without sorting them all
    values, index, counts = np.unique(
        np.round(sent.ravel().astype(complex) / scale, 6), return_inverse=True, return_counts=True
    )
    if not 2 <= len(values) <= most:
        return None
    for bits in range(2, _MOST_POINTS.bit_length()):
        for name, points in shapes(2**bits).items():
            if overlay := _laid_over(points, values):
                probabilities = _probabilities(np.bincount(overlay.labels, counts, len(points)))
                # A cross whose outer points are missing is more likely the middle of a shaped square.
                if bits % 2 == 0 or np.mean(probabilities > 0) > 0.9:
                    constellation = Constellation(name, scale * overlay.points, probabilities)
                    return Recognized(constellation, overlay.labels[index])
    if len(values) > min(_MOST_POINTS, sent.size / 8):
        return None
    return Recognized(Constellation(None, scale * values, _probabilities(counts)), index)


def _laid_over(points: ComplexArray, values: ComplexArray) -> _Overlay | None:
    """Scale and rotate `points` so that each value is on one, or return None if that cannot be done.

    Shaping may leave outer points unsent, so the innermost value is laid on each innermost point in turn.
    """
    inner = values[np.argmin(abs(values))]
    if not inner:
        return None
    factors = inner / points[np.isclose(abs(points), abs(points).min())]
    for factor in sorted(factors, key=lambda factor: abs(np.angle(factor))):
        if abs(values).max() > 1.05 * abs(factor * points).max():
            return None
        for part in (values[:: len(values) // 64 + 1], values):  # a sample first, which most shapes fail
            labels = np.argmin(abs(part[:, None] / factor - points), axis=1)
            fitted = np.vdot(points[labels], part) / np.vdot(points[labels], points[labels])
            if abs(part / fitted - points[labels]).max() > 2 * _TOLERANCE:
                break
        else:
            return _Overlay(fitted * points, labels) if len(set(labels)) > 2 else None
    return None


def _probabilities(counts: np.ndarray) -> FloatArray:
    """Return the shares of the counts, or equal ones if a chi-squared test cannot tell them from that."""
    chi_squared = ((counts - counts.mean()) ** 2).sum() / counts.mean()
    even = scipy.special.chdtrc(len(counts) - 1, chi_squared) > _CHANCE
    return np.full(len(counts), 1 / len(counts)) if even else counts / counts.sum()
