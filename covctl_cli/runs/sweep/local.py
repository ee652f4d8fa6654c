"""Jobs on this machine's cores. A standard process pool will not do: it gives up every job when one worker dies."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections import Counter, deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait

from covctl_cli.native.cores import count_threads
from covctl_cli.runs.sweep.job import ATTEMPTS, KILLS_WORKERS, Job, Outcome, do_job

MOST_HANDLES = 60  # in one wait: on Windows, Python before 3.13 takes no more than 63
TURN = 0.02  # seconds that each group of so many is waited for
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def share_cores(job_count: int, most_processes: int | None) -> tuple[int, int]:
    """How many processes to run, and how many threads each may use."""
    cores = count_threads()
    processes = min(most_processes or cores, cores, job_count)
    return processes, cores // processes


def _serve(connection: Connection, threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(EOFError, OSError):  # the sweep has ended, or was killed
        while True:
            connection.send(do_job(connection.recv(), threads))


@contextmanager
def _inherited_by_workers() -> Iterator[None]:
    """What a worker must have from its first instant: no BLAS thread pool, and Ctrl-C left to the sweep."""
    before = {name: os.environ.get(name) for name in THREAD_LIMITS}
    os.environ.update(dict.fromkeys(THREAD_LIMITS, "1"))
    in_main_thread = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN) if in_main_thread else None
    try:
        yield
    finally:
        if handler is not None:
            signal.signal(signal.SIGINT, handler)
        for name, value in before.items():
            os.environ.pop(name) if value is None else os.environ.update({name: value})


class _Worker:
    def __init__(self, threads: int) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, threads), daemon=True)
        with _inherited_by_workers():
            self.process.start()
        theirs.close()

    def stop(self) -> None:
        self.connection.close()
        self.process.kill()
        self.process.join()


def wait_for_any(connections: Sequence[Connection]) -> Sequence[object]:
    """Some of the connections, at least one, that can be read."""
    groups = [connections[first : first + MOST_HANDLES] for first in range(0, len(connections), MOST_HANDLES)]
    timeout = None if len(groups) == 1 else TURN
    while not (ready := [connection for group in groups for connection in wait(group, timeout)]):
        pass
    return ready


def run_locally(jobs: Sequence[Job], most_processes: int | None) -> Generator[tuple[Job, Outcome]]:
    """Each job with its outcome, as they finish."""
    processes, threads = share_cores(len(jobs), most_processes)
    waiting, deaths = deque(jobs), Counter[Job]()
    idle: list[_Worker] = []
    busy: dict[_Worker, Job] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < processes:
                worker = idle.pop() if idle else _Worker(threads)
                busy[worker] = waiting.popleft()
                with suppress(OSError):  # a dead worker is found out below
                    worker.connection.send(busy[worker])
            ready = wait_for_any([worker.connection for worker in busy])
            worker = next(worker for worker in busy if worker.connection in ready)
            try:
                outcome = worker.connection.recv()
                idle.append(worker)
            except (EOFError, OSError):
                worker.stop()
                deaths[busy[worker]] += 1
                if deaths[busy[worker]] < ATTEMPTS:
                    waiting.append(busy.pop(worker))
                    continue
                outcome = KILLS_WORKERS
            yield busy.pop(worker), outcome
    finally:
        for worker in [*idle, *busy]:
            worker.stop()
