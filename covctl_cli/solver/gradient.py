"""Algorithm 1 of Yi, Cao, Theodorou and Chen: SDDP to convergence for fixed multipliers, then gradient ascent on them.

The terminal cost is λᵀ e + eᵀ γ e, in the whitened miss e. Fixed steps would depend on the units, so λ's is scaled by
the closed loop's Gramian W, and γ's by γ itself, which also keeps it positive definite:

    λ ← λ + η₁ W⁻¹ E[e]        γ ← γ^½ Σ^η₂ γ^½ = γ + η₂ γ^½ (Σ - I) γ^½ + ...
"""

from dataclasses import dataclass

import numpy as np

from covctl_cli.problem.definition import Array
from covctl_cli.solver.aim import first_aim
from covctl_cli.solver.check import most_paths
from covctl_cli.solver.context import Context, Verdict
from covctl_cli.solver.estimates import covariance_error, reached_by
from covctl_cli.solver.kernels.descent import COST, PROMISE, convex_path_pass, line_search, press
from covctl_cli.solver.kernels.moments import propagate, shift_path
from covctl_cli.solver.plan import Iterate, Plan
from covctl_cli.solver.sampling import stream_of
from covctl_cli.solver.scales import Scales, scales_along
from covctl_cli.solver.sddp import Path, Sddp
from covctl_cli.solver.solution import Policy, Progress, Update
from covctl_cli.solver.starts import on_substeps
from covctl_cli.solver.substeps import accurate_substeps
from covctl_cli.solver.trials import matrix_power

MOST_UPDATES = 200
MOST_SDDP_STEPS = 100
FAR_PATHS, NEAR_PATHS = 128, 1024  # the paper's 80 and 800, in whole blocks
CLOSE = 0.4  # of the tolerance


@dataclass
class StepSize:
    """Grows while the gradient keeps its direction, and shrinks when it turns back."""

    value: float
    most: float
    last: Array | None = None

    def along(self, gradient: Array) -> float:
        if self.last is not None:
            turned = np.vdot(gradient, self.last) < 0
            self.value = max(0.5 * self.value, 0.1) if turned else min(1.2 * self.value, self.most)
        self.last = gradient
        return self.value


def _converge(sddp: Sddp, scales: Scales, path: Path, lam: Array, gamma: Array) -> Plan | None:
    """SDDP on the noiseless path, for fixed multipliers."""
    problem, kappa, r = sddp.problem, float(sddp.problem.settings.kappa or 0), len(lam)
    descent = sddp.descent(sddp.target, path.cost, scales.metric(sddp.steps), scales.c, most_curvature=kappa)
    descent.lam[:], descent.Q[:r, :r] = lam, 2 * gamma
    sddp.take(path)
    for step in range(MOST_SDDP_STEPS):
        sddp.expand()
        press(descent)
        # The two passes are one and the same but for the damping, which must stay out of the gains.
        sddp.gains.prices.terminal_hessian[:] = sddp.path.prices.terminal_hessian
        if not ((sddp.backward(sddp.gains, kappa) or sddp.backward(sddp.gains, 0.0)) and convex_path_pass(descent)):
            return None
        shift_path(sddp.E, sddp.path, sddp.moments)
        settled = descent.state[PROMISE] < 1e-9 * (scales.effort + abs(descent.state[COST]))
        if settled or step + 1 == MOST_SDDP_STEPS or not line_search(descent):
            break
        sddp.counts["path_steps"] += 1
    path = sddp.in_hand(descent)
    sddp.moments.shift[:] = 0.0
    cost = path.cost + propagate(sddp.E, sddp.gains, sddp.moments)
    policy = Policy(problem.times, *sddp.on_grid(path.z), sddp.feedback(sddp.gains), problem.lower, problem.upper)
    iterate = Iterate(path, scales, lam, 0.0, gamma, path.c, path.c, scales.effort + abs(path.cost))
    return Plan(first_aim(sddp), iterate, policy, cost, sddp.moments.Sigma[:: sddp.substeps].copy(), path.c, np.inf)


