"""A guess or a warm start is a candidate too, so the answer is never costlier than a start that met the problem."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from covctl_cli.model.probe import fastest_rate
from covctl_cli.solver.ddp.substeps import accurate_grid, stable_grid
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.estimation.estimator import filter_along
from covctl_cli.solver.incumbent import Candidate, Incumbent
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.montecarlo.controller import Onboard
from covctl_cli.solver.montecarlo.evaluation import evaluate
from covctl_cli.solver.montecarlo.integration import grid_for_samples
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.solution import Multipliers, Policy
from covctl_cli.solver.steering.result import policy_of
from covctl_cli.solver.validation.stage import Validation, validate

MAX_REFINEMENTS = 6  # of the grid
NEAR = 1.0  # target deviations; a start whose noiseless trajectory ends farther off is not even sampled
PLAUSIBLE = 2.0  # tolerances, beyond its sampling error; a start with a larger residual on a few paths is not checked


def as_candidate(plant: Plant, policy: Policy, threads: int, onboard: Onboard | None = None) -> Candidate:
    """A policy from outside, on substeps that are accurate for it."""
    problem, r = plant.problem, len(plant.targets)
    law = Reference(x=policy.x_ref, u=policy.saturate(policy.u_ref), K=policy.K)
    grid = stable_grid(plant, fastest_rate(problem, plant.model))
    for _ in range(MAX_REFINEMENTS):
        coarse, grid = grid, accurate_grid(Workspace(plant, grid), law)
        if grid is coarse:
            break
    unknown = Multipliers(
        mean=np.zeros(r),
        covariance=np.zeros((r, r)),
        constraints=np.zeros((len(problem.constraints), problem.steps + 1)),
        spread_price=0.0,
    )
    grid = grid_for_samples(plant, grid, policy, threads, onboard)
    return Candidate(
        policy=policy,
        plant=plant,
        grid=grid,
        predicted_cost=np.nan,
        multipliers=unknown,
        kappa=problem.settings.kappa or 0,
    )


def _starts(plant: Plant, warm_start: Reference | None, answer: Candidate) -> Iterator[tuple[str, Policy]]:
    problem = plant.problem
    if warm_start is not None:
        law = warm_start.on_steps(problem.steps)
        yield "warm start", policy_of(plant, law, filter_along(plant, answer.grid, law))
    if problem.guess is not None:
        workspace, u = Workspace(plant, answer.grid), problem.guess.clip(problem.lower, problem.upper)
        trajectory = workspace.follow(Reference(x=answer.policy.x_ref, u=u))
        if plant.targets.distance(trajectory.y) < NEAR:
            law = workspace.reference(trajectory)
            yield "guess", policy_of(plant, law, filter_along(plant, answer.grid, law))


def cheaper_start(answer: Validation, warm_start: Reference | None, ledger: Ledger, incumbent: Incumbent) -> Validation:
    """`answer`, or the validation of a start that holds and is cheaper. They are compared on the same noise."""
    plant = answer.candidate.plant
    for name, policy in _starts(plant, warm_start, answer.candidate):
        tried = evaluate(plant, answer.candidate.grid, policy, ledger)
        if not tried.miss - tried.moments.sampling_error < PLAUSIBLE * plant.problem.settings.tolerance:
            continue
        own = evaluate(plant, answer.candidate.grid, answer.candidate.policy, ledger).moments.objective
        if answer.check.holds and own <= tried.moments.objective:
            continue
        with ledger.timing("sample"):
            candidate = replace(as_candidate(plant, policy, ledger.threads), predicted_cost=tried.moments.cost.value)
        if (start := validate(candidate, ledger, incumbent)).check.holds:
            ledger.note("validation", "kept the start", f"the {name} meets the problem, and nothing cheaper was found")
            incumbent.withdraw(answer.candidate)
            answer = start
    return answer
