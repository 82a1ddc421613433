"""The fast engine's part for the two blocks that work on groups of samples: overlap-save and Stokes Kerr.

Each takes a block's input counts, (4, n), from reset, to what its output is requantized from.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fxdsp.chain.kinds import mirrored
from fxdsp.fixed.design import FixedBlock
from fxdsp.fixed.node import Node
from fxdsp.fixed.overlap_save import OverlapSave, Rotator
from fxdsp.fixed.stokes_branch import StokesBranch
from fxdsp.kernels import integer_fft
from fxdsp.support.arrays import IntArray
from fxdsp.support.threads import pieces

_BLOCKS_AT_ONCE = 16


class Exact(NamedTuple):
    """The source of a block's output, (4, n), and where it depends on a saturated value, if anywhere."""

    values: IntArray
    marks: NDArray[np.bool_] | None = None


class OverlapSaveEngine:
    def __init__(self, fft: OverlapSave) -> None:
        self._fft = fft
        self._stages = fft.stages()

    def __call__(self, counts: IntArray) -> Exact:
        fft = self._fft
        samples = counts.shape[1]
        blocks = max(math.ceil(samples / fft.hop) - 1, 0)
        values = np.zeros((4, blocks + 1, fft.hop), np.int64)
        marks = np.zeros((2, blocks + 1, fft.hop), np.bool_)
        padded = np.pad(counts, [(0, 0), (fft.size - fft.hop, fft.hop)])
        windows = sliding_window_view(padded, fft.size, axis=1)[:, :: fft.hop]
        kept = slice(fft.margin, fft.margin + fft.hop)
        for group in pieces(blocks, _BLOCKS_AT_ONCE):
            re, im = (
                np.array(windows[part::2, group].reshape(-1, fft.size).T, np.int64, order="C")
                for part in (0, 1)
            )
            signal = (re, im, np.zeros(re.shape, np.bool_))
            for stage in self._stages:
                if isinstance(stage, Rotator):
                    integer_fft.rotate(signal, stage.factors, stage.shift, fft.word_bits)
                else:
                    integer_fft.butterflies(signal, *stage)
            for target, rows in zip((values[0::2], values[1::2], marks), signal, strict=True):
                target[:, group.start + 1 : group.stop + 1] = rows[kept].T.reshape(2, -1, fft.hop)
        marked = marks.reshape(2, -1)[:, :samples]
        return Exact(values.reshape(4, -1)[:, :samples], marked.repeat(2, 0) if marked.any() else None)


class StokesKerrEngine:
    def __init__(self, block: FixedBlock, branch: StokesBranch) -> None:
        self._branch = branch
        self._delay = block.delay
        self._power_taps, self._stokes_taps = map(mirrored, np.reshape(block.coefficients, (2, -1)))

    def __call__(self, counts: IntArray) -> Exact:
        branch = self._branch
        samples = counts.shape[1]
        common, differential, real, imaginary = self._phases(counts.astype(np.int64))
        xi, xq, yi, yq = field = np.pad(counts, [(0, 0), (self._delay, 0)])[:, :samples].astype(np.int64)
        on_x = common + differential
        on_y = common - differential
        exact = field << branch.phase_shift
        exact[0] -= on_x * xq + real * yq + imaginary * yi
        exact[1] += on_x * xi + real * yi - imaginary * yq
        exact[2] -= on_y * yq + real * xq - imaginary * xi
        exact[3] += on_y * yi + real * xi + imaginary * xq
        return Exact(exact)

    def _phases(self, counts: IntArray) -> IntArray:
        """Return the four phases for each output: those of the last group that is complete."""
        branch = self._branch
        decimation = branch.decimation
        samples = counts.shape[1]
        xi, xq, yi, yq = _requantized(counts, branch.narrow)
        x_power = xi * xi + xq * xq
        y_power = yi * yi + yq * yq
        parameters = np.array(
            [x_power + y_power, x_power - y_power, 2 * (xi * yi + xq * yq), 2 * (xq * yi - xi * yq)]
        )
        # Before the first sample there are zeros: enough for the filters, and to fill its group.
        lead = len(self._power_taps) * decimation + branch.first_phase
        padded = np.pad(parameters, [(0, 0), (lead, -(lead + samples) % decimation)])
        sums = _requantized(padded.reshape(4, -1, decimation).sum(-1), branch.sums)
        sums[0] -= branch.mean
        filters = (self._power_taps, *[self._stokes_taps] * 3)
        filtered = np.array(
            [np.convolve(row, taps, "valid") for row, taps in zip(sums, filters, strict=True)]
        )
        held = _requantized(filtered, branch.phase).repeat(decimation, axis=1)
        return held[:, branch.first_phase + 1 :][:, :samples]


def _requantized(exact: IntArray, node: Node) -> IntArray:
    if node.shift > 0:
        return np.clip((exact + (1 << (node.shift - 1))) >> node.shift, *node.limits)
    return np.clip(exact << -node.shift, *node.limits)
