"""From nominal trajectories to policies that meet the target in the linearised model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.estimation.estimator import filter_along
from covctl_cli.solver.incumbent import Evidence, Incumbent
from covctl_cli.solver.ledger import Fallback, Ledger
from covctl_cli.solver.matrices import square_root
from covctl_cli.solver.nominal.result import NominalResult, NominalStop, NominalTrajectory
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.rows import Kind
from covctl_cli.solver.solution import Progress
from covctl_cli.solver.steering.allocation import with_shared_risks
from covctl_cli.solver.steering.compromise import compromise
from covctl_cli.solver.steering.gradient import steer_by_gradient
from covctl_cli.solver.steering.lookouts import lookouts
from covctl_cli.solver.steering.regularisation import spread_on_the_way
from covctl_cli.solver.steering.result import (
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
SMALLER_BACK_OFFS = (1.0, 0.3)
BARRIERS = (1e-2, 1e-3, 1e-4, 1e-6, 0.0)  # shares of the cost, over all steps and controls
CONDITIONING_CHARGES = (1e-4, 1e-2)  # shares of the cost, for the spread on the way
NEARER = 0.9  # a fallback's solution replaces a failed one if it shrinks the infeasibility to this
BUDGET_SHARE = 0.35


def steer(nominal: NominalResult, ledger: Ledger, incumbent: Incumbent) -> Iterator[SubproblemSolution]:
    """A solution for each nominal trajectory that is worth one, best first. The first always exists.

    A trajectory is steered only once its cost, which the spread can only raise, is below that of those in hand.
    """
    steerer, best = Steerer(nominal.plant, ledger), nominal.optima[0]
    if nominal.plant.problem.settings.method == "gradient" and nominal.stop not in UNSTEERABLE:
        yield steer_by_gradient(first_iterate(steerer, best), steerer, incumbent) or open_loop(nominal.plant, best)
        return
    waiting, solved, first = list(nominal.optima), list[SubproblemSolution](), True
    while waiting or solved:
        with ledger.budget.at_most(BUDGET_SHARE * ledger.budget.total):
            _steer_rivals(steerer, waiting, solved, incumbent)
            if first and not any(each.on_target for each in solved) and not ledger.budget.spent:
                waiting = lookouts(nominal.plant, best, solved[0].policy, ledger)
                if ledger.budget.spent:
                    waiting.clear()
                _steer_rivals(steerer, waiting, solved, incumbent)
        solved.sort(key=lambda each: (0.0, each.cost) if each.on_target else (each.infeasibility, 0.0))
        if not (first or solved[0].on_target):
            return
        first = False
        steerer.release()
        yield solved.pop(0)


def _steer_rivals(
    steerer: Steerer, waiting: list[NominalTrajectory], solved: list[SubproblemSolution], incumbent: Incumbent
) -> None:
    """Moves trajectories from `waiting` to `solved`, until the next could not beat a solution in hand."""
    while waiting and not any(each.on_target and each.cost < waiting[0].lagrangian for each in solved):
        solved.append(solution := steer_from(steerer, waiting.pop(0)))
        incumbent.offer(solution.candidate, Evidence.PREDICTED, 0.0 if solution.on_target else solution.infeasibility)
        if steerer.ledger.budget.spent:
            waiting.clear()


def steer_from(
    steerer: Steerer, nominal: NominalTrajectory, *, persevere: bool = True, with_compromise: bool = True
) -> SubproblemSolution:
    """Unless it is to `persevere`, it takes no fallback and no compromise."""
    ledger, subproblem = steerer.ledger, subproblem_of(steerer.plant)
    ledger.progress(Progress(stage="optimize", detail="steering the mean and covariance"))
    if nominal.elastic or (nominal.trajectory.finite and not nominal.arrives):  # straining for the mean would ruin it
        subproblem = replace(subproblem, targets=subproblem.targets.shifted_to(nominal.trajectory.y))
    start, solution = first_iterate(steerer, nominal), None
    if nominal.stop not in UNSTEERABLE:
        solution = steerer.solve(subproblem, start, THOROUGH if nominal.arrives else BRIEF)
    if solution and not nominal.arrives:
        solution = replace(solution, infeasibility=max(solution.infeasibility, nominal.infeasibility))
    elif solution:
        if not solution.on_target and persevere:
            solution = _with_fallbacks(steerer, solution, start)
        if not solution.on_target and persevere and with_compromise:
            solution = compromise(steerer, solution, start)
        solution = steerer.made_accurate(with_shared_risks(steerer, solution))
    solution = solution or open_loop(steerer.plant, nominal)
    figures = f"predicted cost {solution.cost:.6g}, infeasibility {solution.infeasibility:.2g}"
    ledger.stopped("steering", solution.stop, f"{figures}, {solution.iterate.trajectory.grid.first[-1]} substeps")
    return solution


def first_iterate(steerer: Steerer, nominal: NominalTrajectory) -> Iterate:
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


def _with_fallbacks(steerer: Steerer, failed: SubproblemSolution, start: Iterate) -> SubproblemSolution:
    """The first that meets the target, or else the nearest."""
    nearest = failed
    for name, detail, subproblems in _fallbacks(failed, start):
        if steerer.ledger.budget.spent:
            break
        steerer.ledger.fallback("steering", name, detail)
        iterate, solution = start, None
        for subproblem in subproblems:
            if (solution := steerer.solve(subproblem, iterate)) is None or solution.stop is SteeringStop.OUT_OF_REACH:
                break
            iterate = solution.iterate
        if solution and not solution.subproblem.barrier and solution.infeasibility < NEARER * nearest.infeasibility:
            nearest = solution
        if nearest.on_target:
            break
    return nearest


def _fallbacks(failed: SubproblemSolution, start: Iterate) -> Iterator[tuple[Fallback, str, list[Subproblem]]]:
    """For each way of falling short of a target that is within reach, subproblems to solve one from another."""
    subproblem, plant = failed.subproblem, failed.subproblem.plant
    problem, n = plant.problem, plant.model.n
    if failed.iterate.nu[:, plant.rows.of(Kind.LIMIT)].any():  # the room kept for feedback may be more than there is
        for back_off in SMALLER_BACK_OFFS:
            detail = f"{back_off:g} deviations inside the limits"
            yield Fallback.SMALLER_BACK_OFF, detail, [subproblem.with_back_off(back_off)]
    if plant.targets.may_widen and failed.stop is not SteeringStop.OUT_OF_REACH:
        # Widening takes γ to the edge of Q_uu > 0. It must wait until the noise has filled a singular spread.
        singular = np.linalg.matrix_rank(square_root(problem.initial_covariance) / start.scales.z[:n, None]) < n
        for first_gain in sorted({min(k, problem.steps - 1) for k in (1, 2, n + 1)}) if singular else [0]:
            unit = start.cost_scale / (problem.steps * plant.model.m)
            path = [replace(subproblem, first_gain=first_gain, barrier=share * unit) for share in BARRIERS]
            yield Fallback.BARRIER, f"on Q_uu, with feedback from step {first_gain}", path
    if failed.stop is not SteeringStop.OUT_OF_REACH:  # a vast spread on the way leaves the dual ill-conditioned
        for share in CONDITIONING_CHARGES:
            weight = share * start.cost_scale / spread_on_the_way(failed)
            detail = f"a weight of {weight:.3g}, to condition the dual"
            yield Fallback.REGULARISATION, detail, [replace(subproblem, regularisation=weight)]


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
