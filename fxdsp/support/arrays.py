"""Array types, and the change between complex fields and their four real components."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
ComplexArray = NDArray[np.complexfloating[Any, Any]]
BoolArray = NDArray[np.bool_]
IntArray = NDArray[np.signedinteger[Any]]

COMPONENTS = ("xi", "xq", "yi", "yq")


def to_components(field: ComplexArray) -> FloatArray:
    """Turn (..., 2, n) complex into (..., 4, n) real, in the order of `COMPONENTS`."""
    return np.stack([field.real, field.imag], axis=-2).reshape(*field.shape[:-2], 4, field.shape[-1])


def to_field(components: FloatArray | IntArray) -> ComplexArray:
    """Undo `to_components`."""
    return components[..., 0::2, :] + 1j * components[..., 1::2, :]


def rms(values: NDArray[Any]) -> float:
    """Return the root mean square over all entries, whatever their scale."""
    magnitude = np.abs(values).astype(np.float64)
    peak = float(magnitude.max())
    return peak * float(np.sqrt(np.mean((magnitude / peak) ** 2))) if peak else 0.0
