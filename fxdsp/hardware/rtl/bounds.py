"""The worst case of every exact sum, over all inputs and all that the coefficient registers can hold."""

from fxdsp.fixed.design import FixedBlock
from fxdsp.hardware.rtl.adder_graph import signed_bits


def needed_bits(block: FixedBlock) -> dict[str, int]:
    """Return, for each of a block's nodes, a width that its source cannot overflow.

    A sum is at most the largest input magnitude times the sum of its factors' largest magnitudes.
    """
    sample = 1 << block.input_bits - 1
    sizes = [abs(value) for value in block.coefficients]
    if kerr := block.kerr:
        phasor = max(abs(re + (1 << kerr.table_shift)) + abs(im) for re, im in kerr.table)
        peaks = {"": sample * phasor, ".narrow": sample - 1, ".power": 4 << 2 * (kerr.narrow.bits - 1)}
        if kerr.smoothed:
            # The filter is symmetric: each stored tap but the centre one counts twice.
            peaks[".smoothed"] = kerr.power.limits[1] * (2 * sum(sizes) - sizes[0])
    elif block.fft:
        peaks = {"": (4 << block.fft.word_bits - 1) - 1}  # the last two stages add four words
    elif branch := block.stokes:
        peaks = {"": sample * ((1 << branch.phase_shift) + (4 << branch.phase.bits - 1))}
    elif block.traits.hard_wired:
        # It is symmetric: each stored (re, im) but the centre one counts twice.
        peaks = {"": sample * (2 * sum(sizes) - sum(sizes[:2]))}
    else:
        peaks = {"": sample * block.terms << block.coef_bits - 1}
    return {block.name + suffix: signed_bits(-peak, peak) for suffix, peak in peaks.items()}
