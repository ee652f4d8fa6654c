"""Algorithm 1 of Yi, Cao, Theodorou and Chen: SDDP to convergence for fixed multipliers, then gradient ascent on them.

The terminal cost is λᵀ e + eᵀ γ e, in the whitened residual e. Fixed steps would depend on the units, so λ's is scaled
by the closed loop's Gramian W, and γ's by γ itself, which also keeps it positive definite:

    λ ← λ + η₁ W⁻¹ E[e]        γ ← γ^½ Σ^η₂ γ^½ = γ + η₂ γ^½ (Σ - I) γ^½ + ...
"""

from dataclasses import dataclass, replace

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.descent import convex_path_pass, line_search, penalise
from covctl_cli.solver.ddp.moments import shift_path
from covctl_cli.solver.ddp.substeps import accurate_grid
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.incumbent import Evidence, Incumbent
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.matrices import matrix_power
from covctl_cli.solver.montecarlo.estimates import covariance_error
from covctl_cli.solver.montecarlo.evaluation import evaluate
from covctl_cli.solver.montecarlo.paths import max_paths
from covctl_cli.solver.montecarlo.sampler import stream_of
from covctl_cli.solver.nominal.result import NominalTrajectory
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Progress, Update
from covctl_cli.solver.steering.result import Iterate, SteeringStop, SubproblemSolution, policy_of, subproblem_of
from covctl_cli.solver.steering.stage import first_iterate, open_loop
from covctl_cli.solver.steering.steerer import Steerer


@dataclass(frozen=True)
class GradientOptions:
    max_updates: int = 200
    patience: int = 25  # updates without progress, before it stops
    progress: float = 0.98  # an update makes progress if it shrinks the error to this share
    max_sddp_steps: int = 100
    settled: float = 1e-9  # SDDP stops when its predicted reduction is below this share of the cost
    far_paths: int = 128  # the paper's 80 and 800, in whole blocks
    near_paths: int = 1024
    near: float = 5.0  # in tolerances: below this error, the grid is refined and `near_paths` are used
    close: float = 0.4  # of the tolerance, at which it stops; less leaves the last check more room
    first_gamma: float = 10.0  # unit costs
    ridge: float = 1e-6  # on the Gramian, for a mean that no control moves
    # γ follows the variances only between these; wider is faster, and overshoots on few paths.
    min_variance: float = 0.3
    max_variance: float = 4.0
    far_residual: float = 3.0  # while the mean is this far off, γ grows, since it also stabilises the trajectory
    far_growth: float = 0.5  # in its logarithm


GRADIENT = GradientOptions()


@dataclass
class StepSize:
    """An adaptive step size: it grows while the gradient keeps its direction, and halves when that reverses."""

    value: float
    largest: float
    smallest: float = 0.1
    growth: float = 1.2
    last: Array | None = None

    def along(self, gradient: Array) -> float:
        if self.last is not None:
            turned = np.vdot(gradient, self.last) < 0
            self.value = max(self.value / 2, self.smallest) if turned else min(self.growth * self.value, self.largest)
        self.last = gradient
        return self.value


@dataclass(frozen=True, eq=False)
class _Moments:
    mean: Array  # whitened
    covariance: Array
    sampling_error: float


def _converge(workspace: Workspace, start: Iterate, ledger: Ledger) -> SubproblemSolution | None:
    """SDDP on the noiseless trajectory, for fixed multipliers."""
    plant, subproblem, r = workspace.plant, subproblem_of(workspace.plant), len(start.lam)
    kappa = float(subproblem.kappa)
    descent = workspace.descent(plant.targets, start.trajectory.cost, start.scales, max_curvature=kappa)
    descent.lam[:], descent.Q[:r, :r] = start.lam, 2 * start.gamma
    workspace.take(start.trajectory)
    for step in range(GRADIENT.max_sddp_steps):
        ledger.budget.charge(workspace.pass_work)
        workspace.expand()
        penalise(descent)
        # The two passes are one and the same but for the damping, which must stay out of the gains.
        workspace.gains.penalties.target_hessian[:] = workspace.path.penalties.target_hessian
        convex = workspace.backward(workspace.gains, kappa) or workspace.backward(workspace.gains, 0.0)
        if not (convex and convex_path_pass(descent)):
            return None
        shift_path(workspace.E, workspace.path, workspace.moments)
        size = start.scales.unit_cost + abs(descent.state.cost)
        settled = descent.state.predicted_reduction < GRADIENT.settled * size
        if settled or step + 1 == GRADIENT.max_sddp_steps or not line_search(descent):
            break
        ledger.counts["path_steps"] += 1
    trajectory, K = workspace.current(descent.state.cost), workspace.feedback(workspace.gains)
    return SubproblemSolution(
        stop=SteeringStop.NO_PROGRESS,
        subproblem=subproblem,
        iterate=replace(start, trajectory=trajectory, K=K),
        policy=policy_of(plant, workspace.reference(trajectory, K)),
        cost=trajectory.cost + workspace.propagate(),
        Sigma=workspace.covariances(),
        R=workspace.gains.R[:, : workspace.m, : workspace.m].copy(),
        infeasibility=np.inf,
    )


