"""Every latency in the live receiver, in enabled clocks: beats up to the interpolator, then words.

Neither end moves without data, so no bit depends on gaps or backpressure. The specification and the compiled
model delay their signals by these numbers, and `cosim` holds the Verilog's registers to them.
"""

from fxdsp.live import formats

# The arithmetic that all blocks are built from.
REGISTER = 1
SHIFT_REGISTER = 1
ADDER_TREE = 1
LONG_ADDER_TREE = 2
MAC = REGISTER + ADDER_TREE
LONG_MAC = REGISTER + LONG_ADDER_TREE
COMPLEX_MULTIPLIER = MAC
SINCOS = 2 * REGISTER

# The front end.
DC_REMOVER = REGISTER
IQ_CORRECTION = SHIFT_REGISTER + LONG_MAC
CONVERTER_CORRECTIONS = DC_REMOVER + IQ_CORRECTION
CFO_CONVERSION = REGISTER + ADDER_TREE + REGISTER
"""From the parts of the CFO to each lane's phase offset in the NCO."""
EDGE_ERROR = SHIFT_REGISTER + LONG_MAC + MAC
"""From the NCO's output to the difference between the band's edges."""
ROTATOR = REGISTER + MAC
NCO = COMPLEX_MULTIPLIER
FRONT_END = ROTATOR + NCO
"""Behind the corrections."""
AGC_ERROR = 2 * REGISTER
"""From a block's energy to its error."""
AGC_CORRECTION = REGISTER + AGC_ERROR + REGISTER
"""From a block's last beat, through its energy and its error, to the gain times that error."""
AGC_UPDATE = AGC_CORRECTION + 2 * REGISTER
"""From a block's last beat to the new gain."""
AGC_SETTLING = AGC_UPDATE + ROTATOR + LONG_MAC - 1
"""The first beats of each block. Their power still shows the old gain, so the AGC leaves them out."""

# The back end's data path.
MATCHED_FILTER_SUM = 2 * REGISTER + ADDER_TREE
MATCHED_FILTER = SHIFT_REGISTER + MATCHED_FILTER_SUM
INTERPOLATION = 2 * REGISTER + MAC
"""From the samples in the interpolator's window to a word."""
EQUALIZER = SHIFT_REGISTER + LONG_MAC
DEROTATION = COMPLEX_MULTIPLIER
PHASE_ERROR = REGISTER
"""From a derotated symbol to its phase error, and to its fourth power."""
FINE_PHASE_SUM = LONG_ADDER_TREE + ADDER_TREE
FINE_PHASE = PHASE_ERROR + SHIFT_REGISTER + FINE_PHASE_SUM
"""From a derotated symbol to a fine phase that it is part of."""
DECISIONS = FINE_PHASE + COMPLEX_MULTIPLIER + REGISTER
LOSS_OF_SIGNAL = EQUALIZER + DEROTATION + DECISIONS - LONG_MAC - REGISTER
"""From a block's level to the flag, which so keeps in step with the output symbols."""

# The back end's loops.
EQUALIZER_ERROR = REGISTER + COMPLEX_MULTIPLIER
"""From a derotated symbol to the equalizer's error."""
WINDOW_TO_ERROR = LONG_MAC + DEROTATION + EQUALIZER_ERROR
"""From the samples under the equalizer's taps to the error that belongs to them."""
WHITENING = 3 * REGISTER
EQUALIZER_LOOP = WINDOW_TO_ERROR + LONG_MAC + WHITENING + 2 * REGISTER
CARRIER_LOOP = SINCOS + DEROTATION + PHASE_ERROR + LONG_ADDER_TREE + REGISTER
SOP_PRODUCT = 2 * REGISTER
"""From fetching two operands to their product."""
SOP_STORE = SOP_PRODUCT + REGISTER
"""From fetching a sum's last operands to storing that sum."""
TAP_CHANGE = 3
"""What a commit's tap change waits for the matched filter's pipeline, beside the filters' group delay."""
TIMING_ERROR = LONG_MAC
"""From the LMS gradient to the timing error."""
GROUP_DELAY = 2 * LONG_MAC
"""From the equalizer's taps to their group delay."""
TIMING_FILTER = 4 * REGISTER
"""From the timing error to the interpolator's position."""

# The frame search.
DIFFERENTIAL_PRODUCT = MAC
CORRELATION = 3 * REGISTER
"""From the products' signs to the size of their correlation."""
MAXIMUM = 4 * REGISTER
FRAME_SEARCH = 2 * SHIFT_REGISTER + DIFFERENTIAL_PRODUCT + CORRELATION + MAXIMUM
"""From a word with the last pilot of the search's segment to its peak."""

# The pilots.
CORDIC = REGISTER + formats.CORDIC_STEPS // formats.CORDIC_STEPS_A_CLOCK
PILOT_PRODUCT = REGISTER + MAC + SHIFT_REGISTER
"""From an equalized word to its pilots' products in their history."""
PILOT_ANGLE = PILOT_PRODUCT + ADDER_TREE + CORDIC
"""From that word to as many phases, which are those of the pilots COHERENT_PILOTS earlier."""
PILOT_ERROR = PILOT_ANGLE + SINCOS + MAC
WINDOW_TO_PILOT_ERROR = LONG_MAC + PILOT_ERROR
PILOT_HISTORY = 2 * REGISTER
"""From the pilots' phases to their place in the history."""
PILOT_PHASE = PILOT_HISTORY + MAC + 3 * REGISTER
"""From the pilots' phases to those of all symbols between them."""
PILOT_CARRIER = PILOT_ANGLE + PILOT_PHASE + SINCOS + DEROTATION
"""From an equalized word to a derotated one, on top of the symbols that the smoothing looks ahead."""
PILOT_EQUALIZER_LOOP = WINDOW_TO_PILOT_ERROR + LONG_MAC + WHITENING + 2 * REGISTER
