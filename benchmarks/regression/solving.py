"""One problem file -> its outcome, in a process of its own: a fault in a compiled kernel kills the process."""

from __future__ import annotations

import multiprocessing
import os
import threading
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field, replace
from pathlib import Path

import covctl_cli
from covctl_cli.cli.terminal import tell, tell_entry
from covctl_cli.runs.errors import cause_of


@dataclass(frozen=True)
class Request:
    file: Path
    folder: Path | None = None  # where to save the run
    seed: int | None = None  # None keeps the file's
    verbose: bool = False


@dataclass(frozen=True)
class Outcome:
    status: str  # the run's, or else invalid, crashed or unsaved
    message: str
    cost: float | None = None
    seconds: float | None = None  # without compiling
    fallbacks: Counter[str] = field(default_factory=Counter)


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
    outcome = Outcome(run.status, run.message, run.cost, seconds.total - seconds.compile, fallbacks)
    if request.folder and run.status != "interrupted":
        try:
            covctl_cli.save_run(run, request.folder, force=True, plots=False)
        except covctl_cli.RunError as error:
            return replace(outcome, status="unsaved", message=str(error))
    return outcome


def _end_with_parent() -> None:
    """A command that is killed must not leave a solver running."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class Worker:
    """One process serves all problems, so that the libraries load once, and is replaced if it dies."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None

    def solve(self, request: Request) -> Outcome:
        self._pool = self._pool or ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _end_with_parent)
        try:
            return self._pool.submit(solve_file, request).result()
        except BrokenProcessPool:
            self.close()
            return Outcome("crashed", "the solver's process died")
        except Exception as error:
            if request.verbose:
                tell("".join(traceback.format_exception(error)))
            return Outcome("crashed", cause_of(error))

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()
        self._pool = None
