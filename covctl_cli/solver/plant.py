"""A problem made ready for the stages: compiled, with its targets whitened and its inequalities listed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from covctl_cli.model.compiled import Model
from covctl_cli.model.outputs import linearised_outputs
from covctl_cli.model.probe import hard_limits
from covctl_cli.problem import names_in
from covctl_cli.problem.definition import Array, Constraint, Problem
from covctl_cli.problem.formulas.expression import Operation
from covctl_cli.solver.inequalities import Inequalities, inequalities_of
from covctl_cli.solver.targets import Targets, targets_of

MAX_GUARDS = 4


@dataclass(frozen=True, eq=False)
class Plant:
    problem: Problem
    model: Model  # compiled with the guards
    targets: Targets
    guards: tuple[Constraint, ...]
    inequalities: Inequalities
    idle: Array  # (N, m): 1 where a control does nothing, as a burn's between burns. It is zero there.

    @property
    def linear_and_free(self) -> bool:
        """Whether its linearisation is the plant itself."""
        return self.model.linear and not self.inequalities

    @cached_property
    def start(self) -> Array:
        return np.array(self.problem.initial_mean, dtype=float)

    @cached_property
    def first_deviations(self) -> Array:
        return self.problem.initial_covariance.diagonal() ** 0.5

    @cached_property
    def hard_bounds(self) -> Array:
        """(2, m) the minimum and the maximum of each control for which the model is finite."""
        bounds = np.array([[-np.inf] * self.model.m, [np.inf] * self.model.m])
        for inequality in self.inequalities.each:
            if inequality.hard and inequality.limit:
                bounds[int(inequality.limit.side > 0), inequality.limit.control] = inequality.limit.bound
        return bounds

    @cached_property
    def start_distance(self) -> float:
        """The start's distance from the targets, in their standard deviations."""
        return self.targets.distance(self.targets.start)

    @cached_property
    def ranges(self) -> Array:
        """(m,) how far each control can go from end to end."""
        lower, upper = self.problem.lower.copy(), self.problem.upper.copy()
        for limit in self.problem.norm_limits:
            for ends in (lower, upper):
                ends[limit.controls,] = ends[limit.controls,].clip(-limit.most, limit.most)
        return upper - lower

    def new_guards(self, wanted: list[Constraint]) -> tuple[Constraint, ...]:
        """The wanted guards that the plant lacks, and has room for."""
        return tuple(guard for guard in wanted if guard not in self.guards)[: MAX_GUARDS - len(self.guards)]

    def outputs_along(self, x: Array) -> tuple[Array, Array]:
        """y and its Jacobian (r, n), for states (N + 1, n) at the grid times."""
        outputs = self.targets.outputs
        return linearised_outputs(self.model, outputs, x[outputs.step], self.problem.times[outputs.step])


def _idle(problem: Problem) -> Array:
    idle = np.zeros((problem.steps, len(problem.controls)))
    if problem.impulses:
        flow = (*problem.drift, *(entry for row in problem.diffusion for entry in row), problem.running_cost)
        acting = names_in(Operation("add", flow), problem.definitions)
        idle[:] = [control not in acting for control in problem.controls]
        idle[list(problem.impulses.steps)] = 0.0
    return idle


def plant_of(problem: Problem, model: Model, guards: tuple[Constraint, ...] = ()) -> Plant:
    idle = _idle(problem)
    inequalities = inequalities_of(problem, model, guards, hard_limits(problem, model), idle)
    return Plant(
        problem=problem,
        model=model,
        targets=targets_of(problem, model),
        guards=guards,
        inequalities=inequalities,
        idle=idle,
    )
