"""The solver's public functions."""

import contextlib
import functools
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import threadpoolctl

from covctl_cli.model.compiled import Model, compile_model
from covctl_cli.model.grid import grid_of
from covctl_cli.native.cores import count_threads
from covctl_cli.native.kernel import load_kernels
from covctl_cli.problem.definition import Constraint, Problem
from covctl_cli.solver.ddp.trajectory import Reference
from covctl_cli.solver.ddp.workspace import pass_work
from covctl_cli.solver.driver import Attempt, run_stages
from covctl_cli.solver.free import FreeSearch
from covctl_cli.solver.given import as_candidate, cheaper_start
from covctl_cli.solver.incumbent import Incumbent
from covctl_cli.solver.ledger import Fallback, Ledger
from covctl_cli.solver.montecarlo.confidence import Confidence
from covctl_cli.solver.montecarlo.controller import Onboard
from covctl_cli.solver.montecarlo.evaluation import watcher_for
from covctl_cli.solver.montecarlo.sampler import Sampler, stream_of
from covctl_cli.solver.plant import Plant, plant_of
from covctl_cli.solver.refinement.stage import needs_refinement
from covctl_cli.solver.solution import Check, Policy, Progress, ProgressCallback, Seconds, Solution, SolverInputError
from covctl_cli.solver.validation.check import Standard, with_table_ranges
from covctl_cli.solver.validation.diagnosis import Finding, explain
from covctl_cli.solver.validation.looks import look_until_clear, single_look, usual_paths
from covctl_cli.solver.validation.misses import listed
from covctl_cli.solver.validation.stage import Validation, validate

FIRST_RUN = "Compiling the solver for this machine. It takes some seconds, once; later runs use the cache."
COUNTS = ("path_steps", "dual_steps", "corrections", "paths")

_thread_pools = functools.cache(threadpoolctl.ThreadpoolController)


def _silent(_: Progress) -> None:
    pass


@contextlib.contextmanager
def _numerics() -> Iterator[None]:
    """Overflow is routine here and is tested for. BLAS threads would only slow small matrices, and vary the result."""
    with np.errstate(all="ignore"), _thread_pools().limit(limits=1, user_api="blas"):
        yield


def _model(problem: Problem, ledger: Ledger) -> Model:
    compiling = Progress(stage="compile", detail="deriving and compiling the model")
    with ledger.timing("compile"):
        return compile_model(problem, lambda: ledger.progress(compiling), ledger.threads)


def _load_kernels(folders: Iterable[str], ledger: Ledger) -> None:
    compiling = Progress(stage="compile", detail=FIRST_RUN, notice=True)
    with ledger.timing("compile"):
        load_kernels((f"{__package__}.{each}" for each in folders), lambda: ledger.progress(compiling), ledger.threads)


def _folders_for(plant: Plant) -> list[str]:
    """Those whose kernels a solve will call. Any other kernel would still be compiled on its first call."""
    return ["ddp", "steering", "montecarlo", *["refinement"] * needs_refinement(plant)]


def prepare(problem: Problem, progress: ProgressCallback | None = None) -> None:
    """Compile the solver and the problem's model into the cache."""
    ledger = Ledger(progress or _silent, count_threads())
    with _numerics():
        _load_kernels(_folders_for(_plant(problem, (), ledger)), ledger)


def _require_fit(problem: Problem, policy: Policy, role: str, same_grid: bool) -> None:
    steps, m, n = policy.K.shape
    if (n, m) != (len(problem.states), len(problem.controls)):
        sizes = f"{len(problem.states)} and {len(problem.controls)}"
        raise SolverInputError(f"the {role} has {n} states and {m} controls, but the problem has {sizes}")
    if same_grid and (steps != problem.steps or not np.allclose(policy.t, problem.times, rtol=1e-9, atol=0)):
        grids = f"{steps} steps to t = {policy.t[-1]:g}, but the problem has {problem.steps} to t = {problem.horizon:g}"
        raise SolverInputError(f"the {role} has {grids}; a policy runs only on its own time grid")


def _plant(problem: Problem, guards: tuple[Constraint, ...], ledger: Ledger) -> Plant:
    return plant_of(problem, _model(replace(problem, constraints=(*problem.constraints, *guards)), ledger), guards)


def _attempt(plant: Plant, start: Reference | None, ledger: Ledger, incumbent: Incumbent) -> Attempt:
    while (attempt := run_stages(plant, start, ledger, incumbent)).guards:
        ledger.fallback(
            "nominal", Fallback.DOMAIN_GUARD, f"starting again, clear of {', '.join(g.text for g in attempt.guards)}"
        )
        plant = _plant(plant.problem, (*plant.guards, *attempt.guards), ledger)
    return attempt


