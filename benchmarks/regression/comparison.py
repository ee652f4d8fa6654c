"""Solves problems, prints a row for each beside its reference cost, and keeps the tally."""

from __future__ import annotations

import signal
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace

from benchmarks.regression.costs import excess_percent
from benchmarks.regression.rows import Rows
from benchmarks.regression.solving import Outcome, Request, Setup, solve_all
from covctl_cli.cli.exits import INTERRUPTED
from covctl_cli.problem import printable


@contextmanager
def termination_as_interrupt() -> Iterator[None]:
    """A run that `kill` or `timeout` ends should give its count too."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


class Comparison:
    def __init__(self, references: Mapping[str, float], slack: float, *, of_bounds: bool = False) -> None:
        """Recorded costs are means. Bounds hold for the objective, which may be a quantile of the cost."""
        if not slack >= 0:
            raise ValueError(f"--slack must be 0 or more, not {slack:g}")
        self.references, self.slack, self._of_bounds = references, slack, of_bounds
        self.passed: list[str] = []
        self.unsolved: list[str] = []
        self.dear: list[str] = []
        self._left = 0

    @property
    def ended(self) -> list[str]:
        return self.passed + self.unsolved + self.dear

    def run(
        self, requests: Sequence[Request], setup: Setup, on_solved: Callable[[str, Outcome], None] | None = None
    ) -> None:
        """An interrupt ends it early, and the tally then holds the problems that had ended."""
        try:
            with termination_as_interrupt(), closing(solve_all(requests, setup)) as outcomes:
                rows = Rows((request.file.stem for request in requests), "bound" if self._of_bounds else "recorded")
                for request, outcome in outcomes:
                    self._add(request.file.stem, outcome, rows)
                    if on_solved and outcome.status == "solved":
                        on_solved(request.file.stem, outcome)
        except KeyboardInterrupt:
            self._left = len(requests) - len(self.ended)

    def conclude(self, reference: str) -> int:
        """Names the failures, and returns the exit status."""
        for verdict, names in (
            ("Not solved", self.unsolved),
            (f"More than {self.slack:g}% above {reference}", self.dear),
        ):
            if names:
                print(printable(f"{verdict}: {', '.join(sorted(names))}"))
        if self._left:
            print(f"Interrupted. The count leaves out the {self._left} that had not ended.", file=sys.stderr)
            return INTERRUPTED
        return 1 if self.unsolved or self.dear else 0

    def _add(self, name: str, outcome: Outcome, rows: Rows) -> None:
        if self._of_bounds:
            outcome = replace(outcome, cost=outcome.objective)
        cost, reference = outcome.cost, self.references.get(name)
        excess = None if cost is None or reference is None else excess_percent(cost, reference)
        if outcome.status != "solved":
            self.unsolved.append(name)
        elif excess is None or excess <= self.slack:
            self.passed.append(name)
        else:
            self.dear.append(name)
        rows.add(name, outcome, reference, excess)
