"""Turns uncertain parameters into states that never move."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from covctl_cli.problem.definition import Array, Problem, Sensor
from covctl_cli.problem.formulas.expression import ZERO, Expression, Name
from covctl_cli.problem.formulas.namespace import Uncertainty

Rows = tuple[tuple[Expression, ...], ...]


def with_uncertain_states(problem: Problem, uncertain: Mapping[str, Uncertainty]) -> Problem:
    """`problem` spans the declared states only, and the result these parameters too."""
    if not uncertain:
        return problem
    size, extra = len(problem.states), len(uncertain)
    means, stds = np.array(list(uncertain.values())).T

    def with_zero_rows(rows: Rows) -> Rows:
        return rows + ((ZERO,) * len(rows[0]),) * extra

    def with_variances(covariance: Array) -> Array:
        whole = np.diag(np.concatenate([np.zeros(size), stds**2]))
        whole[:size, :size] = covariance
        return whole

    impulses, error, guess = problem.impulses, problem.error_covariance, problem.state_guess
    if impulses:
        impulses = replace(impulses, jump=impulses.jump + (ZERO,) * extra, diffusion=with_zero_rows(impulses.diffusion))
    exact_sensors = tuple(Sensor(state, Name(state), ZERO, range(problem.steps)) for state in problem.states)
    return replace(
        problem,
        states=(*problem.states, *uncertain),
        uncertain=tuple(uncertain),
        drift=(*problem.drift, *(Name(name) if problem.scheme == "discrete" else ZERO for name in uncertain)),
        diffusion=with_zero_rows(problem.diffusion),
        impulses=impulses,
        sensors=problem.sensors or exact_sensors,
        initial_mean=np.concatenate([problem.initial_mean, means]),
        initial_covariance=with_variances(problem.initial_covariance),
        error_covariance=None if error is None else with_variances(error),
        state_guess=None if guess is None else np.pad(guess, ((0, 0), (0, extra)), constant_values=np.nan),
    )
