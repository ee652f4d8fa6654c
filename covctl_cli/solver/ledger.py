"""What one solve keeps account of across its stages: the log, the history, the counts, the clock and the budget."""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Iterator
from enum import StrEnum
from typing import Literal

from covctl_cli.solver.solution import LogEntry, Progress, ProgressCallback, Update

Stage = Literal["nominal", "steering", "refinement", "validation"]

# A unit of work takes a core one or two nanoseconds. It is counted and never timed, so that a seed fixes the result.
# More lets a hard problem search for longer, and makes a hopeless one slower to fail.
MIN_BUDGET = 6e10
PASSES_IN_BUDGET = 4000  # backward passes; this is what a large problem gets


class Fallback(StrEnum):
    """Every way in which a solve departs from its usual course. docs/architecture.md says when each fires."""

    CONTROLS_IN_DOMAIN = "controls inside the domain"
    FULL_GRID = "search on the full grid"
    DETOUR = "detour"
    ELASTIC_TARGET = "elastic target"
    CONVEXIFICATION = "convexification"
    ELASTIC = "elastic subproblem"
    BARRIER = "barrier"
    INFORMATIVE_WAYPOINT = "informative waypoint"
    REGULARISATION = "covariance regularisation"
    CURVED_GAINS = "curved gains"
    DOMAIN_GUARD = "domain guard"
    CORRECTION_AFTER_CHECK = "correction after a check"
    SAFER_VALUES = "safer free values"


class Budget:
    """Stages charge it as they go, and stop when it is spent. Only the last check and the diagnosis run past it."""

    def __init__(self) -> None:
        self.total = self._limit = MIN_BUDGET
        self.used = 0.0

    def fit(self, pass_work: float) -> None:
        """Sizes the budget for a problem whose backward pass takes this much work."""
        self.total = self._limit = max(MIN_BUDGET, PASSES_IN_BUDGET * pass_work)

    def charge(self, work: float) -> None:
        self.used += work

    @property
    def left(self) -> float:
        return self._limit - self.used

    @property
    def spent(self) -> bool:
        return self.used >= self._limit

    @contextlib.contextmanager
    def at_most(self, work: float, *, extra: bool = False) -> Iterator[None]:
        """Lets a block use only this much; if `extra`, even when the budget is spent."""
        outer = self._limit
        self._limit = min(self.used + work, math.inf if extra else outer)
        try:
            yield
        finally:
            self._limit = outer

    @contextlib.contextmanager
    def on_top(self, work: float) -> Iterator[None]:
        """Gives a block this much, and takes nothing from what follows."""
        used = self.used
        try:
            with self.at_most(work, extra=True):
                yield
        finally:
            self.used = used


class Ledger:
    def __init__(self, progress: ProgressCallback, threads: int) -> None:
        self.progress, self.threads = progress, threads
        self.budget = Budget()
        self.log: list[LogEntry] = []
        self.cut_off = False  # whether the budget ended a descent that was still gaining
        self.history: list[Update] = []
        self.counts: Counter[str] = Counter()
        self.seconds = {"compile": 0.0, "sample": 0.0}

    def stopped(self, stage: Stage, reason: str, detail: str) -> None:
        self._write(LogEntry(stage=stage, event="stop", name=str(reason), detail=detail))

    def fallback(self, stage: Stage, name: Fallback, detail: str) -> None:
        self._write(LogEntry(stage=stage, event="fallback", name=str(name), detail=detail))

    def note(self, stage: Stage, name: str, detail: str) -> None:
        self._write(LogEntry(stage=stage, event="note", name=name, detail=detail))

    def _write(self, entry: LogEntry) -> None:
        self.log.append(entry)
        self.progress(Progress(stage=_ACTIVITIES[entry.stage], detail=f"{entry.stage}: {entry.name}", entry=entry))

    @contextlib.contextmanager
    def timing(self, activity: Literal["compile", "sample"]) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[activity] += time.perf_counter() - started

    def aside(self) -> "Ledger":
        """A ledger for trial solves, whose log and history are of no interest. It shares the budget."""
        other = Ledger(lambda _: None, self.threads)
        other.budget = self.budget
        return other


_ACTIVITIES: dict[str, Literal["optimize", "sample", "check"]] = {
    "nominal": "optimize",
    "steering": "optimize",
    "refinement": "sample",
    "validation": "check",
}
