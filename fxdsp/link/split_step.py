"""The split-step Fourier method (SSFM) for the Manakov-PMD equation over one span.

A step multiplies the spectrum by its dispersion, exp(jβ₂hω²/2), and by its Jones matrix, and then the field
by exp(j·w·(|x|² + |y|²)), where w is the weight of its Kerr point.

The Manakov nonlinearity ignores a constant rotation, so all the PMD sections between two Kerr points
merge into one frequency-dependent Jones matrix. Spectra have shape (blocks, 2, samples).
"""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from fxdsp.config.link import Fibre
from fxdsp.kernels.memory import aligned_copy
from fxdsp.link import fourier, pointwise
from fxdsp.link.fibre import KerrPoints, dispersion
from fxdsp.link.pmd import JonesGrid, PmdSections, exact_jones, su2
from fxdsp.support.arrays import ComplexArray, FloatArray
from fxdsp.support.progress import Advance
from fxdsp.support.threads import parallel_map, pieces, thread_count

_CACHED_SAMPLES = 2**14
"""How many samples of a polarization go through the steps together."""
_SHARED_SAMPLES = 2**15
"""From this length on, threads gain by sharing a block, although they meet twice in every step."""
_OPERATOR_SAMPLES = 2**21
"""How many frequencies of linear operators are made at a time."""
_LEAST_STEPS = 16
"""Long blocks take more, since they are copied and reordered for each such group of steps."""
_KEPT_SAMPLES = 2**23
"""How many frequencies of dispersion responses are kept for the next span."""


def plain_span(
    spectrum: ComplexArray, omega: FloatArray, span: Fibre, points: KerrPoints, pmd: PmdSections | None
) -> ComplexArray:
    """Return the spectrum after one span: the plain twin of `Span`."""
    edges = [0.0, *points.position_km, span.span_length_km]
    for (start, stop), rad_per_w in zip(pairwise(edges), [*points.rad_per_w, 0.0], strict=True):
        spectrum = spectrum * dispersion(span.beta2_ps2_per_km * (stop - start), omega)
        if pmd is not None:
            spectrum = np.einsum("ijn,bjn->bin", su2(exact_jones(pmd.between(start, stop), omega)), spectrum)
        field = np.fft.ifft(spectrum)
        spectrum = np.fft.fft(field * np.exp(1j * rad_per_w * (abs(field) ** 2).sum(1, keepdims=True)))
    return spectrum


class Span:
    """Propagates spectra in place, a cache-sized group of blocks at a time."""

    def __init__(self, omega: FloatArray, span: Fibre, points: KerrPoints) -> None:
        self._edges = np.array([0.0, *points.position_km, span.span_length_km])
        self._rad_per_w = np.append(points.rad_per_w, 0.0)
        self._rad_per_km = 0.5 * span.beta2_ps2_per_km * omega**2
        self._jones = JonesGrid(omega)
        self._dispersion = lru_cache(_KEPT_SAMPLES // len(omega))(self._uncached_dispersion)

    def propagate(
        self, spectrum: ComplexArray, pmd: PmdSections | None, advance: Advance = lambda share: None
    ) -> None:
        """Take `spectrum` from the span's start to its end, in place. `advance` is told each share done."""
        blocks, _, samples = spectrum.shape
        # Each thread takes whole blocks, and all share any long ones that are left over.
        shared_blocks = blocks % thread_count() if samples >= _SHARED_SAMPLES else 0
        whole, shared = np.split(spectrum, [blocks - shared_blocks])
        groups = (
            np.array_split(whole, len(pieces(len(whole), _CACHED_SAMPLES // samples))) if len(whole) else []
        )
        at_a_time = max(_OPERATOR_SAMPLES // samples, min(8 * _OPERATOR_SAMPLES // samples, _LEAST_STEPS))
        for steps in pieces(len(self._rad_per_w), at_a_time):
            operators = parallel_map(
                partial(self._operator, pmd, spectrum.dtype), range(steps.start, steps.stop)
            )
            parallel_map(partial(_advance, operators, self._rad_per_w[steps]), groups)
            for block in shared:
                _advance(operators, self._rad_per_w[steps], block[None], thread_count())
            advance(len(operators) / len(self._rad_per_w))

    def _uncached_dispersion(self, length_km: float, dtype: np.dtype) -> ComplexArray:
        response = np.empty((1, len(self._rad_per_km)), dtype)
        half = response.shape[1] // 2 + 1  # the negative frequencies mirror the positive ones
        pointwise.fill_phasors(response[0, :half], self._rad_per_km, length_km)
        response[0, half:] = response[0, response.shape[1] - half : 0 : -1]
        return response

    def _operator(self, pmd: PmdSections | None, dtype: np.dtype, step: int) -> ComplexArray:
        """Return the diagonal, (1, samples), or with PMD the four matrix entries, (4, samples)."""
        start, stop = self._edges[step : step + 2]
        response = self._dispersion(stop - start, dtype)
        if pmd is None:
            return response
        operator = su2(self._jones(pmd.between(start, stop)).astype(dtype)).reshape(4, -1)
        operator *= response
        return operator


def _advance(
    operators: list[ComplexArray], rad_per_w: FloatArray, group: ComplexArray, threads: int = 1
) -> None:
    """Take a group of blocks through some steps, in place, with our FFT if it can and else PyTorch's."""
    if fourier.can_compile(group.shape[-1], group.dtype):
        spectrum = aligned_copy(group)
        fourier.advance(spectrum, operators, rad_per_w, threads)
    else:
        import torch

        spectrum = np.ascontiguousarray(group)
        for operator, weight in zip(operators, rad_per_w, strict=True):
            pointwise.multiply(spectrum, operator)
            if weight:
                _transform(partial(torch.fft.ifft, norm="forward"), spectrum, threads)
                pointwise.kerr(spectrum, 1 / group.shape[-1], float(weight))
                _transform(torch.fft.fft, spectrum, threads)
    group[...] = spectrum


def _transform(fft: Callable[[Any], Any], values: ComplexArray, threads: int) -> None:
    """Apply one of PyTorch's transforms in place. Each polarization can have a thread."""
    import torch

    def one(polarization: int) -> None:
        values[:, polarization] = fft(torch.from_numpy(values[:, polarization])).numpy()

    if threads > 1:
        parallel_map(one, range(2))
    else:
        one(0)
        one(1)
