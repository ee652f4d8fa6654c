"""Jobs on a Dask cluster.

Its scheduler gives a lost worker's jobs to the others. It blames them all for the loss, also those that only waited
there, and gives up on a job that it has blamed a few times. So its verdict makes a job no more than a suspect.
"""

from __future__ import annotations

import logging
import queue
import time
from collections import Counter, deque
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import contextmanager
from typing import Any

from covctl_cli.problem.errors import counted
from covctl_cli.runs.errors import RunError, cause_of
from covctl_cli.runs.sweep.job import ATTEMPTS, KILLS_WORKERS, Job, Outcome, do_job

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
    with _connected(address) as client:
        cluster, suspects = _Cluster(client, address, notify), []
        for job, outcome in cluster.run_together(jobs):
            if outcome is None:
                suspects.append(job)
            else:
                yield job, outcome
        if suspects:
            notify(f"Workers died on {counted(len(suspects), 'case')}. Trying each again on a worker of its own.")
            yield from cluster.run_apart(suspects)


class _Cluster:
    def __init__(self, client: Any, address: str, notify: Callable[[str], None]) -> None:
        self._client, self._address, self._notify = client, address, notify
        self._had_workers = True

    def run_together(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, Outcome | None]]:
        """Wherever the scheduler puts them. A job has no outcome if too many workers died while they held it."""
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        # Dask gives each task one of a worker's threads, so the solver must not start more.
        futures = self._client.map(do_job, jobs, threads=1, pure=False)
        unfinished = dict(zip(futures, jobs, strict=True))
        for future in futures:
            future.add_done_callback(finished.put)
        while unfinished:
            try:
                future = finished.get(timeout=PATIENCE)
            except queue.Empty:
                self._workers()
                continue
            job, outcome = unfinished.pop(future), self._outcome(future)
            future.release()
            yield job, outcome

    def run_apart(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, Outcome]]:
        """One to a worker and tied to it, so that a death has one suspect, who cannot move on to the others."""
        waiting, deaths = deque(jobs), Counter[Job]()
        busy: dict[str, tuple[Job, Future[Outcome]]] = {}
        call: Any = None
        while waiting or busy:
            workers = self._workers()
            for worker, (job, future) in list(busy.items()):
                if future.done() or worker not in workers:
                    del busy[worker]
                    outcome = None if not future.done() and future.cancel() else self._outcome(future)
                    deaths[job] += outcome is None
                    if outcome is None and deaths[job] < ATTEMPTS:
                        waiting.append(job)
                    else:
                        yield job, KILLS_WORKERS if outcome is None else outcome
            for worker in workers:
                if waiting and worker not in busy:
                    executor = self._client.get_executor(workers=worker, pure=False)
                    busy[worker] = waiting[0], executor.submit(do_job, waiting.popleft(), threads=1)
            if busy:
                wait([future for _, future in busy.values()], PATIENCE, FIRST_COMPLETED)
            elif waiting:  # a cluster that has scaled to nothing starts a worker only for a task
                if call is None or call.done():
                    call = self._client.submit(int, pure=False)
                time.sleep(PATIENCE)

    def _workers(self) -> Collection[str]:
        try:
            workers: Collection[str] = self._client.nthreads()
        except Exception as error:
            raise self._lost() from error
        if self._had_workers and not workers:
            self._notify(
                f"The scheduler at {self._address} has no workers. Waiting for one; Ctrl-C keeps what is done."
            )
        self._had_workers = bool(workers)
        return workers

    def _outcome(self, future: Future[Outcome]) -> Outcome | None:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            return None
        except (Exception, CancelledError) as error:
            if isinstance(error, OSError) or self._client.status != "running":  # a job itself raises nothing
                raise self._lost() from error
            return f"the cluster could not finish it: {cause_of(error)}"

    def _lost(self) -> RunError:
        return RunError(
            f"lost the scheduler at {self._address}. The finished cases are saved; run the command again for the rest."
        )
