"""The thorough search: a primal-dual interior-point method on the multiple-shooting problem.

It follows Wächter and Biegler's filter line search, with the backward pass as its linear solver. The states at the grid
times are unknowns, so a start need not obey the dynamics, and the substeps can change under it. Each constraint has a
slack, c + s = 0 with s > 0, and the barrier falls together with the smoothing widths of the kinks.
"""

from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.model.grid import Grid
from covctl_cli.native.simd import PACK
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.moments import shift_path
from covctl_cli.solver.ddp.scales import scales_of
from covctl_cli.solver.ddp.trajectory import Reference, resampled
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.nominal.exploration import EXPLORATION
from covctl_cli.solver.nominal.filter import Filter, Point
from covctl_cli.solver.nominal.integration import ALLOWED_ERROR, finer_grid
from covctl_cli.solver.nominal.interior_options import INTERIOR
from covctl_cli.solver.nominal.result import OPTIONS, InitialGuess, NominalStop, NominalTrajectory
from covctl_cli.solver.nominal.sizes import cost_size, sizes_of
from covctl_cli.solver.nominal.trials import allocate_trials, measure_current, measure_rollout
from covctl_cli.solver.nominal.widths import first_widths, narrower_widths, smoothing_for, unsmoothed_cost

HALVINGS = 0.5 ** np.arange(INTERIOR.backtracks * PACK).reshape(-1, PACK)  # of a step; each row is tried side by side


@dataclass(frozen=True, eq=False)
class _Trial:
    length: float
    cost: float
    z: Array
    c: Array
    y: Array
    gap: Array
    slack: Array
    point: Point


@dataclass(frozen=True, eq=False)
class _Checkpoint:
    """The optimum under some barrier and widths. If narrower ones cannot be followed, it is still a good trajectory."""

    grid: Grid
    reference: Reference
    costate: Array
    widths: Array
    barrier: float
    lam: Array
    nu: Array
    slack: Array


def _longest_length(values: Array, changes: Array) -> float:
    """The longest step that keeps positive values positive, by the fraction-to-the-boundary rule."""
    return min(1.0, INTERIOR.to_boundary / max(float((-changes / values).max(initial=0.0)), 1e-300))


