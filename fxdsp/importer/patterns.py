"""The sent symbols: one reading of a file's array, and where it lies in a recording."""

from dataclasses import dataclass, replace

import numpy as np

from fxdsp.support.arrays import ComplexArray, IntArray

MOST_LAGS = 16
"""How many symbols an estimated response reaches to each side."""
_SHORTEST_PERIOD = 64
"""A repeat is looked for from this shift on, and first by as many symbols."""
_MOST_PERIODS_TRIED = 8


@dataclass(frozen=True, eq=False)
class Pattern:
    """Symbols, (1 or 2, n). With one row, both polarizations carry it. `reading` says how it was made.

    With `points`, `values` are labels, and label k stands for points[k].
    """

    values: ComplexArray | IntArray
    points: ComplexArray | None = None
    reading: str = ""

    @property
    def symbols(self) -> ComplexArray:
        return self.mapped(self.values)

    @property
    def period(self) -> int:
        return self.values.shape[1]

    @property
    def is_shared(self) -> bool:
        """Whether there is one row, which both polarizations carry."""
        return len(self.values) == 1

    def mapped(self, values: np.ndarray) -> ComplexArray:
        """Return the symbols that some of the `values` stand for."""
        return values if self.points is None else self.points[values]

    def conjugate(self) -> "Pattern":
        if self.points is None:
            return replace(self, values=self.values.conj())
        return replace(self, points=self.points.conj())

    def one_period(self) -> "Pattern":
        """Return the first of the repeats that a file may hold, each of which would look like a signal."""
        row = self.values[0]
        shifts = np.arange(_SHORTEST_PERIOD, len(row) // 2 + 1)
        for k in range(min(_SHORTEST_PERIOD, len(row))):
            shifts = shifts[row[shifts + k] == row[k]]
        for shift in shifts[:_MOST_PERIODS_TRIED]:
            if np.array_equal(self.values[:, shift:], self.values[:, :-shift]):
                return replace(self, values=self.values[:, :shift])
        return self


@dataclass(frozen=True, eq=False)
class Sent:
    """A pattern that loops, and the symbols of the recording at which x's and y's start.

    If y is a copy of x, `copy_delay` is how many symbols later it comes in the recording.
    """

    pattern: Pattern
    starts: tuple[int, int]
    copy_delay: int | None = None

    @property
    def lags(self) -> int:
        """How far a filter may reach to each side before it could take one polarization for the other."""
        if self.copy_delay is None:
            return MOST_LAGS
        return min(MOST_LAGS, max((abs(self.copy_delay) - 1) // 2, 1))

    def values(self, part: range) -> np.ndarray:
        """Return the pattern's values for x and y at these symbols of the recording, (2, symbols)."""
        x_start, y_start = self.starts
        numbers = np.arange(part.start, part.stop)
        x = self.pattern.values[0][(numbers - x_start) % self.pattern.period]
        y = self.pattern.values[-1][(numbers - y_start) % self.pattern.period]
        return np.array([x, y])

    def symbols(self, part: range) -> ComplexArray:
        return self.pattern.mapped(self.values(part))


def smallest_shift(shift: int, period: int) -> int:
    """Return the smallest shift that equals this one in a loop."""
    return (shift + period // 2) % period - period // 2
