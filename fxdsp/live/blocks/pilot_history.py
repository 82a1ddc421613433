"""A shift register that moves by as many places as a word has pilots. The newest pilot comes first."""

from typing import Any

from fxdsp.support.simd import inlined


@inlined
def pilot_history(kept: Any, count: int) -> None:
    """Make room in `kept`, whose first axis is the age, for the caller to put `count` new pilots."""
    values = kept.reshape(-1)
    moved = count * (len(values) // len(kept))
    for place in range(len(values) - 1, moved - 1, -1):
        values[place] = values[place - moved]
