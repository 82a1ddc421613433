"""Progress bars on stderr, silent until the command line turns them on, and word of any long wait."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from rich.console import Console

Advance = Callable[[float], None]

LONG_SECONDS = 120
"""Work that takes longer is announced."""
_TIMED_SECONDS = 5
"""A task that nobody announced is timed for this long before its end is foretold."""

log = logging.getLogger(__name__)
_announced: ContextVar[bool] = ContextVar("announced", default=False)
_console: ContextVar[Console | None] = ContextVar("console", default=None)


class _Mark(NamedTuple):
    """How much of a task was done at a time."""

    seconds: float
    done: float


@contextmanager
def shown_on(console: Console | None) -> Iterator[None]:
    """Draw the tasks started inside this context on `console`, or nowhere."""
    token = _console.set(console)
    try:
        yield
    finally:
        _console.reset(token)


@contextmanager
def announced(work: str, seconds: float) -> Iterator[None]:
    """Say how long the work inside this context will take, if that is long. Its parts then keep quiet."""
    if seconds > LONG_SECONDS and not _announced.get():
        log.info("%s will take about %s.", work, _duration(seconds))
    token = _announced.set(_announced.get() or seconds > LONG_SECONDS)
    try:
        yield
    finally:
        _announced.reset(token)


def _duration(seconds: float) -> str:
    return f"{seconds / 60:.0f} minutes" if seconds < 2 * 3600 else f"{seconds / 3600:.0f} hours"


@contextmanager
def task(title: str, total: float | None = None) -> Iterator[Advance]:
    """Show one bar, and yield a function that advances it. Tasks inside a task stay hidden.

    If its first seconds show that it will be long, it says so.
    """
    done = 0.0
    first: _Mark | None = None
    is_told = _announced.get()

    def advance(amount: float) -> None:
        nonlocal done, first, is_told
        move_bar(amount)
        done += amount
        first = first or _Mark(time.monotonic(), done)  # the time before it may be a slow start
        elapsed = time.monotonic() - first.seconds
        if total and done > first.done and not is_told and elapsed > _TIMED_SECONDS:
            remaining = elapsed * (total - done) / (done - first.done)
            is_told = remaining > LONG_SECONDS
            if is_told:
                log.info("%s will take about %s more.", title, _duration(remaining))

    with _bar(title, total) as move_bar:
        yield advance


@contextmanager
def _bar(title: str, total: float | None) -> Iterator[Advance]:
    console = _console.get()
    if console is None:
        yield lambda amount: None
        return
    from rich.progress import Progress

    start = time.monotonic()
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar, shown_on(None):
        identifier = bar.add_task(title, total=total)
        yield lambda amount: bar.advance(identifier, amount)
    console.print(f"{title}: {time.monotonic() - start:.1f} s", style="dim", markup=False, highlight=False)
