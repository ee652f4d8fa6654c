"""The compiled DDP passes, bound to one plant, one grid and one set of work arrays. Each stage makes its own."""

from collections.abc import Sequence

import numpy as np

from covctl_cli.model.grid import Grid
from covctl_cli.native.record import Indices, blank
from covctl_cli.native.simd import padded
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.backward import SUCCESS, Value, allocate_value, backward_pass
from covctl_cli.solver.ddp.descent import Descent, DescentState, Passes, expand_all
from covctl_cli.solver.ddp.errors import ErrorModel, allocate_errors
from covctl_cli.solver.ddp.expansion import Adjoints, allocate_expansion, allocate_stages, fill_constants
from covctl_cli.solver.ddp.intersample import allocate_intersample, measure_intersample
from covctl_cli.solver.ddp.moments import Response, allocate_moments, allocate_response, propagate, respond
from covctl_cli.solver.ddp.rollout import allocate_rollouts, halve_substeps, roll_out
from covctl_cli.solver.ddp.scales import Scales, scales_of
from covctl_cli.solver.ddp.trajectory import Reference, Trajectory
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.targets import Targets

NO_ERRORS = allocate_errors(0, 0)


def pass_work(plant: Plant, substeps: int) -> float:
    """Returns the work of one expansion with its passes, over this many substeps in all, in the budget's units."""
    w = padded(plant.model.n + plant.model.m)
    return substeps * (w**3 + 30 * w**2 + 500 * len(plant.inequalities.intersample_sources))


