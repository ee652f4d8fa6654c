"""The compiled passes of SDDP, bound to one problem and to work arrays that are allocated once."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from covctl_cli.model.compiled import Model
from covctl_cli.model.equations import Limit, limits_of
from covctl_cli.model.probe import hard_limits
from covctl_cli.model.scheme import scheme_of
from covctl_cli.native.record import blank
from covctl_cli.native.simd import padded
from covctl_cli.problem.definition import Array, Problem
from covctl_cli.solver.kernels.descent import COST, Descent, Passes, new_state
from covctl_cli.solver.kernels.expansion import Worth, allocate_expansion, expand
from covctl_cli.solver.kernels.moments import Response, allocate_moments, allocate_response, respond
from covctl_cli.solver.kernels.rollout import allocate_trials, roll_out
from covctl_cli.solver.kernels.sddp import SUCCESS, Value, allocate_value, backward_pass


@dataclass(frozen=True, eq=False)
class Path:
    """A noiseless path."""

    z: Array  # (J + 1, w) state and control at each substep
    cost: float
    c: Array  # (N + 1, C) the constraints, and then the limits
    costate: Array  # (J + 1, w) the latest estimate of the value's slope


def is_finite(path: Path) -> bool:
    return bool(np.isfinite(path.cost + path.z[-1].sum() + path.c.sum()))


@dataclass(frozen=True, eq=False)
class Goal:
    """A terminal mean and covariance, as the map e = W x - offset under which they are 0 and I."""

    W: Array  # (r, n)
    offset: Array

    def miss(self, z: Array) -> Array:
        """e for the state at the start of `z`'s last axis."""
        return z[..., : self.W.shape[1]] @ self.W.T - self.offset


def goal_of(problem: Problem) -> Goal:
    target = problem.target
    std = np.sqrt(target.covariance.diagonal())
    if np.count_nonzero(target.covariance) == len(std):
        whitening = np.diag(1 / std)
    else:
        whitening = np.linalg.inv(np.linalg.cholesky(target.covariance / std / std[:, None])) / std
    W = np.zeros((len(std), len(problem.states)))
    W[:, target.states] = whitening
    return Goal(W, whitening @ target.mean)


def _where_constraints_apply(problem: Problem) -> Array:
    windows = [c.steps for c in problem.constraints] + [range(problem.steps)] * len(limits_of(problem))
    applies = np.zeros((problem.steps + 1, len(windows)))
    for i, window in enumerate(windows):
        applies[window.start : window.stop, i] = 1.0
    return applies


