"""Jobs on a Dask cluster. Its scheduler gives a lost worker's jobs to the others."""

from __future__ import annotations

import logging
import queue
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from covctl_cli.runs.errors import RunError, cause_of
from covctl_cli.runs.sweep.job import Job, Outcome, do_job

CONNECT_TIMEOUT = 10  # seconds
PATIENCE = 2  # seconds without a result, before looking whether any worker is left


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise RunError(
            '--scheduler needs Dask. Install the `cluster` extra: pip install ".[cluster]" in a checkout of covctl.'
        ) from None
    try:
        # Results come through the scheduler, as workers are often out of the client's reach.
        client = Client(address, timeout=CONNECT_TIMEOUT, set_as_default=False, direct_to_workers=False)
    except Exception as error:  # a malformed address fails in many ways
        raise RunError(f"cannot reach a Dask scheduler at {address}: {cause_of(error)}") from error
    log = logging.getLogger("distributed.client")  # it prints tracebacks for failures that we explain
    was_disabled, log.disabled = log.disabled, True
    try:
        with client:
            yield client
    finally:
        log.disabled = was_disabled


def run_on_cluster(jobs: Sequence[Job], address: str, notify: Callable[[str], None]) -> Generator[tuple[Job, Outcome]]:
    """Each job with its outcome, as they finish."""
    lost = RunError(
        f"lost the scheduler at {address}. The finished cases are saved; run the command again for the rest."
    )
    with _connected(address) as client:
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        # Dask gives each task one of a worker's threads, so the solver must not start more.
        futures = client.map(do_job, jobs, threads=1, pure=False)
        unfinished = dict(zip(futures, jobs, strict=True))
        for future in futures:
            future.add_done_callback(finished.put)
        had_workers = True
        while unfinished:
            try:
                future = finished.get(timeout=PATIENCE)
            except queue.Empty:
                try:
                    has_workers = bool(client.nthreads())
                except Exception as error:
                    raise lost from error
                if had_workers and not has_workers:
                    notify(f"The scheduler at {address} has no workers. Waiting for one; Ctrl-C keeps what is done.")
                had_workers = has_workers
                continue
            try:
                outcome = future.result()
            except (Exception, CancelledError) as error:
                if isinstance(error, OSError) or client.status != "running":  # a job itself raises nothing
                    raise lost from error
                outcome = f"the cluster could not finish it: {cause_of(error)}"
            job = unfinished.pop(future)
            future.release()
            yield job, outcome