def _answer(
    problem: Problem, warm_start: Reference | None, ledger: Ledger, incumbent: Incumbent
) -> tuple[Validation, Finding]:
    plant = _plant(problem, (), ledger)
    _load_kernels(_folders_for(plant), ledger)
    ledger.budget.fit(pass_work(plant, problem.steps))
    attempts = [] if problem.free else [_attempt(plant, warm_start, ledger, incumbent)]
    search = FreeSearch(problem, lambda each: _plant(each, (), ledger), ledger, incumbent)
    for chosen, start in search.choices(warm_start) if problem.free else ():
        if attempts:
            ledger.fallback("steering", Fallback.SAFER_VALUES, "no policy holds at the last ones")
        attempts.append(_attempt(_plant(chosen, (), ledger), start, ledger, incumbent))
        if ledger.budget.spent or any(each.check.holds for each in attempts[-1].validations):
            break
    best = incumbent.best
    assert best is not None
    attempt = next(each for each in reversed(attempts) if each.nominal.plant.problem is best.plant.problem)
    assert attempt.solution is not None
    known = (each for each in attempt.validations if each.candidate is best)
    validation = cheaper_start(next(known, None) or validate(best, ledger, incumbent), warm_start, ledger, incumbent)
    return validation, explain(attempt.nominal, attempt.solution, validation, ledger)


def _require_method_fits(problem: Problem) -> None:
    target = problem.target
    beyond = {
        "constraints": problem.constraints,
        "limits": problem.norm_limits or np.isfinite([problem.lower, problem.upper]).any(),
        "sensors": problem.sensors and "sensors" in problem.document,
        "uncertain parameters": problem.uncertain,
        "waypoints": problem.waypoints,
        "free parameters": problem.free,
        "cost.quantile": problem.cost_quantile,
        "a target without both a mean and a spread": target is None or target.mean is None or target.covariance is None,
    }
    if problem.settings.method == "gradient" and (present := [name for name, has in beyond.items() if has]):
        plain = set(present) <= {"constraints", "limits"}
        what = "handles neither constraints nor limits" if plain else f"does not handle {listed(present)}"
        raise SolverInputError(
            f"method gradient, the paper's algorithm, {what}: use method newton{', or remove them' * plain}"
        )


def solve(
    problem: Problem,
    *,
    warm_start: Policy | None = None,
    progress: ProgressCallback | None = None,
    threads: int | None = None,
) -> Solution:
    """The best policy that can be found. After Ctrl-C it is the best so far, if there is one yet."""
    _require_method_fits(problem)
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


def _onboard(plant: Plant, own: Problem, policy: Policy, ledger: Ledger) -> Onboard | None:
    problem = plant.problem
    if (0 if policy.filter is None else policy.filter.L.shape[2]) != len(problem.sensors):
        raise SolverInputError(f"the policy has no filter for the problem's {len(problem.sensors)} sensors")
    if policy.filter is None:
        return None
    # A first estimate that has an error of its own comes from outside, and so follows the real start.
    follows = [problem.error_covariance is not None and state not in problem.uncertain for state in problem.states]
    return Onboard(
        model=_model(own, ledger),
        grid=grid_of(own, policy.filter.substeps),
        first_estimate=np.where(follows, problem.initial_mean, own.initial_mean),
    )


def verify(
    problem: Problem,
    policy: Policy,
    *,
    onboard: Problem | None = None,
    samples: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: ProgressCallback | None = None,
) -> Check:
    """Simulate `policy` on the problem's plant. It holds unless the samples show that it misses.

    `samples` is rounded up to a multiple of 64. Without it, paths are added until the answer is clear. A filter keeps
    to the model of `onboard`, which has the same states and sensors; by default that is the plant's.
    """
    _require_fit(problem, policy, "policy", same_grid=True)
    if samples is not None and samples < 1:
        raise SolverInputError(f"samples must be at least 1, not {samples}")
    seed = problem.settings.seed if seed is None else seed
    ledger = Ledger(progress or _silent, count_threads(threads))
    # The limits belong to the plant, which may have changed.
    policy = replace(policy, lower=problem.lower, upper=problem.upper, norm_limits=problem.norm_limits)
    with _numerics():
        plant = _plant(problem, (), ledger)
        _load_kernels(["montecarlo"], ledger)
        ledger.progress(Progress(stage="sample", detail="testing the integrator's step"))
        own = _onboard(plant, onboard or problem, policy, ledger)
        grid = as_candidate(plant, policy, ledger.threads, own).grid
        ledger.progress(Progress(stage="check", detail="simulating the policy"))
        watcher = watcher_for(ledger, "check", "simulating the policy")
        sampler, stream = (
            Sampler(plant, grid, policy, ledger.threads, watcher=watcher, onboard=own),
            stream_of(seed, "verify"),
        )
        standard = Standard(seed=seed, confidence=Confidence(), lenient=True)
        if samples is None:
            return with_table_ranges(look_until_clear(sampler, stream, standard, lambda: usual_paths(sampler)))
        return with_table_ranges(single_look(sampler, stream, standard, samples))
