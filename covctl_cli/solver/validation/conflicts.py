"""Finds the user's demands that conflict, by a deletion filter: each is dropped in turn, and the rest are solved."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.problem import evaluate, names_in
from covctl_cli.problem.definition import Array, Problem
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.inequalities import Kind, norm_label
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.nominal.stage import find_nominal
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.steering.relaxations import SMALL_BACK_OFF
from covctl_cli.solver.steering.result import SubproblemSolution
from covctl_cli.solver.steering.stage import steer
from covctl_cli.solver.validation.claims import demands
from covctl_cli.solver.validation.misses import listed

TARGET = "the target"
BUDGET_SHARE = 0.2  # for all the relaxed solves; past it, nothing is blamed


@dataclass(frozen=True)
class Conflict:
    """No policy was found with all of these, and one was found without any one of them."""

    labels: tuple[str, ...]  # of constraints
    target: bool
    with_noise: bool  # the noiseless problem has a solution


def _broken_at(problem: Problem, states: Iterable[int], x: Array, step: int) -> list[str]:
    """The constraints in force at `step` that the point x violates, among those that name only these states."""
    known = {problem.outputs[state]: value for state, value in zip(states, x.tolist(), strict=True)}
    values = {**problem.parameters, **known, "t": float(problem.times[step])}
    return [
        constraint.text
        for constraint in problem.constraints
        if step in constraint.steps
        and names_in(constraint.excess, problem.definitions) & {*problem.states, *problem.controls} <= set(known)
        and evaluate(constraint.excess, values, problem.definitions) >= 0
    ]


def describe_broken_ends(problem: Problem) -> str | None:
    for target in problem.targets:
        if target.mean is not None and (broken := _broken_at(problem, target.states, target.mean, target.step)):
            if target is problem.target:
                return f"The target mean itself breaks {listed(broken)}. Move one of them, or end the `during` earlier."
            when = problem.times[target.step]
            return f"The waypoint at t = {when:.6g} itself breaks {listed(broken)}. Move one of them."
    if broken := _broken_at(problem, range(len(problem.states)), problem.initial_mean, 1):
        return f"The start itself breaks {listed(broken)}. Move one of them, or begin the `during` later."
    return None


def _relaxed(plant: Plant, lifted: set[str]) -> Plant:
    problem, inequalities = plant.problem, plant.inequalities.without(lifted)
    lower, upper = problem.lower.copy(), problem.upper.copy()
    for inequality in plant.inequalities.each:
        if inequality.limit and inequality.label in lifted:
            lower[inequality.limit.control], upper[inequality.limit.control] = -np.inf, np.inf
    norms = tuple(limit for limit in problem.norm_limits if norm_label(limit) not in lifted)
    relaxed = replace(
        plant, problem=replace(problem, lower=lower, upper=upper, norm_limits=norms), inequalities=inequalities
    )
    return replace(relaxed, targets=plant.targets.lifted()) if TARGET in lifted else relaxed


def _binding(failed: SubproblemSolution) -> list[str]:
    """The user's constraints and limits that the failed policy violates, or comes within a deviation of."""
    iterate, inequalities = failed.iterate, failed.subproblem.plant.inequalities
    if iterate.excess is None or iterate.deviation is None:
        is_slack = np.zeros(len(inequalities), dtype=bool)
    else:
        is_slack = ((iterate.excess + iterate.deviation < 0) & (iterate.nu == 0) | (inequalities.applies == 0)).all(
            axis=0
        )
    binding = {inequality.label for inequality, slack in zip(inequalities.each, is_slack, strict=True) if not slack}
    liftable = (
        inequality
        for inequality in inequalities.each
        if inequality.kind in (Kind.CHANCE, Kind.FACE, Kind.LIMIT) and not inequality.hard
    )
    return list(dict.fromkeys(inequality.label for inequality in liftable if inequality.label in binding))


def find_conflict(failed: SubproblemSolution, start: Reference | None, ledger: Ledger) -> Conflict | None:
    """The conflict, or None if the budget ran out first. `start` solves the noiseless problem, if any does."""
    plant, quiet, verdicts = failed.subproblem.plant, ledger.aside(), []

    def solvable(lifted: set[str]) -> bool:
        nominal = find_nominal(_relaxed(plant, lifted), quiet, start)
        solved = nominal.optima[0].arrives
        if solved and start is not None:
            solved = steer(nominal.plant, nominal.optima[0], quiet, SMALL_BACK_OFF).on_target
        verdicts.append(solved or not quiet.budget.spent)
        return solved

    labels = _binding(failed)
    with ledger.budget.at_most(BUDGET_SHARE * ledger.budget.total, extra=True):
        absent = set() if len(plant.targets) else {TARGET}
        lifted = set(labels)
        if labels and (absent or solvable(lifted)):
            lifted = absent
            for label in (*labels, TARGET):  # a demand is not at fault if the rest are unsolvable without it
                more = lifted | {label}
                if more not in (lifted, set(labels), {*labels, TARGET}) and not solvable(more):
                    lifted = more
    conflicting = tuple(label for label in labels if label not in lifted)
    left = listed([*conflicting, *[TARGET] * (TARGET not in lifted)])
    ledger.note("validation", "relaxation", f"{len(verdicts)} relaxed solves leave {left}")
    return (
        Conflict(labels=conflicting, target=TARGET not in lifted, with_noise=start is not None)
        if all(verdicts)
        else None
    )


def describe_conflict(plant: Plant, conflict: Conflict) -> str:
    """The message for a conflict that has constraints in it."""
    kinds = {inequality.kind for inequality in plant.inequalities.each if inequality.label in conflict.labels}
    parties = [*conflict.labels, *[demands(plant.problem)] * conflict.target]
    changes = []
    if kinds & {Kind.CHANCE, Kind.FACE}:
        changes += ["relax a constraint", *["raise its risk"] * conflict.with_noise, "narrow its `during`"]
    changes += ["widen the limits"] * (Kind.LIMIT in kinds) + ["lengthen the horizon"] * conflict.target
    changes += ["reduce the noise or the initial spread"] * conflict.with_noise
    where = "with room for the spread" if conflict.with_noise else "even with no noise"
    without = "without any one of them" if len(parties) > 1 else "without it"
    together = " together" if len(parties) > 1 else " from this start"
    return (
        f"No policy was found that satisfies {listed(parties)}{together}, {where}; {without}, one was. "
        f"To make room: {', '.join(changes)}."
    )
