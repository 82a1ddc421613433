"""Running cases on Dask. The client stores each result as it arrives, so workers need no shared folder."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fxdsp.studies.plan import Case, Job, Row
from fxdsp.support import progress
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Format
from fxdsp.support.threads import thread_count

CASE_FORMAT = Format("fxdsp-study-case", 1)
_CONNECT_SECONDS = 15
# By default Dask makes malloc give memory back at once, and a worker then spends its time on page faults.
_WORKER_ENVIRONMENT = {"OMP_NUM_THREADS": 1, "MALLOC_TRIM_THRESHOLD_": 2**28, "MALLOC_MMAP_THRESHOLD_": 2**25}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """A case's measurements, or why it has none."""

    case: Case
    rows: list[Row]
    error: str | None = None


def run_cases(
    cases: Sequence[Case], folder: Path, scheduler: str | None, workers: int | None
) -> list[Outcome]:
    """Run the cases that `folder` has no result for. A failure is not stored, so the next run tries again."""
    jobs = {case.job.key: case.job for case in cases}
    paths = {key: folder / f"{key}.json" for key in jobs}
    rows = {key: CASE_FORMAT.read_json(path)["rows"] for key, path in paths.items() if path.is_file()}
    pending = {key: job for key, job in jobs.items() if key not in rows}
    errors = {}
    if rows:
        log.info("%d of %d cases are done already.", len(rows), len(jobs))
    if pending:
        folder.mkdir(parents=True, exist_ok=True)
        with _client(scheduler, min(workers or thread_count(), len(pending))) as client:
            for key, result in _results(client, pending):
                if isinstance(result, str):
                    errors[key] = result
                else:
                    rows[key] = result
                    CASE_FORMAT.write_json(paths[key], {"job": jobs[key].model_dump(), "rows": result})
    return [
        Outcome(case, [Row(*row) for row in rows.get(case.job.key, [])], errors.get(case.job.key))
        for case in cases
    ]


def _worker_task() -> Callable[[str, str], list[Any] | str]:
    """Return the function that runs a job on a worker, and gives its rows or why it has none.

    The scheduler unpacks every task. A local function travels as code, not as a name in fxdsp, so the
    scheduler needs no fxdsp, as long as the function uses no global, raises none of our errors and returns
    none of our types.
    """

    def run_case(job_json: str, client_version: str) -> list[Any] | str:
        try:
            from fxdsp.studies import case  # loads PyTorch, which the client does not need
            from fxdsp.support import errors
        except ImportError as error:
            return f"A worker cannot load fxdsp ({error}). Install fxdsp {client_version} on every worker."
        try:
            return [tuple(row) for row in case.run_case(job_json, client_version)]
        except errors.FxdspError as error:
            return str(error)

    return run_case


def _results(client: Any, jobs: dict[str, Job]) -> Iterator[tuple[str, list[Any] | str]]:
    """Yield each job's rows or error. Dask gives the job of a lost worker to another."""
    from distributed import as_completed

    task = _worker_task()
    keys = {
        client.submit(task, job.model_dump_json(), version("fxdsp"), priority=-order, pure=False): key
        for order, (key, job) in enumerate(jobs.items())
    }
    with progress.task("Running the cases", len(keys)) as advance:
        for future in as_completed(keys):
            try:
                result = future.result()
            except Exception as error:
                result = f"{type(error).__name__}: {error}"
            yield keys[future], result
            future.release()
            advance(1)


@contextmanager
def _client(scheduler: str | None, workers: int) -> Iterator[Any]:
    try:
        import dask.config
        import distributed
    except ImportError:
        raise FxdspError('Studies need Dask. In the fxdsp checkout, run: pip install ".[study]"') from None
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ": _WORKER_ENVIRONMENT}))
        cluster = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                memory_limit=None,
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = stack.enter_context(distributed.Client(cluster, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise FxdspError(
                f"Cannot reach the scheduler {scheduler} ({error}). Give its address as tcp://HOST:PORT."
            ) from error
        if not client.nthreads():
            log.warning("The scheduler has no workers yet. Waiting for one.")
        yield client
