"""A problem in, a solution out: compiles it, runs the stages as often as it takes, and gathers the answer."""

import math
import time
from dataclasses import dataclass, replace

from covctl_cli.problem.definition import Problem
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.ddp.workspace import pass_work
from covctl_cli.solver.driver import Choice, Search
from covctl_cli.solver.free.search import FreeSearch
from covctl_cli.solver.given import cheaper_start
from covctl_cli.solver.incumbent import Candidate, Incumbent
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.preparation import load_folders, new_ledger, numerics, plant_for
from covctl_cli.solver.refinement.refiner import needs_refinement
from covctl_cli.solver.requirements import require_method_fits, require_policy_fits
from covctl_cli.solver.solution import Policy, ProgressCallback, Seconds, Solution
from covctl_cli.solver.validation.diagnosis import Finding, explain
from covctl_cli.solver.validation.quality import quality_warnings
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


@dataclass(frozen=True, eq=False)
class _Answer:
    validation: Validation
    finding: Finding
    noiseless_cost: float = math.nan
    warnings: tuple[str, ...] = ()


def _answer(problem: Problem, warm_start: Reference | None, ledger: Ledger, incumbent: Incumbent) -> _Answer:
    plant = plant_for(problem, (), ledger)
    load_folders(_folders_for(plant), ledger)
    ledger.budget.fit(pass_work(plant, problem.steps))
    choices = [Choice(problem, warm_start)]
    if problem.free:
        choices = FreeSearch(problem, lambda each: plant_for(each, (), ledger), ledger, incumbent).choices(warm_start)
    search = Search(ledger, incumbent, warm_start)
    validation = search.run(choices)
    attempt = search.attempt_of(validation.candidate)
    validation = cheaper_start(validation, warm_start, ledger, incumbent)
    finding = explain(attempt.nominal, attempt.solution, validation, ledger)
    if finding.status != "solved":
        return _Answer(validation, finding, attempt.nominal.cost)
    warnings = quality_warnings(attempt.nominal, attempt.solution, validation.check, ledger.cut_off)
    return _Answer(validation, finding, attempt.nominal.cost, tuple(warnings))


def _answer_after_interrupt(best: Candidate, ledger: Ledger, incumbent: Incumbent) -> _Answer:
    finding = Finding(
        status="interrupted", message="Interrupted. This is the best policy so far, only roughly checked."
    )
    return _Answer(validate(best, ledger, incumbent, hurried=True), finding)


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
            answer = _answer(problem, law, ledger, incumbent)
        except KeyboardInterrupt:
            if incumbent.best is None:
                raise
            answer = _answer_after_interrupt(incumbent.best, ledger, incumbent)
    validation, finding = answer.validation, answer.finding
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
        noiseless_cost=answer.noiseless_cost,
        cut_off=ledger.cut_off,
        warnings=answer.warnings,
    )
