"""Sequential convex programming, until the linearised moments meet the subproblem's target.

Each round (outer iteration) linearises about the trajectory, takes Newton steps on the dual of that convex problem, and
moves the trajectory by a line search. An augmented Lagrangian with a stiff penalty holds the mean, in the path pass
alone.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.descent import MAX_DAMPING
from covctl_cli.solver.ddp.smoothing import smoothing_of
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.estimation.estimator import Estimator
from covctl_cli.solver.ledger import Fallback, Ledger
from covctl_cli.solver.solution import Update
from covctl_cli.solver.steering.curvature import CurvatureWeights
from covctl_cli.solver.steering.dual import evaluate_dual, move_path, recentre
from covctl_cli.solver.steering.newton import Newton, dual_for
from covctl_cli.solver.steering.regularisation import diagonal_weights, flat_controls
from covctl_cli.solver.steering.result import (
    ON_TARGET,
    Iterate,
    SteeringOptions,
    SteeringStop,
    Subproblem,
    SubproblemSolution,
    policy_of,
)
from covctl_cli.solver.steering.widths import widths_under_spread

# To bring multipliers back into the dual's domain, each of these is tried in turn, the mildest first.
NEGATIVE_PART_KEPT = 1 - np.geomspace(0.01, 1, 6)  # of γ's negative eigenvalues
GAMMA_RAISES = 10.0 ** np.arange(6)  # unit costs, added to γ
CONVEXIFICATIONS = 10.0 ** np.arange(-2, 10)  # unit costs, for a running cost that is itself concave

# If a residual shrinks by less than its factor in a round, the weight that holds it back changes tenfold.
SLOW_RESIDUAL, SLOW_VIOLATION, SLOW_GAP, STALLED_VIOLATION, TENFOLD = 0.1, 0.2, 0.5, 0.98, 10.0
GAP_WEIGHT = 0.1  # of the complementarity gap, which overstates the remaining reduction in cost


@dataclass(frozen=True)
class Round:
    """How one linearisation ended. The last three are shares of the cost."""

    miss: float = math.inf
    violation: float = math.inf
    predicted_reduction: float = math.inf
    complementarity_gap: float = math.inf
    lag_cost: float = math.inf

    @property
    def infeasibility(self) -> float:
        return max(self.miss, self.violation)

    def remaining_reduction(self, solved_exactly: bool) -> float:
        """How much the cost may still fall. If `solved_exactly`, the trajectory's step is in the result already."""
        by_path = self.predicted_reduction * (not solved_exactly)
        return max(by_path, self.lag_cost, GAP_WEIGHT * self.complementarity_gap)


