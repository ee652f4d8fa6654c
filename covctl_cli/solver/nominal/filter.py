"""The filter of Wächter and Biegler's line search: a step must improve the merit or the infeasibility."""

import math
from typing import NamedTuple

# The infeasibility stays inside a funnel, or a cost that is linear in a state would be lowered by the gaps alone.
FIRST_SLACK = 1.25  # times the first infeasibility
NARROWEST = 0.1  # more allows longer steps along curved dynamics, and less reliable ones
NARROWING = 0.5  # of the way to each new infeasibility
FEASIBLE = 1e-4  # below this infeasibility, a step that aims to lower the merit must do so
MARGIN = 1e-5  # of the infeasibility, by which a point must beat each earlier one
SUFFICIENT_DECREASE = 1e-4  # of the predicted one (Armijo)
ROUNDING = 1e-13


class Point(NamedTuple):
    infeasibility: float
    merit: float


class Filter:
    def __init__(self, first: Point) -> None:
        self._points: list[Point] = []
        self._funnel = max(FIRST_SLACK * first.infeasibility, NARROWEST)

    def accepts(self, now: Point, trial: Point, predicted_change: float) -> bool:
        if not (math.isfinite(trial.merit) and trial.infeasibility <= self._funnel):
            return False
        if not all(_beats(trial, old) for old in self._points):
            return False
        if _aims_at_merit(now, predicted_change):
            return trial.merit <= now.merit + SUFFICIENT_DECREASE * predicted_change + ROUNDING * abs(now.merit)
        return _beats(trial, now)

    def leave(self, now: Point, taken: Point, predicted_change: float) -> None:
        """Records a step. Unless it was for the merit's sake, no point that `now` dominates will be accepted again."""
        self._funnel = max(self._funnel - NARROWING * (self._funnel - taken.infeasibility), NARROWEST)
        if not _aims_at_merit(now, predicted_change):
            self._points.append(now)


def _aims_at_merit(now: Point, predicted_change: float) -> bool:
    return now.infeasibility < min(FEASIBLE, -predicted_change)


def _beats(trial: Point, old: Point) -> bool:
    return (
        trial.infeasibility <= (1 - MARGIN) * old.infeasibility or trial.merit <= old.merit - MARGIN * old.infeasibility
    )
