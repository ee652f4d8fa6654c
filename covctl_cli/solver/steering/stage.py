"""The entry points of steering: from a nominal trajectory to a policy that meets the linearised problem."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.estimation.estimator import filter_along
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.nominal.result import NominalStop, NominalTrajectory
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Progress
from covctl_cli.solver.steering.allocation import with_shared_risks
from covctl_cli.solver.steering.result import (
    BACK_OFF,
    BRIEF,
    THOROUGH,
    Iterate,
    SteeringStop,
    Subproblem,
    SubproblemSolution,
    policy_of,
    subproblem_of,
)
from covctl_cli.solver.steering.steerer import Steerer

UNSTEERABLE = NominalStop.NOT_FINITE, NominalStop.STIFF
BUDGET_SHARE = 0.2  # for one subproblem


def steer(plant: Plant, nominal: NominalTrajectory, ledger: Ledger, back_off: float = BACK_OFF) -> SubproblemSolution:
    """Takes a nominal trajectory, and returns a policy near it that meets the linearised problem, or comes nearest.

    The controls are kept `back_off` deviations inside their limits.
    """
    steerer, subproblem = Steerer(plant, ledger), subproblem_of(plant).with_back_off(back_off)
    ledger.progress(Progress(stage="optimize", detail="steering the mean and covariance"))
    if nominal.elastic or (nominal.trajectory.finite and not nominal.arrives):
        # Forcing the requested mean would ruin the trajectory, so aim at the mean that it reaches.
        subproblem = replace(subproblem, targets=subproblem.targets.shifted_to(nominal.trajectory.y))
    start, solution = first_iterate(steerer, nominal), None
    with ledger.budget.at_most(BUDGET_SHARE * ledger.budget.total):
        if nominal.stop not in UNSTEERABLE:
            solution = steerer.solve(subproblem, start, THOROUGH if nominal.arrives else BRIEF)
        if solution is None:
            solution = open_loop(plant, nominal)
        elif nominal.arrives:
            solution = steerer.made_accurate(with_shared_risks(steerer, solution))
        else:
            solution = replace(solution, infeasibility=max(solution.infeasibility, nominal.infeasibility))
    return _logged(solution, ledger)


def steer_by_continuation(
    path: Sequence[Subproblem], nominal: NominalTrajectory, ledger: Ledger
) -> SubproblemSolution | None:
    """Solves each subproblem from the solution of the one before, for as long as they converge.

    Returns the last solution that did, or None. One that still has a barrier does not count.
    """
    steerer, solution = Steerer(path[0].plant, ledger), None
    iterate = first_iterate(steerer, nominal)
    with ledger.budget.at_most(BUDGET_SHARE * ledger.budget.total):
        for subproblem in path:
            found = steerer.solve(subproblem, iterate)
            if found is None or found.stop is SteeringStop.OUT_OF_REACH:
                break
            iterate = found.iterate
            if not subproblem.barrier and (solution is None or found.on_target):
                solution = found
        return solution and _logged(steerer.made_accurate(with_shared_risks(steerer, solution)), ledger)


def _logged(solution: SubproblemSolution, ledger: Ledger) -> SubproblemSolution:
    figures = f"predicted cost {solution.cost:.6g}, infeasibility {solution.infeasibility:.2g}"
    ledger.stopped("steering", solution.stop, f"{figures}, {solution.iterate.trajectory.grid.first[-1]} substeps")
    return solution


def first_iterate(steerer: Steerer, nominal: NominalTrajectory) -> Iterate:
    """Returns the iterate that steering starts from: the nominal trajectory and multipliers, and a diagonal γ."""
    trajectory, scales = nominal.trajectory, nominal.scales
    if nominal.steps > 1 and trajectory.finite and not steerer.plant.linear_and_free:
        scales = steerer.workspace(trajectory.grid).scales_along(trajectory)
    cost_scale = scales.unit_cost + abs(trajectory.cost)
    return Iterate(
        trajectory=trajectory,
        K=nominal.K,
        scales=scales,
        cost_scale=cost_scale,
        lam=nominal.lam,
        penalty=max(nominal.penalty, THOROUGH.first_penalty * cost_scale),
        gamma=np.diag(max(scales.unit_cost, nominal.spread_price) * (steerer.plant.targets.block_of >= 0)),
        nu=nominal.nu,
    )


def open_loop(plant: Plant, nominal: NominalTrajectory) -> SubproblemSolution:
    """When not even a gain can be found: the trajectory's controls with no feedback."""
    trajectory, n, m, r = nominal.trajectory, plant.model.n, plant.model.m, len(plant.targets)
    z = np.nan_to_num(trajectory.nodes, posinf=0.0, neginf=0.0)
    law = Reference(x=z[:, :n], u=z[:-1, n : n + m])
    policy = policy_of(plant, law, filter_along(plant, trajectory.grid, law))
    iterate = Iterate(
        trajectory=trajectory,
        K=policy.K,
        scales=nominal.scales,
        cost_scale=1.0,
        lam=np.zeros(r),
        penalty=0.0,
        gamma=np.zeros((r, r)),
        nu=np.zeros(trajectory.c.shape),
    )
    return SubproblemSolution(
        stop=SteeringStop.NOT_FINITE,
        subproblem=subproblem_of(plant),
        iterate=iterate,
        policy=policy,
        cost=np.nan,
        Sigma=np.full((len(z), n + m, n + m), np.nan),
        R=np.zeros((len(z) - 1, m, m)),
        infeasibility=np.inf,
    )
