"""The inequality constraints of a solve. Each has a column in the (N + 1, C) arrays that the stages share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from itertools import groupby
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from covctl_cli.model.compiled import Model
from covctl_cli.model.convexity import is_convex
from covctl_cli.model.equations import Limit, limits_of
from covctl_cli.problem import evaluate, names_in
from covctl_cli.problem.definition import Array, Constraint, NormLimit, Problem
from covctl_cli.problem.formulas.expression import Expression
from covctl_cli.solver.domain import values_at


def quantile(risk: float) -> float:
    """The standard normal quantile that is exceeded with probability `risk`."""
    return -NormalDist().inv_cdf(risk)


class Kind(Enum):
    """The compiled model evaluates the constraints of the first four kinds, the user's first."""

    CHANCE = "a constraint of the user's that has a risk of its own at each step"
    FACE = "one inequality of a joint constraint"
    GUARD = "keeps paths inside the model's domain; it shapes the policy, but is neither judged nor reported"
    LIMIT = "one side of a control's range, or a bound on the norm of several"
    INTERSAMPLE = "a constraint's worst value on the reference path between two grid times"
    JOINT = "the worst of a joint constraint's faces, each in its deviations. Only sampled paths have it."


@dataclass(frozen=True)
class Inequality:
    kind: Kind
    label: str  # constraints that are one thing to the user share it
    steps: Sequence[int]
    risk: float = 0.5
    constraint: int = -1  # its place among the problem's
    over_path: bool = False  # the risk is shared between the steps
    limit: Limit | None = None
    hard: bool = False  # past it the model is not a number
    source: int = -1  # of an inter-sample constraint: the index of the one that it is derived from
    # Of an obstacle, a non-convex constraint on the states alone: the steps that must not cross it.
    intersample_steps: range = range(0)
    faces: range = range(0)  # of a joint constraint

    @property
    def judged(self) -> bool:
        return self.kind in (Kind.CHANCE, Kind.JOINT)


@dataclass(frozen=True)
class Inequalities:
    steps: int
    each: tuple[Inequality, ...]

    def __len__(self) -> int:
        return len(self.each)

    def of(self, *kinds: Kind) -> NDArray[np.int64]:
        return np.array([i for i, inequality in enumerate(self.each) if inequality.kind in kinds], dtype=np.int64)

    @cached_property
    def sampled(self) -> tuple[Inequality, ...]:
        """The first constraints, which are evaluated on sampled paths."""
        return tuple(inequality for inequality in self.each if inequality.kind in (Kind.CHANCE, Kind.FACE, Kind.GUARD))

    @cached_property
    def joints(self) -> tuple[Inequality, ...]:
        """One for each joint constraint. Over the path it keeps its worst value so far, and is judged at the end."""
        joints = []
        for _, group in groupby(self.of(Kind.FACE).tolist(), key=lambda i: self.each[i].constraint):
            faces = list(group)
            face = self.each[faces[0]]
            steps = face.steps[-1:] if face.over_path else face.steps
            joints.append(replace(face, kind=Kind.JOINT, steps=steps, faces=range(faces[0], faces[-1] + 1)))
        return tuple(joints)

    @property
    def counted(self) -> tuple[Inequality, ...]:
        """Those whose violations a simulation counts."""
        return self.sampled + self.joints

    def verdict_column(self, constraint: int) -> int:
        """The column, among the counted constraints, on which the user's constraint with this number is judged."""
        return next(
            i for i, inequality in enumerate(self.counted) if inequality.judged and inequality.constraint == constraint
        )

    def by_constraint(self, nu: Array, constraints: int) -> Array:
        """(constraints, N + 1): the sum of each one's columns."""
        owners = np.array([inequality.constraint for inequality in self.each])
        return (owners == np.arange(constraints)[:, None]) @ nu.T

    def mask_of(self, inequalities: Sequence[Inequality]) -> Array:
        """(N + 1, constraints): 1 where a constraint is in force."""
        applies = np.zeros((self.steps + 1, len(inequalities)))
        for i, inequality in enumerate(inequalities):
            applies[
                slice(inequality.steps.start, inequality.steps.stop)
                if isinstance(inequality.steps, range)
                else inequality.steps,
                i,
            ] = 1.0
        return applies

    @cached_property
    def applies(self) -> Array:
        return self.mask_of(self.each)

    @cached_property
    def count(self) -> int:
        """The number of inequalities in force, over all steps."""
        return sum(len(inequality.steps) for inequality in self.each)

    @cached_property
    def intersample_sources(self) -> NDArray[np.int64]:
        return np.array(
            [inequality.source for inequality in self.each if inequality.kind is Kind.INTERSAMPLE], dtype=np.int64
        )

    def with_intersample(self) -> "Inequalities":
        """With an inter-sample constraint for each obstacle."""
        intersample = (
            Inequality(kind=Kind.INTERSAMPLE, label=inequality.label, steps=inequality.intersample_steps, source=i)
            for i, inequality in enumerate(self.each)
            if inequality.intersample_steps and inequality.steps
        )
        return self if len(self.intersample_sources) else replace(self, each=(*self.each, *intersample))

    def without(self, labels: set[str]) -> "Inequalities":
        """Disables the constraints with these labels. They keep their columns, and apply nowhere."""
        return replace(self, each=tuple(replace(r, steps=range(0)) if r.label in labels else r for r in self.each))


def norm_label(limit: NormLimit) -> str:
    return f"the limit {limit.label}"


def _intersample_steps(problem: Problem, face: Expression, steps: range) -> range:
    """The steps that begin and end inside the window. The start is not judged, so its step counts only if clear."""
    if names_in(face, problem.definitions) & set(problem.controls) or is_convex(problem, face):
        return range(0)
    start = values_at(problem, problem.initial_mean, 0.0)
    from_start = steps.start == 1 and evaluate(face, start, problem.definitions) < 0
    return range(0 if from_start else steps.start, steps.stop - 1)


def inequalities_of(
    problem: Problem, model: Model, guards: tuple[Constraint, ...], hard_limits: list[Limit], idle: Array
) -> Inequalities:
    curved = set(model.constraints.second[:, 0].tolist())
    faces = [(number, c, face) for number, c in enumerate(problem.constraints) for face in c.faces]
    chance = (
        Inequality(
            kind=Kind.FACE if c.joint else Kind.CHANCE,
            label=c.text,
            steps=c.steps,
            risk=c.risk,
            constraint=number,
            over_path=c.over == "path",
            intersample_steps=_intersample_steps(problem, face, c.steps) if i in curved else range(0),
        )
        for i, (number, c, face) in enumerate(faces)
    )
    guarding = (
        Inequality(kind=Kind.GUARD, label=c.text, steps=c.steps, risk=c.risk, hard=c.risk < 0.5) for c in guards
    )

    def acting(*controls: int) -> Sequence[int]:
        resting = idle[:, controls].all(axis=1)
        return tuple(np.flatnonzero(~resting).tolist()) if resting.any() else range(problem.steps)

    limits = (
        Inequality(
            kind=Kind.LIMIT,
            label=f"the limits of {problem.controls[limit.control]}",
            steps=acting(limit.control),
            limit=limit,
            hard=limit in hard_limits,
        )
        for limit in limits_of(problem)
    )
    norms = (
        Inequality(kind=Kind.LIMIT, label=norm_label(limit), steps=acting(*limit.controls))
        for limit in problem.norm_limits
    )
    return Inequalities(steps=problem.steps, each=(*chance, *guarding, *limits, *norms))