class InteriorPoint:
    def __init__(self, workspace: Workspace, guess: InitialGuess, ledger: Ledger) -> None:
        self.plant, self.guess, self.ledger = workspace.plant, guess, ledger
        self.workspace = Workspace(self.plant, guess.trajectory.grid if guess.trajectory else workspace.grid)
        self.active, self.steps, self.damping = self.plant.inequalities.applies > 0, 0, 0.0
        self.terminal_stiffness, self.reach = INTERIOR.max_penalty, 0.0
        self.filter: Filter | None = None
        self.checkpoint: _Checkpoint | None = None
        self.lam = guess.lam + np.zeros(len(self.plant.targets))
        outputs = self.plant.targets.outputs
        self.at_slot = (outputs.slot_at[outputs.step] == np.arange(outputs.slots)[:, None]) * self.plant.targets.held

    def run(self) -> NominalTrajectory:
        stop = self._iterate() if self._begin() else NominalStop.NOT_FINITE
        if stop is not NominalStop.ARRIVED and self.checkpoint and self._infeasibility() > INTERIOR.closed:
            self._return_to(self.checkpoint)
        return self._result(stop)

    def _here(self) -> _Checkpoint:
        workspace = self.workspace
        return _Checkpoint(
            grid=workspace.grid,
            reference=workspace.current_reference(),
            costate=workspace.adjoints.v.copy(),
            widths=self.widths,
            barrier=self.barrier,
            lam=self.lam,
            nu=self.nu,
            slack=self.slack,
        )

    def _return_to(self, point: _Checkpoint) -> None:
        self.widths, self.barrier = point.widths, point.barrier
        self.lam, self.nu, self.slack = point.lam, point.nu, point.slack
        self.damping, self.terminal_stiffness = 0.0, INTERIOR.max_penalty
        self._connect(point.grid, point.reference, point.costate)
        self._newton_step()  # for its feedback

    def _begin(self) -> bool:
        """False if the guess is not finite."""
        workspace, guess, problem = self.workspace, self.guess, self.plant.problem
        room = np.nan_to_num(INTERIOR.inside * (problem.upper - problem.lower), posinf=0.0)
        reference = Reference(x=guess.reference.x, u=guess.reference.u.clip(problem.lower + room, problem.upper - room))
        trajectory = workspace.connect(reference)
        workspace.expand(trajectory)
        self.scales, self.widths = scales_of(self.plant, workspace.E), np.zeros(0)
        self.slack = self.nu = np.ones(self.plant.inequalities.count)
        self.cost = trajectory.cost
        if not (trajectory.finite and np.isfinite(workspace.E.gap).all()):
            return False
        self.widths = first_widths(self.plant, trajectory, self.scales, wide=not guess.near_optimum)
        if guess.trajectory is not None and len(self.widths):
            own = guess.trajectory.smoothing[0, : len(self.widths)]
            self.widths = np.maximum(own, self.widths * guess.near_optimum)
        self._connect(workspace.grid, reference, guess.costate)
        workspace.expand(noisy=False)
        self.sizes = sizes_of(workspace, self.scales)
        margins = (
            EXPLORATION.edge_margin * self.scales.c * [inequality.hard for inequality in self.plant.inequalities.each]
        )
        self.margins = (margins * self.active)[self.active]
        self.constraint_sizes = (self.sizes.c * self.active)[self.active]
        elastic_penalty = guess.penalty if guess.elastic else None
        self.trials = allocate_trials(
            self.plant, self.margins, self.constraint_sizes, INTERIOR.to_boundary, elastic_penalty
        )
        total = INTERIOR.first_barrier * self.sizes.cost
        if guess.near_optimum or guess.trajectory:
            total = min(total, INTERIOR.warm_barrier * self._cost_scale())
        self.barrier = total / max(len(self.slack), 1)
        self._centre_slacks()
        self.point = Point(infeasibility=np.inf, merit=np.inf)
        return bool(np.isfinite(self.cost))

    def _cost_scale(self) -> float:
        return abs(self.cost) + min(self.scales.unit_cost, INTERIOR.settled * self.sizes.cost)

    def _connect(self, grid: Grid, reference: Reference, costate: Array | None) -> None:
        if grid is not self.workspace.grid:
            self.workspace = Workspace(self.plant, grid)
        trajectory = self.workspace.connect(reference, smoothing_for(self.plant, self.widths))
        self.workspace.take(trajectory)
        self.workspace.E.scale[: len(self.scales.z)], self.workspace.gains.V[:] = self.scales.z, 0.0
        if costate is not None:
            self.workspace.adjoints.v[:] = resampled(costate, len(trajectory.z))
        self.cost, self.filter = trajectory.cost, None

    def _reconnect(self, grid: Grid) -> None:
        """The same nodes, on another grid or under other widths."""
        old = self.workspace
        self._connect(grid, old.current_reference(), old.adjoints.v[old.grid.first][grid.step_of])

    def _centre_slacks(self) -> None:
        c = self._constraint_values(self.workspace.E.c)
        # A constraint that holds keeps holding, so that a thin wall is not stepped into.
        floor = INTERIOR.inside * self.constraint_sizes
        self.slack = np.where(c < 0, np.maximum(-c, INTERIOR.inside * floor), np.maximum(c, floor))
        self.nu, self.filter = self.barrier / np.maximum(self.slack, floor), None

    def _constraint_values(self, c: Array) -> Array:
        return c[self.active] + self.margins

    def _current_point(self, slack_step: Array) -> Point:
        """Also readies `trials` for the points along this step."""
        trials = self.trials
        trials.state_sizes[:], trials.miss_sizes[:] = self.sizes.z[: self.workspace.n], self.sizes.miss
        trials.slack[:], trials.slack_step[:], trials.figures.barrier = self.slack, slack_step, self.barrier
        measure_current(self.workspace.E, trials, self.cost)
        return self._point_last_measured()

    def _point_last_measured(self) -> Point:
        return Point(infeasibility=self.trials.figures.infeasibility, merit=self.trials.figures.merit / self.sizes.cost)

    def _infeasibility(self) -> float:
        """In scales, the units that steering and the target use."""
        E, n = self.workspace.E, self.workspace.n
        gaps = (np.abs(E.gap[:, :n]) / np.minimum(self.scales.z[:n], self.sizes.z[:n])).max(axis=1).sum()
        return max(
            gaps, self.plant.targets.distance(E.y) * (not self.guess.elastic), (E.c / self.scales.c).max(initial=0.0)
        )

    def _iterate(self) -> NominalStop:
        short_steps, resets, smallest, improved = 0, 0, np.inf, 0
        while self.steps < INTERIOR.max_steps and not self.ledger.budget.spent:
            self.steps += 1
            self.ledger.budget.charge(2 * self.workspace.pass_work + INTERIOR.step_overhead)
            decrement = self._newton_step()
            length = self._line_search() if np.isfinite(decrement) else 0.0
            wanted = INTERIOR.settled * self._cost_scale()
            small = decrement < max(self.barrier * len(self.slack), wanted)
            solved = small and (length > INTERIOR.long_step or decrement < wanted)
            infeasibility = self._infeasibility()
            if solved or not self.steps % INTERIOR.steps_between_tests:
                allowed = max(ALLOWED_ERROR, INTERIOR.error_in_gaps * infeasibility)
                if grid := finer_grid(self.workspace, self.scales, allowed):
                    self._reconnect(grid)
                    continue
            if solved and infeasibility < INTERIOR.closed:
                self.checkpoint = self._here()
            if solved and not self._tighten(wanted) and decrement < wanted and infeasibility < INTERIOR.closed:
                return NominalStop.ARRIVED
            nearer = infeasibility < max(INTERIOR.progress * smallest, OPTIONS.near)
            if nearer or self.point.infeasibility < INTERIOR.inside:
                smallest, improved = infeasibility, self.steps
            elif self.steps > improved + INTERIOR.patience:
                return NominalStop.STALLED
            self._adapt_stiffness(length)
            short_steps = short_steps + 1 if length < INTERIOR.short_step else 0
            if not length or short_steps >= INTERIOR.max_short_steps:
                if (resets := resets + 1) > INTERIOR.max_resets:
                    return NominalStop.NO_DESCENT
                short_steps = 0
                self._reset(resets)
        return NominalStop.BUDGET if self.ledger.budget.spent else NominalStop.ITERATION_LIMIT

    def _adapt_stiffness(self, length: float) -> None:
        if length < INTERIOR.good_step:
            if self.terminal_stiffness == INTERIOR.min_penalty and self.reach > INTERIOR.far_reach:
                # Then it is the cost that pulls the step so far, and the gaps would never close.
                self.damping = max(self.damping, INTERIOR.damping_fall * INTERIOR.far_damping)
            self.terminal_stiffness = max(self.terminal_stiffness / INTERIOR.softening, INTERIOR.min_penalty)
            max_multiplier = self.terminal_stiffness * self.sizes.cost / self.sizes.miss
            self.lam = self.lam.clip(-max_multiplier, max_multiplier)
        elif length > INTERIOR.long_step:
            self.terminal_stiffness = min(self.terminal_stiffness * INTERIOR.stiffening, INTERIOR.max_penalty)

    def _tighten(self, wanted: float) -> bool:
        """Lowers the barrier and narrows the kinks. False if both are at their last values."""
        last = wanted / max(len(self.slack), 1)
        lower = len(self.slack) > 0 and self.barrier > 2 * last
        if lower:
            self.barrier, self.filter = max(INTERIOR.barrier_fall * self.barrier, last), None
        widths = narrower_widths(self.plant, self.workspace.E.z[self.workspace.grid.first], self.scales, self.widths)
        narrower, self.widths = widths is not self.widths, widths
        if narrower:
            self._reconnect(self.workspace.grid)
        return lower or narrower

    def _reset(self, resets: int) -> None:
        """Resets the multipliers: those that grew against an infeasible linearisation distort every later Hessian."""
        self.workspace.adjoints.v[:], self.lam = 0.0, 0 * self.lam
        self.damping = INTERIOR.min_damping * INTERIOR.damping_rise ** (4 + resets)
        self.barrier = max(self.barrier, INTERIOR.warm_barrier * self._cost_scale() / max(len(self.slack), 1))
        self.sizes = sizes_of(self.workspace, self.scales)
        self._centre_slacks()

    def _newton_step(self) -> float:
        """Leaves the step in the path pass and in `moments`. Returns its decrement; infinite if no model is convex."""
        workspace, targets = self.workspace, self.plant.targets
        E, penalties, n = workspace.E, workspace.path.penalties, workspace.n
        workspace.adjoints.nu[self.active], workspace.adjoints.mu[:] = self.nu, self.lam @ targets.whitening
        workspace.expand(noisy=False)
        self._follow_cost_size()
        sizes = self.sizes
        penalties.stiffness[self.active] = stiffness = self.nu / self.slack
        penalties.slope[self.active] = self.barrier / self.slack + stiffness * (
            self._constraint_values(E.c) + self.slack
        )
        self.stiffness = self.terminal_stiffness * sizes.cost / sizes.miss**2
        if self.guess.elastic:
            self.lam, self.stiffness = 0 * self.lam, np.full(len(targets), self.guess.penalty)
        W, self.pull = workspace.target_jacobian(), self.lam + self.stiffness * targets.miss(E.y)
        penalties.target_gradient[:, :n] = (self.at_slot * self.pull) @ W
        penalties.target_hessian[:, :n, :n] = (W.T * (self.at_slot * self.stiffness)[:, None]) @ W
        terminal = penalties.target_hessian[-1, :n, :n].copy()
        metric = sizes.cost / (workspace.steps * sizes.z**2)
        self.damping = self.damping / INTERIOR.damping_fall if self.damping > INTERIOR.min_damping else 0.0
        curvature = 1.0
        while self.damping < INTERIOR.max_damping:
            if self.damping > INTERIOR.max_newton_damping and curvature:
                curvature, self.damping = 0.0, 1.0
            penalties.diagonal[: len(metric)] = self.damping * metric
            penalties.target_hessian[-1, :n, :n] = terminal + np.diag(self.damping * metric[:n])
            if workspace.backward(workspace.path, curvature):
                shift_path(E, workspace.path, workspace.moments)
                return workspace.path.totals.predicted_reduction
            self.damping = max(INTERIOR.damping_rise * self.damping, INTERIOR.min_damping)
        return np.inf

    def _line_search(self) -> float:
        """Moves along the step by the longest length that the filter takes, and returns it; 0 if there is none."""
        workspace, E = self.workspace, self.workspace.E
        shift = workspace.moments.shift[:, : len(self.sizes.z)]
        slack_step = -self._constraint_values(workspace.moments.c) - self.slack
        now = self.point = self._current_point(slack_step)
        elastic = self.pull @ self.plant.targets.whitening @ (workspace.moments.y - E.y) if self.guess.elastic else 0.0
        by_barrier = self.barrier * (slack_step / self.slack).sum()
        slope = (np.vdot(E.l_z[:, : shift.shape[1]], shift) + elastic - by_barrier) / self.sizes.cost
        self.filter = self.filter or Filter(now)
        self.reach = reach = (np.abs(shift).max(axis=0) / self.sizes.z).max()
        longest = min(_longest_length(self.slack, slack_step), INTERIOR.longest_step / max(reach, 1e-300))
        for lengths in longest * HALVINGS:
            trials = [self._first_accepted(lengths, now, slope, nonlinear=False)]
            if not (trials[0] and trials[0].length == longest and trials[0].point.infeasibility < INTERIOR.inside):
                trials.append(self._first_accepted(lengths, now, slope, nonlinear=True))
            if accepted := [trial for trial in trials if trial]:
                best = max(accepted, key=lambda each: (each.length, -each.point.infeasibility))
                self.filter.leave(now, best.point, best.length * slope)
                self._move(best, slack_step)
                return best.length
        return 0.0

    def _first_accepted(self, lengths: Array, now: Point, slope: float, nonlinear: bool) -> _Trial | None:
        """A nonlinear rollout opens no new gaps, and so serves as a second-order correction."""
        workspace, rollouts = self.workspace, self.workspace.rollouts
        assert self.filter is not None
        workspace.E.shooting.nonlinear = nonlinear
        workspace.roll_out(lengths.tolist())
        workspace.E.shooting.nonlinear = False
        for lane, length in enumerate(lengths.tolist()):
            if not measure_rollout(workspace.passes, self.trials, lane, nonlinear):
                continue
            if self.filter.accepts(now, point := self._point_last_measured(), length * slope):
                return _Trial(
                    length=length,
                    cost=float(rollouts.lanes.cost[lane]),
                    z=rollouts.z[lane].copy(),
                    c=rollouts.c[lane].copy(),
                    y=rollouts.y[:, lane].copy(),
                    gap=rollouts.gap[lane].copy(),
                    slack=self.trials.trial_slack.copy(),
                    point=point,
                )
        return None

    def _move(self, trial: _Trial, slack_step: Array) -> None:
        workspace, E, length, slack = self.workspace, self.workspace.E, trial.length, trial.slack
        nu_step = (self.barrier - self.nu * slack_step) / self.slack - self.nu
        central = self.barrier / slack
        nu = self.nu + _longest_length(self.nu, nu_step) * nu_step
        self.nu = nu.clip(central / INTERIOR.central, central * INTERIOR.central)
        self.lam = self.lam + length * self.stiffness * self.plant.targets.miss(workspace.moments.y)
        workspace.adjoints.v[:] += length * (workspace.moments.costate - workspace.adjoints.v)
        E.z[:], E.c[:], E.y[:], E.gap[:] = trial.z, trial.c, trial.y, trial.gap
        self.cost, self.slack = trial.cost, slack
        self.sizes = self.sizes.grown_to(E.z)

    def _follow_cost_size(self) -> None:
        """A guess that is nearly at rest understates the cost, which would then outweigh the target and the barrier."""
        if (size := cost_size(self.workspace, self.sizes.z)) > INTERIOR.outgrown * self.sizes.cost:
            self.barrier *= size / self.sizes.cost
            self.sizes, self.filter = replace(self.sizes, cost=size), None

    def _result(self, stop: NominalStop) -> NominalTrajectory:
        """The gaps are closed by following the last feedback."""
        workspace, plant = self.workspace, self.plant
        K, costate = workspace.feedback(workspace.path), workspace.adjoints.v.copy()
        trajectory = workspace.follow(workspace.current_reference(K), smoothing_for(plant, self.widths))
        trajectory.costate[:] = costate
        nu, finite = np.zeros(self.active.shape), trajectory.finite and stop is not NominalStop.NOT_FINITE
        cost = unsmoothed_cost(workspace, trajectory, K)
        scales = workspace.scales_along(trajectory) if finite else self.scales
        miss = plant.targets.miss(trajectory.y)
        violation = (trajectory.c / scales.c).max(initial=0.0)
        infeasibility = max(float(np.linalg.norm(miss)), violation) if finite else np.inf
        if finite:  # the barrier gives every constraint a small multiplier
            nu[self.active] = self.nu * (self.slack < INTERIOR.inside * self.constraint_sizes)
        converged = stop is NominalStop.ARRIVED
        if infeasibility <= OPTIONS.near and (converged or finer_grid(workspace, scales) is None):
            stop = NominalStop.ARRIVED  # if not at an optimum, then at least at the target
        elif converged:
            stop, converged = NominalStop.NO_DESCENT, False
        return NominalTrajectory(
            start=self.guess.name,
            stop=stop if finite else NominalStop.NOT_FINITE,
            trajectory=trajectory,
            scales=scales,
            K=K,
            lam=self.lam,
            penalty=0.0,
            nu=nu,
            infeasibility=infeasibility,
            lagrangian=cost + float(self.lam @ miss) * (converged and not self.guess.elastic) if finite else np.inf,
            steps=self.steps,
            converged=converged,
            elastic=self.guess.elastic,
        )


def converge(workspace: Workspace, guess: InitialGuess, ledger: Ledger) -> NominalTrajectory:
    return InteriorPoint(workspace, guess, ledger).run()