class Sddp:
    def __init__(self, problem: Problem, model: Model, substeps: int, like: "Sddp | None" = None) -> None:
        """`like` is another discretisation of the problem, with which this one shares its counts."""
        self.problem, self.model, self.substeps = problem, model, substeps
        self.n, self.m, self.steps = model.n, model.m, problem.steps
        self.counts: Counter[str] = Counter() if like is None else like.counts
        self.target: Goal = goal_of(problem) if like is None else like.target
        self.hard_limits: list[Limit] = hard_limits(problem, model) if like is None else like.hard_limits
        self.E, self._stages = allocate_expansion(
            model, scheme_of(problem, substeps), _where_constraints_apply(problem)
        )
        self.path, self.gains = allocate_value(self.E), allocate_value(self.E)
        self.moments = allocate_moments(self.E, problem.initial_covariance)
        self.trials = allocate_trials(self.E, np.array(problem.initial_mean, dtype=float), self._hard_bounds())
        self._worth = Worth(blank(*self.E.z.shape), self.gains.V, blank(*self.E.c.shape))
        self.passes = Passes(self.E, self._stages, self._worth, self.path, self.gains, self.moments, self.trials)
        self.constrained = bool(self.E.c.shape[1])
        self.linear = model.linear
        self.linear_and_free = self.linear and not self.constrained  # its linearisation is the plant itself

    def _hard_bounds(self) -> Array:
        bounds = np.array([[-np.inf] * self.m, [np.inf] * self.m])
        for limit in self.hard_limits:
            bounds[int(limit.side > 0), limit.control] = limit.bound
        return bounds

    def take(self, path: Path, nu: Array | float = 0.0) -> None:
        """Makes `path` the one in hand."""
        self.E.z[:], self.E.c[:], self._worth.v[:], self._worth.nu[:] = path.z, path.c, path.costate, nu

    def expand(self, path: Path | None = None) -> None:
        if path is not None:
            self.take(path)
        expand(self.E, self._stages, self._worth, True)

    def descent(self, goal: Goal, cost: float, metric: Array, units: Array, most_curvature: float = 1.0) -> Descent:
        """For the path in hand, which costs `cost`, with every multiplier and penalty at zero."""
        r, rows = len(goal.W), self.E.c.shape
        terminal = blank(padded(r), self.E.z.shape[1]), goal.offset, blank(r), blank(padded(r), padded(r))
        constraints = blank(*rows), blank(*rows), blank(rows[1]), units, blank(rows[1])
        figures = blank(r), blank(r), new_state(cost)
        descent = Descent(self.passes, most_curvature, metric, *terminal, *constraints, *figures)
        descent.W[:r, : self.n] = goal.W
        return descent

    def in_hand(self, descent: Descent) -> Path:
        return Path(self.E.z.copy(), float(descent.state[COST]), self.E.c.copy(), self._worth.v.copy())

    def backward(self, value: Value, kappa: float, first_step: int = 0) -> bool:
        """One backward pass; False if Q_uu is not positive definite at some step."""
        return backward_pass(self.E, value, self.gains, kappa, first_step) == SUCCESS

    def roll_out(self, value: Value, lengths: Sequence[float] | float) -> None:
        """Fills `trials`, from the path last expanded."""
        self.trials.alpha[:] = lengths
        roll_out(self.E, value, self.gains, self.trials)

    def trial(self, lane: int) -> Path:
        z, c = self.trials.z[lane].copy(), self.trials.c[lane].copy()
        return Path(z, float(self.trials.lanes.cost[lane]), c, np.zeros(z.shape))

    def reference(self, x: Array, u: Array) -> Path:
        """States and controls on the control grid as a path, which need not obey the dynamics."""
        z = np.zeros(self.E.z.shape)
        z[:, : self.n] = np.repeat(x, self.substeps, axis=0)[: len(z)]
        z[:-1, self.n : self.n + self.m] = np.repeat(u, self.substeps, axis=0)
        return Path(z, np.nan, np.zeros(self.E.c.shape), np.zeros(z.shape))

    def follow(self, x: Array, u: Array, K: Array | float = 0.0) -> Path:
        """The noiseless path under the feedback u + K (state - x)."""
        grid = self.E.z[:: self.substeps]
        grid[:, : self.n], grid[:-1, self.n : self.n + self.m] = x, u
        self.path.k[:], self.path.K[:, : self.m, : self.n] = 0.0, K
        self.roll_out(self.path, 0.0)
        return self.trial(0)

    def on_grid(self, z: Array) -> tuple[Array, Array]:
        """The states (N + 1, n) and controls (N, m) of a path, on whatever substeps."""
        grid = z[:: (len(z) - 1) // self.steps]
        return grid[:, : self.n].copy(), grid[:-1, self.n : self.n + self.m].copy()

    def feedback(self, value: Value) -> Array:
        return value.K[:, : self.m, : self.n].copy()

    def response(self, W: Array) -> Response:
        response = allocate_response(self.E, W)
        respond(self.E, self.gains, response)
        return response

    def gramians(self, W: Array) -> tuple[Array, Array]:
        """For each step, as seen in W x_N: g_u Q_uu⁻¹ g_uᵀ, and the spread that its feedback acts on."""
        n, m = self.n, self.m
        Psi = self.response(W).Psi[: -1 : self.substeps, :, : len(W)]
        reach = self.gains.R[:, :m, :m] @ Psi[:, n : n + m]
        closed = Psi[:, :n] + self.gains.K[:, :m, :n].mT @ Psi[:, n : n + m]
        return reach.mT @ reach, closed.mT @ self.moments.Sigma[: -1 : self.substeps, :n, :n] @ closed
