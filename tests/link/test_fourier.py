import numpy as np
import pytest
from support import error_db, noise

from fxdsp.link.fourier import Fourier


@pytest.mark.parametrize("samples", [16, 32, 48, 64, 96, 160, 288, 2048, 49152])
def test_a_nonlinearity_between_the_transforms_gives_what_numpy_gives(samples):
    spectrum, fourier = noise(0, 2, 2, samples).astype(np.complex64), Fourier(samples, np.dtype(np.complex64))
    field = np.fft.ifft(spectrum.astype(complex), norm="forward")
    ours = fourier.field(spectrum)
    assert error_db(fourier.spectrum(ours * abs(ours)), np.fft.fft(field * abs(field))) < -125
