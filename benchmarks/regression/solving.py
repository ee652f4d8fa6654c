"""One problem file -> its outcome, in a process of its own: a fault in a compiled kernel kills the process."""

from __future__ import annotations

import math
import multiprocessing
import os
import traceback
from collections import Counter, deque
from collections.abc import Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from time import monotonic

import covctl_cli
from benchmarks.regression.startup import prepare_process
from covctl_cli.cli.terminal import tell, tell_entry
from covctl_cli.runs.errors import cause_of
from covctl_cli.runs.sweep.local import THREAD_LIMITS

_CLOCK_INTERVAL = 0.2  # seconds between looks at the time limit


@dataclass(frozen=True)
class Setup:
    jobs: int | None = None  # solves at once, on one thread each; None is one solve on all threads
    time_limit: float = math.inf  # seconds on the clock for one problem, with compiling
    checkout: Path | None = None  # whose solver to use; None is this one


@dataclass(frozen=True)
class Request:
    file: Path
    folder: Path | None = None  # where to save the run
    seed: int | None = None  # None keeps the file's
    verbose: bool = False


@dataclass(frozen=True)
class Outcome:
    status: str  # the run's, or else invalid, crashed, timed_out or unsaved
    message: str
    cost: float | None = None
    seconds: float | None = None  # without compiling
    fallbacks: Counter[str] = field(default_factory=Counter)
    objective: float | None = None  # the problem's quantile of the cost, or else the cost


def solve_file(request: Request) -> Outcome:
    def show(progress: covctl_cli.Progress) -> None:
        if progress.entry and request.verbose:
            tell_entry(progress.entry)
        elif progress.notice:
            tell(progress.detail)

    overrides = None if request.seed is None else {"solver.seed": request.seed}
    try:
        run = covctl_cli.solve(request.file, overrides, progress=show)
    except (covctl_cli.ProblemError, covctl_cli.SolverInputError) as error:
        return Outcome("invalid", str(error))
    log, seconds = run.solution.log, run.solution.seconds
    fallbacks = Counter(entry.name for entry in log if entry.event == "fallback")
    outcome = Outcome(run.status, run.message, run.cost, seconds.total - seconds.compile, fallbacks, run.objective)
    if request.folder:
        try:
            covctl_cli.save_run(run, request.folder, force=True, plots=False)
        except covctl_cli.RunError as error:
            return replace(outcome, status="unsaved", message=str(error))
    return outcome


class Worker:
    """One process serves all problems, so that the libraries load once. It is replaced if it dies or runs too long."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._pool: ProcessPoolExecutor | None = None
        self._pid: int | None = None
        self.deadline = math.inf  # of the present solve, by `monotonic`

    def start(self, request: Request) -> Future[Outcome]:
        try:
            future = self._ready_pool().submit(solve_file, request)
        except BrokenProcessPool as error:
            future = Future()
            future.set_exception(error)
        self.deadline = monotonic() + self._setup.time_limit
        return future

    def finish(self, request: Request, future: Future[Outcome]) -> Outcome:
        """A solve that has not ended by now is stopped."""
        if not future.done():
            self.close()
            return Outcome("timed_out", f"no answer in {self._setup.time_limit:g} s")
        try:
            return future.result()
        except BrokenProcessPool:
            self.close()
            return Outcome("crashed", "the solver's process died")
        except Exception as error:
            if request.verbose:
                tell("".join(traceback.format_exception(error)))
            return Outcome("crashed", cause_of(error))

    def close(self) -> None:
        for process in multiprocessing.active_children():
            if process.pid == self._pid:
                process.kill()  # a compiled kernel heeds nothing gentler
        if self._pool:
            self._pool.shutdown()
        self._pool = self._pid = None

    def _ready_pool(self) -> ProcessPoolExecutor:
        if self._pool is None:
            limits = dict.fromkeys(("COVCTL_THREADS", *THREAD_LIMITS), "1") if self._setup.jobs else {}
            context = multiprocessing.get_context("spawn")
            self._pool = ProcessPoolExecutor(1, context, prepare_process, (self._setup.checkout, limits))
            self._pid = self._pool.submit(os.getpid).result()
        return self._pool


def solve_all(requests: Iterable[Request], setup: Setup) -> Generator[tuple[Request, Outcome]]:
    """Each request with its outcome, as they end. Closing the generator stops the solves under way."""
    waiting = deque(requests)
    idle = [Worker(setup) for _ in range(min(setup.jobs or 1, len(waiting)))]
    busy: dict[Future[Outcome], tuple[Worker, Request]] = {}
    with ExitStack() as stack:
        for worker in idle:
            stack.callback(worker.close)
        while waiting or busy:
            while waiting and idle:
                worker, request = idle.pop(), waiting.popleft()
                busy[worker.start(request)] = worker, request
            wait(busy, _CLOCK_INTERVAL, FIRST_COMPLETED)
            for future, (worker, request) in list(busy.items()):
                if future.done() or monotonic() >= worker.deadline:
                    del busy[future]
                    idle.append(worker)
                    yield request, worker.finish(request, future)
