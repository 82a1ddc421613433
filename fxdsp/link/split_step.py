"""The split-step solution of the Manakov-PMD equation over one span.

The Manakov nonlinearity ignores a constant rotation, so all the PMD sections between two Kerr points
merge into one frequency-dependent Jones matrix. Spectra have shape (blocks, 2, samples).
"""

from functools import partial
from itertools import pairwise

import numpy as np
import torch

from fxdsp.arrays import ComplexArray, FloatArray
from fxdsp.config import Link
from fxdsp.link.fibre import KerrPoints, dispersion
from fxdsp.link.pmd import JonesGrid, PmdSections, exact_jones, su2
from fxdsp.simd import kernel, like, phasor
from fxdsp.threads import parallel_map, pieces

_CACHED_SAMPLES = 2**14
_OPERATOR_SAMPLES = 2**21


def plain_span(
    spectrum: ComplexArray, omega: FloatArray, link: Link, points: KerrPoints, pmd: PmdSections | None
) -> ComplexArray:
    """Return the spectrum after one span: the plain twin of `Span`."""
    edges = [0.0, *points.position_km, link.span_length_km]
    for (start, stop), rad_per_w in zip(pairwise(edges), [*points.rad_per_w, 0.0], strict=True):
        spectrum = spectrum * dispersion(link, omega, stop - start)
        if pmd is not None:
            spectrum = np.einsum("ijn,bjn->bin", su2(exact_jones(pmd.between(start, stop), omega)), spectrum)
        field = np.fft.ifft(spectrum)
        spectrum = np.fft.fft(field * np.exp(1j * rad_per_w * (abs(field) ** 2).sum(1, keepdims=True)))
    return spectrum


class Span:
    """Propagates spectra in place, a cache-sized group of blocks at a time."""

    def __init__(self, omega: FloatArray, link: Link, points: KerrPoints) -> None:
        self._edges = np.array([0.0, *points.position_km, link.span_length_km])
        self._rad_per_w = np.append(points.rad_per_w, 0.0)
        self._rad_per_km = 0.5 * link.beta2_ps2_per_km * omega**2
        self._jones = JonesGrid(omega)

    def propagate(self, spectrum: ComplexArray, pmd: PmdSections | None) -> None:
        blocks, _, samples = spectrum.shape
        for steps in pieces(len(self._rad_per_w), _OPERATOR_SAMPLES // samples):
            operators = [self._operator(k, pmd, spectrum.dtype) for k in range(steps.start, steps.stop)]
            groups = [spectrum[group] for group in pieces(blocks, _CACHED_SAMPLES // samples)]
            parallel_map(partial(_advance, operators, self._rad_per_w[steps]), groups)

    def _operator(self, step: int, pmd: PmdSections | None, dtype: np.dtype) -> ComplexArray:
        """Return the diagonal, (1, samples), or with PMD the four matrix entries, (4, samples)."""
        start, stop = self._edges[step : step + 2]
        response = np.empty((1, len(self._rad_per_km)), dtype)
        _fill_phasors(response[0], self._rad_per_km, stop - start)
        if pmd is None:
            return response
        return su2(self._jones(pmd.between(start, stop)).astype(dtype)).reshape(4, -1) * response


def _advance(operators: list[ComplexArray], rad_per_w: FloatArray, group: ComplexArray) -> None:
    real, spectrum = group.real.dtype, group
    for operator, weight in zip(operators, rad_per_w, strict=True):
        _multiply(spectrum.view(real), operator.view(real))
        if weight:
            field = torch.fft.ifft(torch.from_numpy(spectrum), norm="forward")
            _kerr(field.numpy().view(real), real.type(weight))
            spectrum = torch.fft.fft(field).numpy()
    group[...] = spectrum


@kernel
def _fill_phasors(out: ComplexArray, rate: FloatArray, length: float) -> None:
    for n in range(len(out)):
        cos, sin = phasor(rate[n] * length)
        out[n] = complex(cos, sin)


@kernel
def _multiply(spectra: FloatArray, operator: FloatArray) -> None:
    """Apply an operator to interleaved real and imaginary parts."""
    for block in range(len(spectra)):
        x, y = spectra[block, 0], spectra[block, 1]
        if len(operator) == 1:
            _scale(x, operator[0])
            _scale(y, operator[0])
            continue
        a, b, c, d = operator[0], operator[1], operator[2], operator[3]
        for n in range(len(x) // 2):
            i, q = 2 * n, 2 * n + 1
            xi, xq, yi, yq = x[i], x[q], y[i], y[q]
            x[i], x[q], y[i], y[q] = (
                a[i] * xi - a[q] * xq + b[i] * yi - b[q] * yq,
                a[i] * xq + a[q] * xi + b[i] * yq + b[q] * yi,
                c[i] * xi - c[q] * xq + d[i] * yi - d[q] * yq,
                c[i] * xq + c[q] * xi + d[i] * yq + d[q] * yi,
            )


@kernel
def _scale(x: FloatArray, a: FloatArray) -> None:
    for n in range(len(x) // 2):
        i, q = 2 * n, 2 * n + 1
        x[i], x[q] = a[i] * x[i] - a[q] * x[q], a[i] * x[q] + a[q] * x[i]


@kernel
def _kerr(fields: FloatArray, rad_per_w: float) -> None:
    """Normalize an unscaled inverse FFT, and turn it by its Kerr phase."""
    scale = like(rad_per_w, 2 / fields.shape[2])
    for block in range(len(fields)):
        x, y = fields[block, 0], fields[block, 1]
        for n in range(len(x) // 2):
            i, q = 2 * n, 2 * n + 1
            xi, xq, yi, yq = x[i] * scale, x[q] * scale, y[i] * scale, y[q] * scale
            cos, sin = phasor(rad_per_w * (xi * xi + xq * xq + yi * yi + yq * yq))
            x[i], x[q] = xi * cos - xq * sin, xq * cos + xi * sin
            y[i], y[q] = yi * cos - yq * sin, yq * cos + yi * sin
