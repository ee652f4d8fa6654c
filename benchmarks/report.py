"""Markdown on standard output, a row at a time, so that a long run shows its progress."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

from benchmarks.processes import Outcome
from covctl_cli.solver.solution import Check


class Table:
    def __init__(self, title: str, explanation: str, columns: Sequence[str]) -> None:
        self._width = len(columns)
        print(f"## {title}\n\n{_wrapped(explanation)}\n")
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells: str) -> None:
        padded = [*cells, *[""] * (self._width - len(cells))]
        print("| " + " | ".join(cell.replace("|", "\\|") for cell in padded) + " |", flush=True)

    def close(self, conclusion: str = "") -> None:
        print(f"\n{_wrapped(conclusion)}\n" if conclusion else "", flush=True)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 120, break_on_hyphens=False)


def figure(value: float) -> str:
    """Three digits, and no exponent for a large number."""
    return f"{value:,.0f}" if value >= 999.5 else f"{value:.3g}"


def duration(seconds: float) -> str:
    unit, size = ("s", 1.0) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{figure(seconds / size)} {unit}"


def cells(outcome: Outcome) -> tuple[str, str]:
    """Its time and its peak memory."""
    time = f"failed: {outcome.failure}" if outcome.failure else duration(outcome.seconds)
    return time, f"{outcome.megabytes:,.0f} MB"


def ratio_of(theirs: Outcome, ours: Outcome) -> str:
    return "" if ours.failure or theirs.failure else figure(theirs.seconds / ours.seconds)


def errors(check: Check) -> str:
    """The sampled errors of the mean and of the covariance."""
    lost = f" ({check.diverged} diverged)" if check.diverged else ""
    return f"{check.mean_error.value:.3f} / {check.covariance_error.value:.3f}{lost}"
