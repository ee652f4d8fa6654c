"""The inequalities of a solve. Each is a row, and has a column in the (N + 1, C) arrays that the stages share."""

from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from covctl_cli.model.compiled import Model
from covctl_cli.model.equations import Limit, limits_of
from covctl_cli.problem import evaluate, names_in
from covctl_cli.problem.definition import Array, Constraint, Problem


def quantile(risk: float) -> float:
    """Of the standard normal, from above."""
    return -NormalDist().inv_cdf(risk)


class Kind(Enum):
    """In the order in which rows stand. The compiled model writes all but the last."""

    CHANCE = "a constraint of the user's"
    GUARD = "keeps paths inside the model's domain; it shapes the policy, but is neither judged nor reported"
    LIMIT = "one side of a control's range"
    PASSAGE = "a chance constraint's worst value on the reference path between two grid times"


@dataclass(frozen=True)
class Row:
    kind: Kind
    label: str  # rows that are one thing to the user share it
    steps: range
    risk: float = 0.5
    limit: Limit | None = None
    hard: bool = False  # past it the model is not a number
    source: int = -1  # of a passage: its chance constraint's row
    passage: range = range(
        0
    )  # of an obstacle, a curved constraint on the states alone: the steps that must not cross it


@dataclass(frozen=True)
class Rows:
    steps: int
    each: tuple[Row, ...]

    def __len__(self) -> int:
        return len(self.each)

    def of(self, *kinds: Kind) -> NDArray[np.int64]:
        return np.array([i for i, row in enumerate(self.each) if row.kind in kinds], dtype=np.int64)

    @cached_property
    def sampled(self) -> tuple[Row, ...]:
        """The first rows, whose violations a simulation counts."""
        return tuple(row for row in self.each if row.kind in (Kind.CHANCE, Kind.GUARD))

    @cached_property
    def applies(self) -> Array:
        """(N + 1, C): 1 where a row is in force."""
        applies = np.zeros((self.steps + 1, len(self.each)))
        for i, row in enumerate(self.each):
            applies[row.steps.start : row.steps.stop, i] = 1.0
        return applies

    @cached_property
    def count(self) -> int:
        """Of the inequalities in force, over all steps."""
        return sum(len(row.steps) for row in self.each)

    @cached_property
    def passage_sources(self) -> NDArray[np.int64]:
        return np.array([row.source for row in self.each if row.kind is Kind.PASSAGE], dtype=np.int64)

    def with_passages(self) -> "Rows":
        """A passage for each obstacle."""
        passages = (
            Row(kind=Kind.PASSAGE, label=row.label, steps=row.passage, source=i)
            for i, row in enumerate(self.each)
            if row.passage and row.steps
        )
        return self if len(self.passage_sources) else replace(self, each=(*self.each, *passages))

    def without(self, labels: set[str]) -> "Rows":
        """These rows keep their places, and apply nowhere."""
        return replace(self, each=tuple(replace(r, steps=range(0)) if r.label in labels else r for r in self.each))


def _passage_steps(problem: Problem, constraint: Constraint) -> range:
    """Those that begin and end inside the window. The start is not judged, so its step counts only if it is clear."""
    if names_in(constraint.excess, problem.definitions) & set(problem.controls):
        return range(0)
    start = {**problem.parameters, **dict(zip(problem.states, problem.initial_mean.tolist(), strict=True)), "t": 0.0}
    from_start = constraint.steps.start == 1 and evaluate(constraint.excess, start, problem.definitions) < 0
    return range(0 if from_start else constraint.steps.start, constraint.steps.stop - 1)


def rows_of(problem: Problem, model: Model, guards: tuple[Constraint, ...], hard_limits: list[Limit]) -> Rows:
    curved = set(model.constraints.second[:, 0].tolist())
    chance = (
        Row(
            kind=Kind.CHANCE,
            label=c.text,
            steps=c.steps,
            risk=c.risk,
            passage=_passage_steps(problem, c) if i in curved else range(0),
        )
        for i, c in enumerate(problem.constraints)
    )
    guarding = (Row(kind=Kind.GUARD, label=c.text, steps=c.steps, risk=c.risk, hard=c.risk < 0.5) for c in guards)
    limits = (
        Row(
            kind=Kind.LIMIT,
            label=f"the limits of {problem.controls[limit.control]}",
            steps=range(problem.steps),
            limit=limit,
            hard=limit in hard_limits,
        )
        for limit in limits_of(problem)
    )
    return Rows(steps=problem.steps, each=(*chance, *guarding, *limits))
