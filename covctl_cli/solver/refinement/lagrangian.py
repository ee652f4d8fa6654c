"""The trust-region subproblem: L-BFGS on the augmented Lagrangian of the sampled problem.

    φ(p) = cost(p) + max over y⁺ of  r(p)ᵀ y⁺ - (y⁺ - y)ᵀ M (y⁺ - y) / 2 penalty        M ≈ J Jᵀ

The metric M keeps φ well conditioned however tight the target is, and the gradient of φ is exact however poor J is. No
iterate leaves the trust region, or violates the constraints by more than a few deviations.
"""

import math
from collections import deque

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.refinement.sampled_problem import Sample, SampledProblem

MAX_STEPS, STEPS_PER_UPDATE, MEMORY = 48, 8, 25  # of L-BFGS; the multipliers are updated every few steps
MAX_STEPS_WHILE_INFEASIBLE = 144
# A larger first penalty meets the constraints sooner, and slows the descent.
FIRST_PENALTY, MAX_PENALTY, PENALTY_GROWTH = 5.0, 2e3, 3.0
CONTRACTION = 0.6  # the penalty grows unless an update shrinks the violation to this share
MAX_VIOLATION = 5.0  # deviations
LARGE_VIOLATION, SMALL_VIOLATION = 5.0, 0.4  # tolerances
# Shares of the cost that are gained between two updates.
OPTIMALITY_TOL, SLOW_GAIN = 1.5e-4, 1.5e-3
ARMIJO, MAX_BACKTRACKS, MIN_BACKTRACK = 1e-4, 12, 0.1
MIN_COSINE = 1e-8  # between a step and the change of the gradient, for L-BFGS to learn from them


def predicted_reduction(problem: SampledProblem) -> float:
    """What a full step along the sampled gradient would save, in the directions that the constraints leave free."""
    y = problem.y
    gradient = problem.gradient(problem.origin, y)
    best = problem.metric.updated(y, -problem.jacobian.times(gradient))
    reduced = gradient + problem.jacobian.transposed_times(best - y)
    return 0.5 * float(np.vdot(reduced, reduced))


class _InverseHessian:
    """Of L-BFGS, by the two-loop recursion."""

    def __init__(self, first_scale: float) -> None:
        self.scale = first_scale
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=MEMORY)

    def learn(self, step: Array, change: Array) -> None:
        along = float(np.vdot(step, change))
        if along > MIN_COSINE * np.linalg.norm(step) * np.linalg.norm(change):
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


class Minimiser:
    """The inverse Hessian is kept across the updates of the multipliers."""

    def __init__(
        self, problem: SampledProblem, start: Sample, radius: float = math.inf, *, feasibility_only: bool = False
    ) -> None:
        """`start` must be the last that was simulated."""
        self.problem, self.sample, self.penalty, self.radius = problem, start, FIRST_PENALTY, radius
        self.cost_weight = 0.0 if feasibility_only else 1.0
        self.steps, self.converged, self.at_boundary = 0, False, False
        self._inverse_hessian = _InverseHessian(1 / self.penalty)
        self._max_violation = max(MAX_VIOLATION, 2 * problem.violation(start))

    def run(self) -> Sample:
        """The result is the last that was simulated."""
        problem, before, budget = self.problem, math.inf, self.problem.ensemble.ledger.budget
        stalled_at = None  # the multipliers before an update that followed no step
        while not budget.spent and not self.at_boundary:
            point, duals = self.sample.point, problem.duals
            gain = self.inner_iteration() / problem.cost_scale
            if self.sample.point is not point:
                stalled_at = None
            elif stalled_at is None:
                stalled_at = duals
            else:  # new multipliers gave no step either, and further updates would only inflate them
                problem.duals = stalled_at
                break
            violation = problem.violation(self.sample) / problem.tolerance
            self.converged = violation <= SMALL_VIOLATION and (not self.cost_weight or gain < OPTIMALITY_TOL)
            if self.converged:
                break
            if self.steps >= (MAX_STEPS if violation <= LARGE_VIOLATION else MAX_STEPS_WHILE_INFEASIBLE):
                break
            stays = violation > max(CONTRACTION * before, SMALL_VIOLATION)
            if stays and (gain < SLOW_GAIN or violation > LARGE_VIOLATION):
                if self.penalty >= MAX_PENALTY:
                    break
                self.penalty *= PENALTY_GROWTH
            before = violation
            problem.linearise(self.sample)
        return self.sample

    def inner_iteration(self) -> float:
        """A few steps, and then the multipliers' update. Returns what the steps gained."""
        problem = self.problem
        y, first_value = self._merit(self.sample)
        value, gradient = first_value, problem.gradient(self.sample, y, self.cost_weight)
        for _ in range(STEPS_PER_UPDATE):
            self.steps += 1
            direction = self._inverse_hessian.direction(gradient)
            found = self._line_search(direction, value, float(np.vdot(gradient, direction)))
            if found is None:
                self._inverse_hessian = _InverseHessian(1 / self.penalty)
                self.sample = problem.at(self.sample.point)
                break
            sample, y, value = found
            new_gradient = problem.gradient(sample, y, self.cost_weight)
            self._inverse_hessian.learn(sample.point - self.sample.point, new_gradient - gradient)
            self.sample, gradient = sample, new_gradient
            is_done = not self.cost_weight and problem.violation(sample) <= SMALL_VIOLATION * problem.tolerance
            if is_done or self.at_boundary or problem.has_new_constraints(sample):
                break
        problem.adopt(y)
        return first_value - value

    def _merit(self, sample: Sample) -> tuple[Array, float]:
        """The multipliers at `sample`, and φ there."""
        y, priced_violation = self.problem.multipliers(sample, self.penalty)
        return y, self.cost_weight * sample.objective + priced_violation

    def _length_to_boundary(self, direction: Array) -> float:
        point, square = self.sample.point, float(np.vdot(direction, direction))
        along, room = float(np.vdot(point, direction)), max(self.radius**2 - float(np.vdot(point, point)), 0.0)
        return (math.sqrt(along * along + square * room) - along) / square

    def _line_search(self, direction: Array, value: float, slope: float) -> tuple[Sample, Array, float] | None:
        """The new sample, with its multipliers and value."""
        if not -math.inf < slope < 0:
            return None
        longest = self._length_to_boundary(direction)
        length = min(1.0, longest)
        for _ in range(MAX_BACKTRACKS):
            sample = self.problem.at(self.sample.point + length * direction)
            if not sample.finite:
                length *= MIN_BACKTRACK
                continue
            y, new_value = self._merit(sample)
            rise = new_value - value
            if not rise <= ARMIJO * length * slope:
                parabola_minimum = 0.5 * slope * length / (slope * length - rise)
                length *= float(np.fmax(parabola_minimum, MIN_BACKTRACK))
            elif self.problem.violation(sample) > self._max_violation:
                length /= 2
            else:
                self.at_boundary = length == longest
                return sample, y, new_value
        return None
