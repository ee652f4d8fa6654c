"""A problem in, a solution out: compiles it, runs the stages as often as it takes, and gathers the answer."""

import time
from dataclasses import replace

from covctl_cli.problem.definition import Problem
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.ddp.workspace import pass_work
from covctl_cli.solver.driver import Attempt, run_stages
from covctl_cli.solver.free import FreeSearch
from covctl_cli.solver.given import cheaper_start
from covctl_cli.solver.incumbent import Incumbent
from covctl_cli.solver.ledger import Fallback, Ledger
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.preparation import load_folders, new_ledger, numerics, plant_for
from covctl_cli.solver.refinement.stage import needs_refinement
from covctl_cli.solver.requirements import require_method_fits, require_policy_fits
from covctl_cli.solver.solution import Policy, ProgressCallback, Seconds, Solution
from covctl_cli.solver.validation.diagnosis import Finding, explain
from covctl_cli.solver.validation.stage import Validation, validate

COUNTS = ("path_steps", "dual_steps", "corrections", "paths")


def _folders_for(plant: Plant) -> list[str]:
    """Those whose kernels a solve will call. Any other kernel would still be compiled on its first call."""
    return ["ddp", "nominal", "steering", "montecarlo", *["refinement"] * needs_refinement(plant)]


def prepare(problem: Problem, progress: ProgressCallback | None = None) -> None:
    """Compile the solver and the problem's model into the cache."""
    ledger = new_ledger(progress)
    with numerics():
        load_folders(_folders_for(plant_for(problem, (), ledger)), ledger)


def _attempt(plant: Plant, start: Reference | None, ledger: Ledger, incumbent: Incumbent) -> Attempt:
    while (attempt := run_stages(plant, start, ledger, incumbent)).guards:
        avoided = ", ".join(guard.text for guard in attempt.guards)
        ledger.fallback("nominal", Fallback.DOMAIN_GUARD, f"starting again, clear of {avoided}")
        plant = plant_for(plant.problem, (*plant.guards, *attempt.guards), ledger)
    return attempt


def _attempts_at_free_values(
    problem: Problem, warm_start: Reference | None, ledger: Ledger, incumbent: Incumbent
) -> list[Attempt]:
    """At the best values, and then at safer ones until a policy holds."""
    attempts: list[Attempt] = []
    search = FreeSearch(problem, lambda each: plant_for(each, (), ledger), ledger, incumbent)
    for chosen, start in search.choices(warm_start):
        if attempts:
            ledger.fallback("steering", Fallback.SAFER_VALUES, "no policy holds at the last ones")
        attempts.append(_attempt(plant_for(chosen, (), ledger), start, ledger, incumbent))
        if ledger.budget.spent or any(each.check.holds for each in attempts[-1].validations):
            break
    return attempts


def _answer(
    problem: Problem, warm_start: Reference | None, ledger: Ledger, incumbent: Incumbent
) -> tuple[Validation, Finding]:
    plant = plant_for(problem, (), ledger)
    load_folders(_folders_for(plant), ledger)
    ledger.budget.fit(pass_work(plant, problem.steps))
    if problem.free:
        attempts = _attempts_at_free_values(problem, warm_start, ledger, incumbent)
    else:
        attempts = [_attempt(plant, warm_start, ledger, incumbent)]
    best = incumbent.best
    assert best is not None
    attempt = next(each for each in reversed(attempts) if each.nominal.plant.problem is best.plant.problem)
    assert attempt.solution is not None
    known = (each for each in attempt.validations if each.candidate is best)
    validation = cheaper_start(next(known, None) or validate(best, ledger, incumbent), warm_start, ledger, incumbent)
    return validation, explain(attempt.nominal, attempt.solution, validation, ledger)


def solve(
    problem: Problem,
    *,
    warm_start: Policy | None = None,
    progress: ProgressCallback | None = None,
    threads: int | None = None,
) -> Solution:
    """The best policy that can be found. After Ctrl-C it is the best so far, if there is one yet."""
    require_method_fits(problem)
    if warm_start is not None:
        require_policy_fits(problem, warm_start, "warm start", same_grid=False)
    started, ledger, incumbent = time.perf_counter(), new_ledger(progress, threads), Incumbent()
    law = None if warm_start is None else Reference(x=warm_start.x_ref, u=warm_start.u_ref, K=warm_start.K)
    with numerics():
        try:
            validation, finding = _answer(problem, law, ledger, incumbent)
        except KeyboardInterrupt:
            if (best := incumbent.best) is None:
                raise
            validation = validate(best, ledger, incumbent, hurried=True)
            finding = Finding(
                status="interrupted", message="Interrupted. This is the best policy so far, only roughly checked."
            )
    candidate, total = validation.candidate, time.perf_counter() - started
    policy = candidate.policy
    if policy.filter:  # the estimate was stepped as the plant was
        policy = replace(policy, filter=replace(policy.filter, substeps=candidate.grid.substeps.copy()))
    return Solution(
        status=finding.status,
        message=finding.message,
        policy=policy,
        predicted_cost=candidate.predicted_cost,
        check=validation.check,
        samples=validation.samples,
        multipliers=candidate.multipliers,
        history=tuple(ledger.history),
        counts={name: ledger.counts[name] for name in COUNTS}
        | {"substeps": int(candidate.grid.substeps.max()), "kappa": candidate.kappa},
        seconds=Seconds(
            compile=ledger.seconds["compile"],
            optimize=total - ledger.seconds["compile"] - ledger.seconds["sample"],
            sample=ledger.seconds["sample"],
            total=total,
        ),
        log=tuple(ledger.log),
        free={name: candidate.plant.problem.parameters[name] for name in problem.free},
    )
