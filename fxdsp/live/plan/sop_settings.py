"""The SOP tracker's registers: its loop's gains, and the weights from the equalizer's shape to the angle.

`live.sop_program` says what the shape is.
"""

from dataclasses import replace

import numpy as np

from fxdsp.capture.dataset import Dataset
from fxdsp.chain.chain import Chain
from fxdsp.chain.equalizer import fit_equalizer
from fxdsp.chain.fast_chain import FastChain
from fxdsp.live import formats
from fxdsp.live.sop_program import PAULI, SIDE_OMEGA
from fxdsp.support.arrays import ComplexArray, FloatArray

_ANGLE_SCALE = 64
"""The weights are stored so many times smaller, to fit their registers, and the gains larger."""
_PROBE_ANGLE = 1e-3
_RIDGE = 1.6e-3
"""A direction that the shape hardly shows gets a small weight, and is followed more slowly."""


def sop_weights(chain: Chain, data: Dataset, taps: int) -> tuple[int, ...]:
    """Return the weights and offsets that take the shape to the input's angle, which is 0 for `data`.

    With J the shape's slopes against the three angles, the weights are the ridge estimate (J·Jᵀ + λI)⁻¹·J.
    """
    side_omega = SIDE_OMEGA * 2 / float(data.meter.oversampling)
    response = np.eye(2, dtype=complex)
    for block in chain.blocks:
        if block.traits.matrix:
            response = _responses(block.traits.matrix_taps(block.values), side_omega) @ response
    probes = [np.eye(2) + 0.5j * _PROBE_ANGLE * axis for axis in PAULI]
    slopes = np.array([shape(response @ probe @ np.linalg.inv(response)) for probe in probes]) / _PROBE_ANGLE
    weights = np.linalg.solve(slopes @ slopes.T + _RIDGE * np.eye(len(PAULI)), slopes)

    filtered = replace(data, rx=FastChain(chain).forward(chain.values, data.rx))
    at_rest = _responses(fit_equalizer(filtered, taps), side_omega)
    unit_gain = at_rest / np.sqrt(abs(np.linalg.det(at_rest[0])) + 1e-30)
    offsets = -weights @ shape(unit_gain)
    return _counts(np.column_stack([weights, offsets]).ravel() / _ANGLE_SCALE)


def sop_gains(run_beats: int, delay_beats: float) -> tuple[int, ...]:
    """Return the gains for one run of the program: k₁ = run / (3·(delay + run)) and k₂ = k₁² / 5.

    That loop has a damping of about 1.1. Each is halved, as an angle in Stokes space is in Jones space.
    """
    gain = run_beats / (3 * (delay_beats + run_beats))
    return _counts(np.array([gain, gain**2 / 5]) * _ANGLE_SCALE / 2)


def shape(responses: ComplexArray) -> FloatArray:
    """Return the six angles by which a filter rotates from the middle of the band to each side, times 2."""
    rotations = responses[0].conj().T @ responses[1:]
    traces = np.trace(rotations, axis1=1, axis2=2)
    return (np.einsum("kij,sji->sk", PAULI, rotations) * traces.conj()[:, None]).imag.ravel()


def _responses(taps: ComplexArray, side_omega: float) -> ComplexArray:
    """Return a 2×2 filter's matrix in the middle of the band, and at each side."""
    lags = np.arange(taps.shape[-1]) - taps.shape[-1] // 2
    return np.moveaxis(taps @ np.exp(-1j * np.outer(lags, [0, side_omega, -side_omega])), -1, 0)


def _counts(values: FloatArray) -> tuple[int, ...]:
    top = 2 ** (formats.SOP_BITS - 1)
    counts = np.clip(np.round(values * 2**formats.SOP_FRACTION_BITS), -top, top - 1)
    return tuple(counts.astype(int).tolist())
