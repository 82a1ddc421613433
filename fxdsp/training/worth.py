"""Whether a block that training has tried is added, offered or dropped. These weigh eSNR against hardware."""

import math

from fxdsp.capture.meter import noise_over_signal
from fxdsp.chain.chain import Chain
from fxdsp.error_budget.excerpt import gain_db

WORTHWHILE_DB = 0.04
"""What any addition must gain on validation data."""
WORTH_A_STEP_DB = 0.1
"""For a filter against a linear response, or for the next longer I/Q filter."""
_WORTH_A_DOUBLING_DB = 0.5
"""For twice the multiplications. A gain of this much is added at any cost."""
_OTHER_NOISE = 1e-4
"""Against the cost, a gain counts as if the error were higher by this, or −40 dB. No receiver is better."""


def multiplications(chain: Chain) -> int:
    """Return about the real multiplications a sample of the whole chain, in direct form."""
    return sum(b.traits.products_a_term * b.traits.terms(len(b.values)) for b in chain.blocks)


def is_worth_its_cost(before_db: float, after_db: float, growth: float) -> bool:
    """Tell whether a rise of the eSNR is worth a chain that is `growth` times as large."""
    before, after = (noise_over_signal(esnr_db) + _OTHER_NOISE for esnr_db in (before_db, after_db))
    return gain_db(before, after) >= _WORTH_A_DOUBLING_DB * min(math.log2(growth), 1)
