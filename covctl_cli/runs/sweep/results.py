"""What became of each case, and results.csv."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from covctl_cli.runs.atomic import write_file
from covctl_cli.runs.errors import RunError
from covctl_cli.runs.tables import csv_bytes

RESULTS = "results.csv"
FIGURES = {  # column -> its place in summary.json
    "cost": ("cost", "sampled"),
    "cost_sampling_error": ("sampling_errors", "cost"),
    "predicted_cost": ("cost", "predicted"),
    "mean_error": ("errors", "mean"),
    "covariance_error": ("errors", "covariance"),
    "seconds": ("seconds", "total"),
}
OUTCOME_COLUMNS = ("status", *FIGURES, "folder", "message")


@dataclass(frozen=True)
class CaseResult:
    """One row of results.csv."""

    problem: str
    values: Mapping[str, str]
    status: str  # a run's status; or, with no run: invalid, error or pending
    message: str = ""
    path: Path | None = None  # the run folder
    figures: Mapping[str, float | None] = field(default_factory=dict)

    @property
    def solved(self) -> bool:
        return self.status == "solved"

    @property
    def cost(self) -> float:
        cost = self.figures.get("cost")
        return math.nan if cost is None else cost


def figures_of(summary: Mapping[str, Any]) -> dict[str, float | None]:
    return {column: summary[section][entry] for column, (section, entry) in FIGURES.items()}


def refuse_foreign_results(folder: Path) -> None:
    file = folder / RESULTS
    if not file.is_file():
        return
    with file.open("rb") as stream:
        header = stream.readline(100_000)
    if header and not (b"problem" in header and b"cost_sampling_error" in header):
        raise RunError(f"{file} already exists and is not from a sweep. Move it, or name another folder with -o.")


def write_results(folder: Path, results: Sequence[CaseResult]) -> None:
    taken = ("problem", *OUTCOME_COLUMNS)
    varied = [f"vary.{key}" if key in taken else key for key in results[0].values]
    rows = (
        [
            result.problem,
            *result.values.values(),
            result.status,
            *map(result.figures.get, FIGURES),
            result.path.name if result.path else None,
            result.message,
        ]
        for result in results
    )
    write_file(folder / RESULTS, csv_bytes(["problem", *varied, *OUTCOME_COLUMNS], rows))
