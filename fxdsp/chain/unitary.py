"""The unitary matrix nearest to a Jones matrix, by polar decomposition."""

import numpy as np

from fxdsp.support.arrays import ComplexArray


def nearest_unitary(matrix: ComplexArray) -> ComplexArray:
    """Return U·Vᴴ from the SVD U·Σ·Vᴴ: the matrix without its gain and PDL, nearest in the Frobenius norm."""
    left, _, right = np.linalg.svd(matrix)
    return np.asarray(left @ right)


def nearest_rotation(matrix: ComplexArray) -> ComplexArray:
    """Return the nearest unitary 2×2 matrix without its common phase: an SOP rotation, of determinant 1."""
    unitary = nearest_unitary(matrix)
    return np.asarray(unitary / np.sqrt(np.linalg.det(unitary)))