def _moments(context: Context, plan: Plan, paths: int, update: int) -> tuple[Array, Array, float]:
    """The whitened terminal mean and covariance, and their sampling error."""
    target = context.sddp.target
    if not paths:
        return target.miss(plan.policy.x_ref[-1]), target.W @ plan.covariance @ target.W.T, 0.0
    with context.sampling():
        sampler = context.sampler(plan.policy)
        tally = sampler.tally(stream_of(context.problem.settings.seed, f"gradient {update}"), paths)
        reached = reached_by(sampler, tally)
    context.counts["paths"] += tally.paths
    if tally.diverged or not np.isfinite(reached.error):  # hold the paths more firmly
        return np.zeros(len(target.W)), 4 * np.eye(len(target.W)), np.inf
    return reached.mean, reached.covariance, reached.sampling_error


def solve_by_gradient(context: Context, path: Path) -> Verdict | None:
    problem, settings, r = context.problem, context.problem.settings, len(context.sddp.target.W)
    scales = scales_along(context.sddp, path)
    lam, gamma = np.zeros(r), 10 * scales.effort * np.eye(r)
    mean_step, spread_step = StepSize(1.0, 2.0), StepSize(0.5, 1.0)
    paths, nearest, since_nearer, near = FAR_PATHS * (settings.moments == "sampled"), np.inf, 0, False
    for update in range(MOST_UPDATES):
        context.progress(Progress("optimize", f"gradient step {update + 1}"))
        plan = _converge(context.sddp, scales, path, lam, gamma)
        if plan is None:
            break
        path = plan.iterate.path
        gramian = context.sddp.gramians(context.sddp.target.W)[0].sum(axis=0)
        gramian += 1e-6 / np.trace(gamma) * np.eye(r)
        mean, covariance, noise = _moments(context, plan, paths, update)
        errors = float(np.linalg.norm(mean)), covariance_error(covariance, problem.target.match)
        error, sizes = max(errors), (float(np.linalg.norm(lam)), float(np.linalg.norm(gamma)))
        context.history.append(Update("gradient", plan.cost, *errors, *sizes, paths))
        context.counts["dual_steps"] += 1
        since_nearer += 1
        if error + noise < nearest:
            context.best, since_nearer = plan, 0 if error + noise < 0.98 * nearest else since_nearer
            nearest = error + noise
        if not near and error < 5 * settings.tolerance:
            near, substeps = True, accurate_substeps(context.sddp, plan.policy)
            if substeps > context.sddp.substeps:
                context.use_substeps(substeps)
                path, nearest = on_substeps(context.sddp, path, plan.policy.K), np.inf
                continue
        exhausted = paths >= most_paths(context.plant)
        arrived = error < CLOSE * settings.tolerance and (noise < CLOSE * settings.tolerance or exhausted)
        if arrived or since_nearer > 25:
            break
        if paths and (error < max(noise, CLOSE * settings.tolerance) or (near and paths < NEAR_PATHS)) and error < 1:
            paths = min(max(2 * paths, NEAR_PATHS), most_paths(context.plant))

        lam = lam + mean_step.along(mean) * np.linalg.solve(gramian, mean)
        levels, axes = np.linalg.eigh(covariance)
        # Until the mean is near, γ must not shrink: it is also what holds the path to the target.
        growth = np.log(levels.clip(1.0 if errors[0] > 1 else 0.3, 4.0))
        if errors[0] > 3:
            growth = np.maximum(growth, 0.5)
        eta, root = spread_step.along((axes * growth) @ axes.T), matrix_power(gamma, 0.5)
        gamma = root @ (axes * np.exp(eta * growth)) @ axes.T @ root
    if context.best is None:
        return None
    context.refine_plant(context.best.policy)
    return context.check(context.best)
