"""What became of each case, and the table of them all."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from covctl_cli.runs.tables import csv_bytes

FIGURES = {  # column -> its place in summary.json
    "cost": ("cost", "sampled"),
    "cost_sampling_error": ("sampling_errors", "cost"),
    "predicted_cost": ("cost", "predicted"),
    "mean_error": ("errors", "mean"),
    "covariance_error": ("errors", "covariance"),
    "seconds": ("seconds", "total"),
}
QUANTILE_FIGURES = ("quantile", "quantile_cost", "quantile_cost_sampling_error")  # where a quantile is minimised
FREE = "free."  # opens the column of a free parameter


@dataclass(frozen=True)
class CaseResult:
    """One row of results.csv."""

    problem: str
    values: Mapping[str, str]
    status: str  # a run's status; or, with no run: invalid, error or pending
    message: str = ""
    path: Path | None = None  # the run folder
    figures: Mapping[str, float | None] = field(default_factory=dict)
    beyond_tables: tuple[str, ...] = ()  # the run's warnings

    @property
    def solved(self) -> bool:
        return self.status == "solved"

    @property
    def cost(self) -> float:
        cost = self.figures.get("cost")
        return math.nan if cost is None else cost

    @property
    def quantile(self) -> float | None:
        """Which quantile of the cost was minimised; None is the mean."""
        return self.figures.get("quantile")

    @property
    def objective(self) -> float:
        """The figure that was minimised."""
        cost = self.figures.get("cost" if self.quantile is None else "quantile_cost")
        return math.nan if cost is None else cost

    @property
    def free(self) -> dict[str, float]:
        chosen = {column: value for column, value in self.figures.items() if value is not None}
        return {column.removeprefix(FREE): value for column, value in chosen.items() if column.startswith(FREE)}


def figures_of(summary: Mapping[str, Any]) -> dict[str, float | None]:
    figures = {column: summary[section][entry] for column, (section, entry) in FIGURES.items()}
    if (share := summary["cost"].get("quantile")) is not None:
        cost, error = (
            summary["cost"].get(key, {}).get(repr(share)) for key in ("quantiles", "quantile_sampling_errors")
        )
        figures.update(zip(QUANTILE_FIGURES, (share, cost, error), strict=True))
    return figures | {FREE + name: value for name, value in summary["free"].items()}


def results_table(results: Sequence[CaseResult]) -> bytes:
    figures = list(dict.fromkeys([*FIGURES, *(column for result in results for column in result.figures)]))
    outcome = ["status", *figures, "folder", "message"]
    taken = ("problem", *outcome)
    varied = [f"vary.{key}" if key in taken else key for key in results[0].values]
    rows = (
        [
            result.problem,
            *result.values.values(),
            result.status,
            *map(result.figures.get, figures),
            result.path.name if result.path else None,
            result.message,
        ]
        for result in results
    )
    return csv_bytes(["problem", *varied, *outcome], rows)
