"""Two ways through the sampled problem: a correction that only meets its constraints, and a descent that minimises."""

import math
from collections import deque

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ledger import Fallback
from covctl_cli.solver.refinement.multipliers import Duals
from covctl_cli.solver.refinement.options import REFINEMENT
from covctl_cli.solver.refinement.sampled_problem import Sample, SampledProblem


def promised_gain(problem: SampledProblem, twin: SampledProblem | None = None) -> float:
    """What a full step along the sampled gradient would save, in the directions that the constraints leave free.

    The gradient's own noise adds to that, unless it is multiplied by that of a `twin` on other paths.
    """
    y = problem.y

    def free_gradient(of: SampledProblem) -> Array:
        duals = problem.as_duals(y)
        gradient = problem.coordinates.gradient(of.policy_gradient(of.origin, duals))
        best = problem.metric.updated(y, -problem.jacobian.times(gradient))
        return gradient + problem.jacobian.transposed_times(best - y)

    free = free_gradient(problem)
    return 0.5 * float(np.vdot(free, free_gradient(twin) if twin and twin.usable else free))


def _tolerance(problem: SampledProblem) -> float:
    return problem.plant.problem.settings.tolerance


def correct(problem: SampledProblem, sample: Sample) -> Sample:
    """Newton steps with the linearised loop's Jacobian. The result is the last that was flown."""
    length, flown, updated = 1.0, sample, None
    for _ in range(REFINEMENT.most_corrections):
        if problem.has_new_rows(sample) or problem.jacobian.mix is not None:  # the shares of a joint risk have moved
            problem.linearise(sample)
            updated = None
        before, y = problem.duals, problem.y
        updated = problem.multipliers(sample, penalty=1.0)[0] if updated is None else updated
        needed = problem.metric.length(updated - y)
        met = problem.violation(sample) <= REFINEMENT.met * _tolerance(problem)
        if met and needed < REFINEMENT.wasted**2 * problem.cost_scale / REFINEMENT.met**2:
            break
        flown = problem.at(sample.point - length * problem.jacobian.transposed_times(updated - y))
        problem.adopt(moved := y + length * (updated - y))
        if flown.finite and problem.metric.length((then := problem.multipliers(flown, 1.0)[0]) - moved) < needed:
            sample, updated = flown, then
            continue
        problem.duals, length = before, length / 2
        if length < REFINEMENT.shortest_correction:
            break
    return sample if flown is sample else problem.at(sample.point)


class _Curvature:
    """L-BFGS's inverse Hessian."""

    def __init__(self, first_scale: float) -> None:
        self.scale = first_scale
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=REFINEMENT.memory)

    def learn(self, step: Array, change: Array) -> None:
        along = float(np.vdot(step, change))
        if along > 1e-8 * np.linalg.norm(step) * np.linalg.norm(change):
            self._pairs.append((step, change, along))
            self.scale = along / float(np.vdot(change, change))

    def direction(self, gradient: Array) -> Array:
        direction, shares = -gradient, []
        for step, change, along in reversed(self._pairs):
            shares.append(np.vdot(step, direction) / along)
            direction = direction - shares[-1] * change
        direction = self.scale * direction
        for step, change, along in self._pairs:
            direction = direction + (shares.pop() - np.vdot(change, direction) / along) * step
        return direction


class Descent:
    """L-BFGS on the augmented Lagrangian, whose curvature is kept across the updates of the multipliers."""

    def __init__(self, problem: SampledProblem, start: Sample, penalty: float = REFINEMENT.first_penalty) -> None:
        """`start` must be the last that was flown."""
        self.problem, self.sample, self.steps, self.settled = problem, start, 0, False
        self.penalty = penalty
        self.curvature = _Curvature(1 / self.penalty)

    def run(self) -> Sample:
        """The result is the last that was flown."""
        problem, before, budget = self.problem, np.inf, self.problem.ensemble.ledger.budget
        stood_at: Duals | None = None  # the multipliers before a stride that took no step
        while self.steps < REFINEMENT.most_steps and not budget.spent:
            point, duals = self.sample.point, problem.duals
            gain = self.stride()
            if gain or self.sample.point is not point:
                stood_at = None
            elif stood_at is None:
                stood_at = duals
            else:  # new multipliers gave no step either, and further updates would only inflate them
                problem.duals = stood_at
                break
            violation = problem.violation(self.sample) / _tolerance(problem)
            self.settled = violation <= REFINEMENT.loosely_met and gain < REFINEMENT.settled * problem.cost_scale
            if self.settled:
                break
            stays = violation > max(REFINEMENT.progress * before, REFINEMENT.nearly_met)
            if stays and (gain < REFINEMENT.slow * problem.cost_scale or violation > REFINEMENT.astray):
                if self.penalty >= REFINEMENT.stiffest:
                    break
                self.penalty *= REFINEMENT.stiffening
            before = violation
            problem.linearise(self.sample)
        return self.sample

    def stride(self) -> float:
        """A few steps, and then the multipliers' update. Returns what the steps gained."""
        problem = self.problem
        y, first_value = problem.multipliers(self.sample, self.penalty)
        value, gradient = first_value, problem.gradient(self.sample, y)
        for _ in range(REFINEMENT.steps_between_updates):
            self.steps += 1
            direction = self.curvature.direction(gradient)
            if (found := self._line_search(direction, value, float(np.vdot(gradient, direction)))) is None:
                if self._begin_afresh():
                    return math.inf  # the multipliers wait for a stride that gets somewhere
                break
            sample, y, value = found
            new_gradient = problem.gradient(sample, y)
            self.curvature.learn(sample.point - self.sample.point, new_gradient - gradient)
            self.sample, gradient = sample, new_gradient
            if problem.has_new_rows(sample):
                break
        problem.adopt(y)
        return first_value - value

    def _begin_afresh(self) -> bool:
        """After a line search that found nothing. Returns whether chaotic paths were to blame."""
        ensemble = self.problem.ensemble
        if count := ensemble.drop_chaotic():
            ensemble.ledger.fallback("refinement", Fallback.CHAOTIC_PATHS, f"{count} of the fixed ones are dropped")
        self.curvature = _Curvature(1 / self.penalty if count else self.curvature.scale)
        self.sample = self.problem.at(self.sample.point)
        return count > 0

    def _line_search(self, direction: Array, value: float, slope: float) -> tuple[Sample, Array, float] | None:
        """The new sample, with its multipliers and value."""
        length = 1.0
        for _ in range(REFINEMENT.most_backtracks if slope < 0 else 0):
            sample, rise = self.problem.at(self.sample.point + length * direction), np.inf
            if sample.finite:
                y, new_value = self.problem.multipliers(sample, self.penalty)
                if (rise := new_value - value) <= REFINEMENT.sufficient_decrease * length * slope:
                    return sample, y, new_value
            length *= float(np.fmax(0.5 * slope * length / (slope * length - rise), 0.1))  # the least of a parabola
        return None