class Workspace:
    def __init__(self, plant: Plant, grid: Grid, errors: ErrorModel | None = None) -> None:
        """Without `errors`, the state is taken to be known."""
        self.plant, self.problem, self.grid = plant, plant.problem, grid
        self.n, self.m, self.steps = plant.model.n, plant.model.m, grid.steps
        errors = errors or NO_ERRORS
        self.E = E = allocate_expansion(
            plant.model, grid, plant.targets.outputs, errors, plant.idle, plant.inequalities.applies
        )
        self.path = allocate_value(E)
        self.gains = allocate_value(E, priced_steps=grid.steps)
        self.moments = allocate_moments(E, self.problem.initial_covariance)
        self.rollouts = allocate_rollouts(E, plant.start, plant.hard_bounds, self.moments.shift)
        self.adjoints = Adjoints(
            v=blank(*E.z.shape), S=self.gains.V, nu=blank(*E.applies.shape), mu=blank(len(plant.targets))
        )
        self.passes = Passes(
            E=E,
            stages=allocate_stages(plant.model, grid),
            adjoints=self.adjoints,
            intersample=allocate_intersample(E, plant.inequalities.intersample_sources),
            path=self.path,
            gains=self.gains,
            moments=self.moments,
            rollouts=self.rollouts,
        )
        fill_constants(E, self.passes.stages)
        self.pass_work = pass_work(plant, len(E.z) - 1)

    def take(self, trajectory: Trajectory, nu: Array | float = 0.0) -> None:
        """Makes `trajectory`, which must lie on this grid, the current one."""
        self.E.z[:], self.E.c[:], self.E.smoothing[:] = trajectory.z, trajectory.c, trajectory.smoothing
        self.E.y[:], self.adjoints.v[:], self.adjoints.nu[:] = trajectory.y, trajectory.costate, nu

    def expand(self, trajectory: Trajectory | None = None, noisy: bool = True, curved: bool = True) -> None:
        if trajectory is not None:
            self.take(trajectory)
        expand_all(self.passes, noisy, curved)

    def scales_along(self, trajectory: Trajectory) -> Scales:
        """Returns the scales along `trajectory`, and leaves it current, expanded except for its curvature."""
        self.expand(trajectory, curved=False)
        return scales_of(self.plant, self.E)

    def current(self, cost: float) -> Trajectory:
        """Returns a copy of the current trajectory, whose cost the caller supplies."""
        E, costate = self.E, self.adjoints.v.copy()
        return Trajectory(
            grid=self.grid,
            z=E.z.copy(),
            cost=cost,
            c=E.c.copy(),
            y=E.y.copy(),
            smoothing=E.smoothing.copy(),
            costate=costate,
        )

    def descent(self, targets: Targets, cost: float, scales: Scales, max_curvature: float = 1.0) -> Descent:
        """Returns a `Descent` from the current trajectory, which costs `cost`. Multipliers and penalties are zero."""
        r, per_constraint = len(targets), blank(*self.E.applies.shape)
        self.E.scale[: self.n + self.m] = scales.z
        return Descent(
            passes=self.passes,
            max_curvature=max_curvature,
            metric=scales.metric(self.steps),
            whitening=targets.whitening,
            offset=targets.offset,
            held=targets.held,
            W=targets.whitening @ self.E.y_x,
            lam=blank(r),
            Q=blank(padded(r or 1), padded(r or 1)),
            nu=per_constraint,
            ceiling=per_constraint,
            weight=blank(per_constraint[1]),
            units=scales.c.copy(),
            y=blank(r),
            miss=blank(r),
            next_lam=blank(r),
            state=DescentState(cost=cost),
        )

    def backward(self, value: Value, kappa: float, first_step: int = 0) -> bool:
        """One backward pass; False if Q_uu is not positive definite at some step."""
        return backward_pass(self.E, value, self.gains, kappa, first_step) == SUCCESS

    def roll_out(self, lengths: Sequence[float] | float) -> None:
        """Fills `rollouts`, from the current trajectory under the path pass's law."""
        self.rollouts.alpha[:] = lengths
        roll_out(self.E, self.path, self.gains, self.rollouts)

    def rollout(self, lane: int) -> Trajectory:
        """Returns a copy of one of the last four rollouts, with its inter-sample constraints evaluated."""
        rollouts = self.rollouts
        if len(self.plant.inequalities.intersample_sources):
            measure_intersample(self.E, self.passes.intersample, rollouts, lane)
        return Trajectory(
            grid=self.grid,
            z=rollouts.z[lane].copy(),
            cost=float(rollouts.lanes.cost[lane]),
            c=rollouts.c[lane].copy(),
            y=rollouts.y[:, lane].copy(),
            smoothing=self.E.smoothing.copy(),
            costate=np.zeros(self.E.z.shape),
        )

    def _roll_out_about(self, reference: Reference, smoothing: Array | float) -> Trajectory:
        n, m, first = self.n, self.m, self.grid.first
        self.E.z[first, :n], self.E.z[first[:-1], n : n + m], self.E.smoothing[:] = reference.x, reference.u, smoothing
        self.path.k[:], self.path.K[:, :m, :n] = 0.0, reference.K
        self.roll_out(0.0)
        return self.rollout(0)

    def follow(self, reference: Reference, smoothing: Array | float = 0.0) -> Trajectory:
        """Single shooting: the trajectory under the feedback u + K (state - x)."""
        if self.E.shooting.multiple:
            self.E.shooting.multiple = self.E.gap[:] = self.rollouts.gap[:] = 0.0
        return self._roll_out_about(reference, smoothing)

    def connect(self, reference: Reference, smoothing: Array | float = 0.0) -> Trajectory:
        """Multiple shooting: the trajectory through the reference's states, whose gaps are left in `E.gap`."""
        self.E.shooting.multiple, self.moments.shift[:] = 1.0, 0.0
        trajectory = self._roll_out_about(Reference(x=reference.x, u=reference.u), smoothing)
        self.E.gap[:] = self.rollouts.gap[0]
        return trajectory

    def reference(self, trajectory: Trajectory, K: Array | float = 0.0) -> Reference:
        """Returns the grid-time states and controls of a trajectory on any substeps, with the feedback K."""
        z = trajectory.nodes
        return Reference(x=z[:, : self.n], u=z[:-1, self.n : self.n + self.m], K=K)

    def current_reference(self, K: Array | float = 0.0) -> Reference:
        z = self.E.z.take(self.grid.first, axis=0)
        return Reference(x=z[:, : self.n], u=z[:-1, self.n : self.n + self.m], K=K)

    def feedback(self, value: Value) -> Array:
        """Returns a copy of a pass's gains K, (N, m, n)."""
        return value.K[:, : self.m, : self.n].copy()

    def integration_errors(self) -> Array:
        """Returns (N, n): the estimated integration error in each step of the current trajectory."""
        self.rollouts.errors[:] = 0.0
        halve_substeps(self.E, self.rollouts)
        return self.rollouts.errors

    def linearise_loop(self, reference: Reference) -> Trajectory:
        """Simulates a feedback law without smoothing, expands about the result and returns it. K is left in `gains`."""
        trajectory = self.follow(reference)
        self.expand(trajectory, curved=False)
        self.gains.K[:, : self.m, : self.n] = reference.K
        return trajectory

    def propagate(self) -> float:
        """Fills `moments` under `gains`, about the current trajectory. Returns what the covariance adds to the cost."""
        self.moments.shift[:] = 0.0
        return propagate(self.E, self.gains, self.moments, 0.0)

    def target_jacobian(self) -> Array:
        """(r, n): the gradient of each whitened output in the state at its time, on the trajectory last expanded."""
        return self.plant.targets.whitening @ self.E.y_x[:, : self.n]

    def target_covariance(self) -> Array:
        """(r, r) whitened, under the current moments; zero between targets."""
        return self.plant.targets.covariance(self.target_jacobian(), self.covariances())

    def covariances(self) -> Array:
        """(N + 1, w, w) of z at the grid times, under the current moments."""
        return self.moments.Sigma.take(self.grid.first, axis=0)

    def estimate_covariances(self) -> Array:
        """(N, n, n) of the state estimate that the gains act on, under the current moments."""
        Sigma, P = self.moments.Sigma[self.grid.first[:-1], : self.n, : self.n], self.moments.P
        return Sigma - P[:-1, : self.n, : self.n] if len(P) else Sigma

    def response(self, jacobian: Array, steps: Indices | None = None) -> Response:
        """Returns the closed-loop sensitivities of outputs with this Jacobian at `steps` (by default, the targets')."""
        response = allocate_response(self.E, jacobian, self.E.outputs.step if steps is None else steps)
        respond(self.E, self.gains, response)
        return response

    def gramians(self, W: Array) -> tuple[Array, Array]:
        """Returns two stacks (N, r, r), both mapped through the closed loop to the outputs with Jacobian W.

        The first is each step's term g_u Q_uu⁻¹ g_uᵀ of the controllability Gramian, and the second is the covariance
        that its feedback acts on. This is compiled, and uses `gains`. `matrix_free.loop.Loop` computes the same for any
        feedback, over whole steps.
        """
        n, m, starts = self.n, self.m, self.grid.first[:-1]
        Psi = self.response(W).Psi[starts, :, : len(W)]
        to_input = self.gains.R[:, :m, :m] @ Psi[:, n : n + m]
        closed = Psi[:, :n] + self.gains.K[:, :m, :n].mT @ Psi[:, n : n + m]
        return to_input.mT @ to_input, closed.mT @ self.estimate_covariances() @ closed
