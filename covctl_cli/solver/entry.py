"""The solver's public functions."""

import contextlib
import functools
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import threadpoolctl

from covctl_cli.model.compiled import Model, compile_model
from covctl_cli.native.kernel import load_kernels
from covctl_cli.problem.definition import Constraint, Problem
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.ddp.workspace import pass_work
from covctl_cli.solver.driver import run_stages
from covctl_cli.solver.given import as_candidate, cheaper_start
from covctl_cli.solver.incumbent import Incumbent
from covctl_cli.solver.ledger import Fallback, Ledger
from covctl_cli.solver.montecarlo.confidence import Confidence
from covctl_cli.solver.montecarlo.evaluation import watcher_for
from covctl_cli.solver.montecarlo.sampler import Sampler, count_threads, stream_of
from covctl_cli.solver.plant import Plant, plant_of
from covctl_cli.solver.solution import Check, Policy, Progress, ProgressCallback, Seconds, Solution, SolverInputError
from covctl_cli.solver.validation.check import Standard
from covctl_cli.solver.validation.diagnosis import Finding, explain
from covctl_cli.solver.validation.looks import look_until_clear, single_look, usual_paths
from covctl_cli.solver.validation.stage import Validation, validate

FIRST_RUN = "Compiling the solver for this machine. It takes about half a minute, once; later runs use the cache."
COUNTS = ("path_steps", "dual_steps", "corrections", "paths")

_thread_pools = functools.cache(threadpoolctl.ThreadpoolController)


def _silent(_: Progress) -> None:
    pass


@contextlib.contextmanager
def _numerics() -> Iterator[None]:
    """Overflow is routine here and is tested for. BLAS threads would only slow small matrices, and vary the result."""
    with np.errstate(all="ignore"), _thread_pools().limit(limits=1, user_api="blas"):
        yield


def _compile(problem: Problem, progress: ProgressCallback) -> Model:
    load_kernels(lambda: progress(Progress(stage="compile", detail=FIRST_RUN, notice=True)))
    return compile_model(
        problem, lambda: progress(Progress(stage="compile", detail="deriving and compiling the model"))
    )


def prepare(problem: Problem, progress: ProgressCallback | None = None) -> None:
    """Compile the solver and the problem's model into the cache."""
    _compile(problem, progress or _silent)


def _require_fit(problem: Problem, policy: Policy, role: str, same_grid: bool) -> None:
    steps, m, n = policy.K.shape
    if (n, m) != (len(problem.states), len(problem.controls)):
        sizes = f"{len(problem.states)} and {len(problem.controls)}"
        raise SolverInputError(f"the {role} has {n} states and {m} controls, but the problem has {sizes}")
    if same_grid and (steps != problem.steps or not np.isclose(policy.t[-1], problem.horizon, rtol=1e-9, atol=0)):
        grids = f"{steps} steps to t = {policy.t[-1]:g}, but the problem has {problem.steps} to t = {problem.horizon:g}"
        raise SolverInputError(f"the {role} has {grids}; a policy runs only on its own time grid")


def _plant(problem: Problem, guards: tuple[Constraint, ...], ledger: Ledger) -> Plant:
    with ledger.timing("compile"):
        model = _compile(replace(problem, constraints=(*problem.constraints, *guards)), ledger.progress)
    return plant_of(problem, model, guards)


def _answer(
    problem: Problem, warm_start: Reference | None, ledger: Ledger, incumbent: Incumbent
) -> tuple[Validation, Finding]:
    plant = _plant(problem, (), ledger)
    ledger.budget.fit(pass_work(plant, problem.steps))
    while (attempt := run_stages(plant, warm_start, ledger, incumbent)).guards:
        ledger.fallback(
            "nominal", Fallback.DOMAIN_GUARD, f"starting again, clear of {', '.join(g.text for g in attempt.guards)}"
        )
        plant = _plant(problem, (*plant.guards, *attempt.guards), ledger)
    assert attempt.solution is not None and incumbent.best is not None
    known = (each for each in attempt.validations if each.candidate is incumbent.best)
    validation = cheaper_start(
        next(known, None) or validate(incumbent.best, ledger, incumbent), warm_start, ledger, incumbent
    )
    return validation, explain(attempt.nominal, attempt.solution, validation, ledger)


def solve(
    problem: Problem,
    *,
    warm_start: Policy | None = None,
    progress: ProgressCallback | None = None,
    threads: int | None = None,
) -> Solution:
    """The best policy that can be found. After Ctrl-C it is the best so far, if there is one yet."""
    if problem.settings.method == "gradient" and (
        problem.constraints or np.isfinite([problem.lower, problem.upper]).any()
    ):
        raise SolverInputError(
            "method gradient, the paper's algorithm, handles neither constraints nor limits: "
            "use method newton, or remove them"
        )
    if warm_start is not None:
        _require_fit(problem, warm_start, "warm start", same_grid=False)
    started, ledger, incumbent = time.perf_counter(), Ledger(progress or _silent, count_threads(threads)), Incumbent()
    law = None if warm_start is None else Reference(x=warm_start.x_ref, u=warm_start.u_ref, K=warm_start.K)
    with _numerics():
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
    return Solution(
        status=finding.status,
        message=finding.message,
        policy=candidate.policy,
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
    )


def verify(
    problem: Problem,
    policy: Policy,
    *,
    samples: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: ProgressCallback | None = None,
) -> Check:
    """Simulate `policy` on the problem's plant. It holds unless the samples show that it misses.

    `samples` is rounded up to a multiple of 64. Without it, paths are added until the answer is clear.
    """
    _require_fit(problem, policy, "policy", same_grid=True)
    if samples is not None and samples < 1:
        raise SolverInputError(f"samples must be at least 1, not {samples}")
    seed = problem.settings.seed if seed is None else seed
    ledger = Ledger(progress or _silent, count_threads(threads))
    # The limits belong to the plant, which may have changed.
    policy = replace(policy, lower=problem.lower, upper=problem.upper)
    with _numerics():
        plant = _plant(problem, (), ledger)
        ledger.progress(Progress(stage="sample", detail="testing the integrator's step"))
        grid = as_candidate(plant, policy, ledger.threads).grid
        ledger.progress(Progress(stage="check", detail="simulating the policy"))
        watcher = watcher_for(ledger, "check", "simulating the policy")
        sampler, stream = Sampler(plant, grid, policy, ledger.threads, watcher=watcher), stream_of(seed, "verify")
        standard = Standard(seed=seed, confidence=Confidence(), lenient=True)
        if samples is None:
            return look_until_clear(sampler, stream, standard, lambda: usual_paths(sampler)).check
        return single_look(sampler, stream, standard, samples).check
