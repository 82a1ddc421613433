import numpy as np
import pytest
from support import error_db, noise

from fxdsp.link import fourier


@pytest.mark.parametrize("samples", [32, 64, 96, 160, 288, 2048, 9216, 32 * 7 * 11 * 13, 49152])
def test_compiled_steps_give_what_numpy_gives(samples):
    spectra = expected = noise(0, 2, 2, samples).astype(np.complex64) * samples**0.5
    diagonal, matrix = (noise(rows, rows, samples).astype(np.complex64) for rows in (1, 4))
    for jones, weight in ((np.eye(2)[..., None] * diagonal, 0.1), (matrix.reshape(2, 2, -1), -0.05)):
        field = np.fft.ifft(np.einsum("ijn,bjn->bin", jones, expected.astype(complex)))
        expected = np.fft.fft(field * np.exp(1j * weight * (abs(field) ** 2).sum(1, keepdims=True)))
    assert fourier.can_compile(samples, spectra.dtype)
    fourier.advance(spectra, [diagonal, matrix, diagonal], np.array([0.1, -0.05, 0]))
    assert error_db(spectra, expected * diagonal) < -120


@pytest.mark.parametrize(("samples", "threads"), [(64, 2), (96, 2), (40960, 2), (49152, 3)])
def test_threads_that_share_a_block_give_the_same_bits(samples, threads):
    alone = noise(0, 1, 2, samples).astype(np.complex64) * samples**0.5
    shared = alone.copy()
    operators = [noise(1, 4, samples).astype(np.complex64)] * 2
    fourier.advance(alone, operators, np.array([0.1, -0.05]))
    fourier.advance(shared, operators, np.array([0.1, -0.05]), threads)
    assert np.array_equal(alone, shared)


@pytest.mark.parametrize(("samples", "dtype"), [(16, "F"), (48, "F"), (32 * 17, "F"), (64, "D")])
def test_other_lengths_and_precisions_are_left_to_pytorch(samples, dtype):
    assert not fourier.can_compile(samples, np.dtype(dtype))