class Rounds:
    def __init__(
        self, workspace: Workspace, subproblem: Subproblem, start: Iterate, options: SteeringOptions, ledger: Ledger
    ) -> None:
        """`start` lies on the workspace's grid."""
        self.workspace, self.subproblem, self.start = workspace, subproblem, start
        self.options, self.ledger = options, ledger
        self.dual = dual = dual_for(workspace, subproblem, start.scales, start.trajectory)
        self.newton, self.descent, self.figures = Newton(workspace, dual), dual.descent.state, dual.state
        plant, r = workspace.plant, len(start.lam)
        self.gamma = dual.gamma[:r, :r]
        self.penalty = dual.descent.Q.reshape(-1)[:: len(dual.descent.Q) + 1][: r or 1]  # a view of its diagonal
        self.gamma[:] = dual.centre[:r, :r] = start.gamma
        dual.descent.lam[:], dual.descent.nu[:], dual.centre_nu[:] = start.lam, start.nu, start.nu
        if start.deviation is not None:
            dual.s[:] = start.deviation
        self.convex = plant.linear_and_free and plant.model.quadratic  # the first linearisation is the whole problem
        self.penalty[:] = max(start.penalty, options.exact_penalty * start.cost_scale * self.convex)
        self.estimator = Estimator(workspace, start.scales) if plant.problem.sensors else None
        self.has_channels = bool(workspace.E.errors.y.size)  # the filter's error depends on the mean or covariance of z
        self.convex &= not self.has_channels
        self.figures.proximal_weight = options.proximal_weight / start.cost_scale
        self.size = start.cost_scale  # of the cost, including the covariance's part
        self.rounds, self.failed_searches, self.stalled_rounds = [Round()], 0, 0
        self.lag_frozen = False
        self.filter_lag = math.inf if self.has_channels else 0.0  # the cost change at the filter's last redesign

    def run(self) -> SubproblemSolution | None:
        """Returns the solution, or else the iterate nearest to feasible; None if the linearisation is not finite."""
        self._begin()
        options, nearest = self.options, None
        while self._evaluate() and (proximal := self._maximise_dual()):
            recentre(self.dual)
            now = self._measured()
            solved_exactly = self.convex and not self.descent.damping
            remaining_reduction = now.remaining_reduction(solved_exactly)
            nearly = now.infeasibility < options.nearly_met and remaining_reduction < options.nearly_settled
            self.lag_frozen |= len(self.rounds) > (options.min_lag_rounds if nearly else options.max_lag_rounds)
            widths = None if self.lag_frozen else widths_under_spread(self.workspace, self.start.scales, options)
            lagging = widths is not None or len(self.rounds) <= self.curvature_weights.rounds_behind
            if (
                now.infeasibility < ON_TARGET
                and remaining_reduction < options.settled
                and not lagging
                and self._is_step_accurate()
            ):
                return self._solution(SteeringStop.CONVERGED, now)
            stop = self._reason_to_stop()
            comparable = solved_exactly or now.predicted_reduction < options.comparable * (1 + now.infeasibility)
            if comparable or (stop and not nearest):
                if nearest is None or now.infeasibility < max(options.progress * nearest.infeasibility, ON_TARGET):
                    nearest, self.stalled_rounds = self._solution(SteeringStop.NO_PROGRESS, now), 0
                else:
                    self.stalled_rounds += 1
                if now.infeasibility > ON_TARGET and self.figures.lower_bound > options.prohibitive * self.size:
                    stop = SteeringStop.NO_PROGRESS if self.descent.damping else SteeringStop.OUT_OF_REACH
            if stop:
                return nearest and replace(nearest, stop=stop)
            self._move_trajectory(now)
            self._adapt_weights(now, proximal)
            self.rounds.append(now)
            self._linearise(widths)
        return nearest and replace(nearest, stop=SteeringStop.NOT_FINITE)

    def dual_value(self) -> float:
        """The Lagrangian at the start's multipliers, minimised over the policy in one linearisation."""
        self._begin()
        self.ledger.budget.charge(2 * self.workspace.pass_work)
        if not evaluate_dual(self.dual):
            return math.nan
        recentre(self.dual)
        return self.figures.lower_bound

    def _begin(self) -> None:
        workspace, start, gains = self.workspace, self.start, self.workspace.gains
        workspace.take(start.trajectory, start.nu)
        workspace.adjoints.mu[:] = start.lam @ self.subproblem.targets.whitening
        workspace.expand()
        if self.estimator:
            self.estimator.redesign(start.Sigma)
        self.flat = flat_controls(workspace, start.scales)
        self._set_regularisation()
        gains.K[: self.subproblem.first_gain] = gains.R[: self.subproblem.first_gain] = 0.0
        if self.flat.any() and workspace.plant.inequalities:
            self.descent.damping = self.options.flat_damping
        self.curvature_weights = CurvatureWeights(workspace, self.dual, start, bool(self.flat.any()))
        self.curvature_weights.update(start.control_covariance, has_gains=False)

    def _set_regularisation(self) -> None:
        weights = diagonal_weights(self.subproblem, self.start, self.flat)
        self.workspace.gains.penalties.diagonal[: len(weights)] = weights

    def _linearise(self, widths: Array | None) -> None:
        workspace = self.workspace
        self.dual.s[:] = self.dual.sigma
        if widths is not None:
            before = workspace.current(self.descent.cost)
            law = workspace.reference(before, workspace.feedback(workspace.path))
            after = workspace.follow(law, smoothing_of(widths, workspace.steps))
            trajectory = replace(after, costate=before.costate) if after.finite else before
            workspace.take(trajectory, self.dual.descent.nu)
            self.descent.cost = trajectory.cost
        workspace.expand()
        if self.estimator and self.has_channels:
            self.filter_lag = self.estimator.redesign_under_gains()
            self.ledger.budget.charge(self.estimator.work)
        if not self.lag_frozen:
            self.curvature_weights.update(self.curvature_weights.control_covariance(), has_gains=True)
        self.ledger.budget.charge(2 * workspace.pass_work)

    def _evaluate(self) -> bool:
        """Evaluates the dual at the current iterate, and returns whether that succeeded.

        Outside the dual's domain it first raises γ's eigenvalues, and then adds a convexifying weight.
        """
        if evaluate_dual(self.dual):
            return True
        unit_cost, (eigenvalues, eigenvectors) = self.start.scales.unit_cost, np.linalg.eigh(self.gamma)
        pattern = self.subproblem.targets.pattern
        shrunk = [np.maximum(eigenvalues, kept * eigenvalues) for kept in NEGATIVE_PART_KEPT if (eigenvalues < 0).any()]
        for new_eigenvalues in (*shrunk, *(eigenvalues.clip(0.0) + unit_cost * raised for raised in GAMMA_RAISES)):
            self.gamma[:], self.descent.damping = (eigenvectors * new_eigenvalues) @ eigenvectors.T * pattern, 0.0
            if evaluate_dual(self.dual):
                return True
        self.gamma[:] = (eigenvectors * (eigenvalues.clip(0.0) + unit_cost)) @ eigenvectors.T * pattern
        for weight in unit_cost * CONVEXIFICATIONS[unit_cost * CONVEXIFICATIONS > self.subproblem.convexification]:
            self.subproblem, self.descent.damping = replace(self.subproblem, convexification=float(weight)), 0.0
            self._set_regularisation()
            if evaluate_dual(self.dual):
                self.ledger.fallback("steering", Fallback.CONVEXIFICATION, f"a weight of {weight:.3g} on the spread")
                return True
        return False

    def _measured(self) -> Round:
        return Round(
            miss=self.figures.miss,
            violation=self.figures.violation,
            predicted_reduction=self.descent.predicted_reduction / self.size,
            complementarity_gap=self.figures.complementarity_gap / self.size,
            lag_cost=(self.figures.lag_cost + self.filter_lag) / self.size,
        )

    def _is_step_accurate(self) -> bool:
        """The result includes the last step, linearised. Along a flat valley, the step can be too long for that."""
        if self.convex:
            return True
        workspace, descent, targets = self.workspace, self.dual.descent, self.subproblem.targets
        workspace.roll_out(1.0)
        real, linear = workspace.rollout(0), workspace.moments
        error = real.cost - (self.figures.predicted_cost - self.figures.spread_cost)
        error += float(descent.next_lam @ (targets.miss(real.y) - targets.miss(linear.y)))
        error += np.vdot(descent.nu, real.c - linear.c)
        return bool(error < self.options.nearly_settled * self.size)

    def _dual_steps_spent(self) -> bool:
        allowed = self.options.dual_steps
        return self.newton.steps >= allowed and self.newton.solving_work >= self.options.cheap_step * allowed

    def _maximise_dual(self) -> Round | None:
        """Takes Newton steps until the dual is accurate enough. Returns the residuals, with the proximal term."""
        options, figures, work = self.options, self.figures, self.newton.work
        if self.has_channels:
            self._set_proximal_weight()
        for count in range(options.dual_steps_in_round + 1):
            if figures.lag > options.max_lag and count < options.dual_steps_in_round // 2:
                self.dual.s[:] = self.dual.sigma
                if not self._evaluate():
                    return None
            self._record()
            self.size = self.start.cost_scale + abs(figures.spread_cost)
            distance = max(figures.violation / ON_TARGET, figures.complementarity_gap / (options.settled * self.size))
            # A rough dual will do while the trajectory has far to go, since the next linearisation changes it anyway.
            path_moves = not self.convex and self.descent.predicted_reduction > options.settled * self.size
            near = distance < (options.early_distance if count and path_moves else 0.9)
            if near or count == options.dual_steps_in_round or self._dual_steps_spent():
                break
            self.ledger.counts["dual_steps"] += 1
            remaining_reduction = max(
                options.settled * self.size, options.comparable * min(figures.complementarity_gap, self.size)
            )
            if not self.newton.step(options.cone_tolerance * remaining_reduction):
                break
        self.ledger.budget.charge(self.newton.work - work)
        return self._measured()

    def _set_proximal_weight(self) -> None:
        """Limits the multipliers' change in a round to a modest factor, since the error channels are only local."""
        options, figures, descent = self.options, self.figures, self.dual.descent
        multiplier_size = figures.gamma_norm + np.linalg.norm(descent.nu * descent.units)
        lagging = self.rounds[-1].predicted_reduction if len(self.rounds) > 1 else 0.0  # from the last round
        rising = figures.violation * (1 + lagging) / (options.max_growth * (multiplier_size + self.start.cost_scale))
        falling = -figures.residual_cost / (
            options.max_decrease * (multiplier_size + options.min_multiplier_size * self.start.cost_scale) ** 2
        )
        figures.proximal_weight = max(rising, falling, options.min_proximal_weight / self.size)

    def _record(self) -> None:
        figures = self.figures
        self.ledger.history.append(
            Update(
                stage="newton",
                cost=self.descent.cost + figures.spread_cost,
                mean_error=figures.miss,
                covariance_error=figures.violation,
                lambda_norm=figures.lambda_norm,
                gamma_norm=figures.gamma_norm,
                samples=0,
            )
        )

    def _reason_to_stop(self) -> SteeringStop | None:
        if self.failed_searches >= self.options.max_failed_searches or self.descent.damping >= MAX_DAMPING:
            return SteeringStop.NO_DESCENT
        if self.stalled_rounds >= self.options.patience:
            return SteeringStop.NO_PROGRESS
        if len(self.rounds) >= self.options.max_rounds or self._dual_steps_spent():
            return SteeringStop.ITERATION_LIMIT
        return SteeringStop.BUDGET if self.ledger.budget.spent else None

    def _move_trajectory(self, now: Round) -> None:
        if now.predicted_reduction <= self.options.negligible:
            self.dual.descent.lam[:] = self.dual.descent.next_lam
            return
        self.ledger.counts["path_steps"] += 1
        moved = self._line_search() or now.predicted_reduction < self.options.settled
        self.failed_searches = 0 if moved else self.failed_searches + 1

    def _line_search(self) -> bool:
        """Returns whether it moved. With a filter, a step is kept only if the true error confirms its reduction."""
        workspace, descent, state = self.workspace, self.dual.descent, self.descent
        if not (self.estimator and self.has_channels):
            return bool(move_path(self.dual, self.start.cost_scale))
        before, lam, next_lam = workspace.current(state.cost), descent.lam.copy(), descent.next_lam.copy()
        damping = state.damping
        for state.longest in self.options.trial_lengths:
            state.damping = damping
            if not move_path(self.dual, self.start.cost_scale):
                break
            reduction = state.agreement * state.predicted_reduction * state.length * (2 - state.length)
            if self.estimator.unpredicted_cost(before) < self.options.max_unpredicted_share * reduction:
                return True
            workspace.take(before, descent.nu)
            state.cost, descent.lam[:], descent.next_lam[:] = before.cost, lam, next_lam
        return False

    def _adapt_weights(self, now: Round, proximal: Round) -> None:
        """Changes whatever is holding progress back. `proximal` is the same round under the proximal term."""
        options, before = self.options, self.rounds[-1]
        if (
            now.miss > max(ON_TARGET / 3, SLOW_RESIDUAL * before.miss)
            and self.penalty[0] < options.max_penalty * self.size
        ):
            self.penalty *= TENFOLD
        self.penalty[:] = max(self.penalty[0], options.penalty_over_gamma * self.figures.gamma_norm)
        violation_stalled = now.violation > max(
            ON_TARGET, TENFOLD * proximal.violation, SLOW_VIOLATION * before.violation
        )
        gap = max(options.settled, TENFOLD * proximal.complementarity_gap, SLOW_GAP * before.complementarity_gap)
        gap_stalled = now.complementarity_gap > gap
        if (
            violation_stalled or gap_stalled
        ) and self.figures.proximal_weight * self.size > options.min_proximal_weight:
            self.figures.proximal_weight /= TENFOLD ** (
                2 if now.violation > STALLED_VIOLATION * before.violation else 1
            )
        recent = max(earlier.predicted_reduction for earlier in self.rounds[-4:])
        cycling = now.predicted_reduction > max(options.settled, options.cycling * recent)
        if cycling and len(self.rounds) > options.patience:
            self.descent.damping = options.cycle_damping * max(self.descent.damping, options.min_cycle_damping)

    def _solution(self, stop: SteeringStop, now: Round) -> SubproblemSolution:
        workspace, dual, gains = self.workspace, self.dual, self.workspace.gains
        trajectory, K = workspace.current(self.descent.cost), workspace.feedback(gains)
        law = workspace.reference(replace(trajectory, z=trajectory.z + workspace.moments.shift), K)
        cost = self.figures.predicted_cost
        near = now.infeasibility < ON_TARGET and now.complementarity_gap < self.options.comparable
        if near and not (gains.penalties.diagonal.any() or self.curvature_weights.any):
            cost += self.figures.residual_cost  # otherwise γ also reflects the solver's own weights
        Sigma = workspace.covariances()
        largest_multiplier = max(self.figures.gamma_norm, (dual.descent.nu * dual.descent.units).max(initial=0.0))
        iterate = replace(
            self.start,
            Sigma=Sigma if self.estimator else None,
            trajectory=trajectory,
            K=K,
            lam=dual.descent.lam.copy(),
            penalty=float(self.penalty[0]),
            gamma=self.gamma.copy(),
            nu=dual.descent.nu.copy(),
            deviation=dual.sigma.copy(),
            excess=dual.excess.copy(),
            control_covariance=self.curvature_weights.control_covariance(),
        )
        return SubproblemSolution(
            stop=stop,
            subproblem=self.subproblem,
            iterate=iterate,
            policy=policy_of(workspace.plant, law, self.estimator.filter if self.estimator else None),
            cost=cost,
            Sigma=Sigma,
            R=gains.R[:, : workspace.m, : workspace.m].copy(),
            infeasibility=now.infeasibility + self.subproblem.elasticity * largest_multiplier,
        )