def _moments(solution: SubproblemSolution, paths: int, update: int, ledger: Ledger) -> _Moments | None:
    """The outputs' sampled moments, or the linearised ones if `paths` is 0. None if a path diverged."""
    plant = solution.subproblem.plant
    if not paths:
        return _Moments(
            mean=plant.targets.miss(solution.iterate.trajectory.y), covariance=solution.covariance, sampling_error=0.0
        )
    stream = stream_of(plant.problem.settings.seed, f"gradient {update}")
    evaluation = evaluate(plant, solution.iterate.trajectory.grid, solution.policy, ledger, paths, stream=stream)
    sampled = evaluation.moments
    moments = _Moments(mean=sampled.mean, covariance=sampled.covariance, sampling_error=sampled.sampling_error)
    return moments if np.isfinite(evaluation.miss) else None


class _Ascent:
    def __init__(self) -> None:
        self.mean_step, self.covariance_step = StepSize(value=1.0, largest=2.0), StepSize(value=0.5, largest=1.0)

    def step(self, iterate: Iterate, gramian: Array, moments: _Moments | None) -> Iterate:
        if moments is None:  # no gradient is known, except that the paths must be held more firmly
            return replace(iterate, gamma=iterate.gamma * GRADIENT.max_variance**self.covariance_step.value)
        gramian = gramian + GRADIENT.ridge / np.trace(iterate.gamma) * np.eye(len(gramian))
        lam = iterate.lam + self.mean_step.along(moments.mean) * np.linalg.solve(gramian, moments.mean)
        residual, (eigenvalues, eigenvectors) = np.linalg.norm(moments.mean), np.linalg.eigh(moments.covariance)
        growth = np.log(eigenvalues.clip(1.0 if residual > 1 else GRADIENT.min_variance, GRADIENT.max_variance))
        growth = np.maximum(growth, GRADIENT.far_growth) if residual > GRADIENT.far_residual else growth
        eta, root = (
            self.covariance_step.along((eigenvectors * growth) @ eigenvectors.T),
            matrix_power(iterate.gamma, 0.5),
        )
        return replace(iterate, lam=lam, gamma=root @ (eigenvectors * np.exp(eta * growth)) @ eigenvectors.T @ root)


def steer_by_gradient(
    plant: Plant, nominal: NominalTrajectory, ledger: Ledger, incumbent: Incumbent
) -> SubproblemSolution:
    """Takes a nominal trajectory, and returns the solution that came nearest to the target."""
    steerer, settings, r = Steerer(plant, ledger), plant.problem.settings, len(plant.targets)
    start = first_iterate(steerer, nominal)
    iterate = replace(start, lam=np.zeros(r), gamma=GRADIENT.first_gamma * start.scales.unit_cost * np.eye(r))
    ascent, paths, near = _Ascent(), GRADIENT.far_paths * (settings.moments == "sampled"), False
    nearest, min_error, stalled, stop = None, np.inf, 0, SteeringStop.ITERATION_LIMIT
    for update in range(GRADIENT.max_updates):
        ledger.progress(Progress(stage="optimize", detail=f"gradient step {update + 1}"))
        workspace = steerer.workspace(iterate.trajectory.grid)
        if (solution := _converge(workspace, iterate, ledger)) is None:
            stop = SteeringStop.NO_DESCENT
            break
        iterate, gramian = solution.iterate, workspace.gramians(workspace.target_jacobian())[0].sum(axis=0)
        moments = _moments(solution, paths, update, ledger)
        error, noise = _record(solution, moments, paths, ledger), moments.sampling_error if moments else np.inf
        stalled = 0 if error + noise < GRADIENT.progress * min_error else stalled + 1
        if error + noise < min_error or nearest is None:
            nearest, min_error = solution, error + noise
            incumbent.offer(solution.candidate, Evidence.PREDICTED, min_error)
        if not near and error < GRADIENT.near * settings.tolerance:
            near = True
            if (grid := accurate_grid(workspace, solution.law)) is not workspace.grid:
                iterate, min_error = steerer.on_grid(iterate, grid), np.inf
                continue
        close, path_limit = GRADIENT.close * settings.tolerance, max_paths(plant, workspace.grid)
        if error < close and (noise < close or paths >= path_limit):
            stop = SteeringStop.CONVERGED
            break
        if stalled > GRADIENT.patience or ledger.budget.spent:
            stop = SteeringStop.BUDGET if ledger.budget.spent else SteeringStop.NO_PROGRESS
            break
        if paths and (error < max(noise, close) or (near and paths < GRADIENT.near_paths)) and error < 1:
            paths = min(max(2 * paths, GRADIENT.near_paths), path_limit)
        iterate = ascent.step(iterate, gramian, moments)
    ledger.stopped("steering", stop, f"an error of {min_error:.2g}, with its sampling error")
    if nearest is None:
        nearest, stop = open_loop(plant, nominal), SteeringStop.NOT_FINITE
    return replace(nearest, stop=stop)


def _record(solution: SubproblemSolution, moments: _Moments | None, paths: int, ledger: Ledger) -> float:
    """Logs the update, and returns the larger of the mean and covariance errors: infinite if a path diverged."""
    at_most = not solution.subproblem.targets.may_widen
    update = Update(
        stage="gradient",
        cost=solution.cost,
        mean_error=float(np.linalg.norm(moments.mean)) if moments else np.inf,
        covariance_error=covariance_error(moments.covariance, at_most) if moments else np.inf,
        lambda_norm=float(np.linalg.norm(solution.iterate.lam)),
        gamma_norm=float(np.linalg.norm(solution.iterate.gamma)),
        samples=paths,
    )
    ledger.history.append(update)
    ledger.counts["dual_steps"] += 1
    return max(update.mean_error, update.covariance_error)
