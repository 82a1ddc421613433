"""What commands print: results on stdout, as text or JSON, and everything else on stderr."""

import json
import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import typer
from rich.console import Console

from fxdsp.support import progress
from fxdsp.support.errors import FxdspError

if TYPE_CHECKING:
    from rich.table import Table


class Results:
    """Collects a command's JSON object, and prints its text unless JSON was asked for."""

    def __init__(self, as_json: bool) -> None:
        self.values: dict[str, Any] = {}
        self._console = Console(stderr=as_json, markup=False, highlight=False, emoji=False)

    def say(self, text: str) -> None:
        self._console.print(text, soft_wrap=True)

    def show(self, table: "Table") -> None:
        self._console.print(table)


class _Warnings(logging.Handler):
    """Prints what is logged. A warning is printed once, and kept for the JSON."""

    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno < logging.WARNING:
            self._console.print(message)
        elif message not in self.warnings:
            self.warnings.append(message)
            self._console.print(f"Warning: {message}", style="yellow")


@contextmanager
def reporting(as_json: bool) -> Iterator[Results]:
    """Run a command with progress bars, and turn foreseeable failures into a message and exit status."""
    errors = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    results = Results(as_json)
    handler = _Warnings(errors)
    log = logging.getLogger("fxdsp")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    status = 0
    message = ""
    try:
        with progress.shown_on(errors):
            yield results
    except FxdspError as error:
        status = error.exit_status
        message = str(error)
    except OSError as error:
        status = 2
        message = f"{error}. Check the path, its permissions and the free space."
    except MemoryError:
        status = 2
        message = "Out of memory. Use fewer or shorter blocks, or fewer steps."
    except KeyboardInterrupt:
        status = 130
        message = "Interrupted. Earlier results are intact."
    finally:
        log.removeHandler(handler)
    if status:
        errors.print(f"Error: {message}", style="red")
        results.values["error"] = message
    if as_json:
        print(json.dumps(results.values | {"warnings": handler.warnings}, default=str))
    if status:
        raise typer.Exit(status)
