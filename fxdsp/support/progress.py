"""Progress bars on stderr. They are silent until the command line turns them on."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console

Advance = Callable[[float], None]

_console: ContextVar[Console | None] = ContextVar("console", default=None)


@contextmanager
def shown_on(console: Console | None) -> Iterator[None]:
    """Draw the tasks started inside this context on `console`, or nowhere."""
    token = _console.set(console)
    try:
        yield
    finally:
        _console.reset(token)


@contextmanager
def task(title: str, total: float | None = None) -> Iterator[Advance]:
    """Show one bar, and yield a function that advances it. Tasks inside a task stay hidden."""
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
