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
from covctl_cli.problem.definition import Problem
from covctl_cli.solver.check import judge, most_paths, planned_paths, sample_until_clear, samples_of
from covctl_cli.solver.context import Context, GuardWanted, Verdict
from covctl_cli.solver.correction import stretch_of
from covctl_cli.solver.diagnosis import explain
from covctl_cli.solver.estimates import reached_by
from covctl_cli.solver.gradient import solve_by_gradient
from covctl_cli.solver.newton import solve_by_newton
from covctl_cli.solver.planning import open_loop_plan
from covctl_cli.solver.routes import Outset, set_out, usable_first_path
from covctl_cli.solver.sampling import CHUNK, count_threads, stream_of
from covctl_cli.solver.sddp import is_finite
from covctl_cli.solver.solution import (
    Check,
    Multipliers,
    Policy,
    Progress,
    ProgressCallback,
    Seconds,
    Solution,
    SolverInputError,
    Status,
)
from covctl_cli.solver.starts import warm_path
from covctl_cli.solver.substeps import accurate_substeps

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
    load_kernels(lambda: progress(Progress("compile", FIRST_RUN, notice=True)))
    return compile_model(problem, lambda: progress(Progress("compile", "deriving and compiling the model")))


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


def _search(context: Context, warm_start: Policy | None) -> tuple[Outset, Verdict]:
    if context.problem.settings.method == "gradient":
        warm = warm_start and warm_path(context.sddp, warm_start.x_ref, warm_start.u_ref, warm_start.K)
        outset = Outset(warm or usable_first_path(context), [])
        verdict = solve_by_gradient(context, outset.path) if is_finite(outset.path) else None
    else:
        try:
            outset = set_out(context, warm_start)
            verdict = solve_by_newton(context, outset.routes)
        except GuardWanted as wanted:
            guarded = replace(context.problem, constraints=(*context.problem.constraints, wanted.guard))
            started = time.perf_counter()
            context.take_on(guarded, _compile(guarded, context.progress))
            context.compile_seconds += time.perf_counter() - started
            return _search(context, warm_start)
    last_path = outset.routes[0].path if outset.routes else outset.path
    return outset, verdict or context.check(open_loop_plan(context, last_path))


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
    started = time.perf_counter()
    model = _compile(problem, progress or _silent)
    with _numerics():
        compiled = time.perf_counter()
        context = Context(problem, model, count_threads(threads), progress or _silent)
        status: Status
        try:
            outset, verdict = _search(context, warm_start)
            status, message = explain(context, outset, verdict)
        except KeyboardInterrupt:
            if context.best is None:
                raise
            verdict = context.check(context.best, paths=min(CHUNK, most_paths(context.plant)))
            status, message = "interrupted", "Interrupted. This is the best policy so far, only roughly checked."
        with context.sampling():
            samples = samples_of(verdict.sampler, verdict.tally)
    ended, plan = time.perf_counter(), verdict.plan
    stretch = stretch_of(context, plan.aim)  # the multipliers are reported in the target's coordinates
    return Solution(
        status=status,
        message=message,
        policy=plan.policy,
        predicted_cost=plan.cost,
        check=verdict.check,
        samples=samples,
        multipliers=Multipliers(
            mean=stretch.T @ plan.iterate.lam,
            covariance=stretch.T @ plan.iterate.gamma @ stretch,
            constraints=plan.iterate.nu[:, : len(problem.constraints)].T.copy(),
            spread_price=plan.aim.spread_price,
        ),
        history=tuple(context.history),
        counts={name: context.counts[name] for name in COUNTS}
        | {"substeps": context.plant.substeps, "kappa": plan.aim.kappa},
        seconds=Seconds(
            compile=compiled - started + context.compile_seconds,
            optimize=ended - compiled - context.sampling_seconds - context.compile_seconds,
            sample=context.sampling_seconds,
            total=ended - started,
        ),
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
    model = _compile(problem, progress or _silent)
    # Limits belong to the plant, which may have been changed.
    policy = Policy(policy.t, policy.x_ref, policy.u_ref, policy.K, problem.lower, problem.upper)
    with _numerics():
        context = Context(problem, model, count_threads(threads), progress or _silent)
        for _ in range(3):
            if (substeps := accurate_substeps(context.sddp, policy)) == context.sddp.substeps:
                break
            context.use_substeps(substeps)
        context.refine_plant(policy)
        context.progress(Progress("check", "simulating the policy"))
        sampler, stream = context.sampler(policy), stream_of(seed, "verify")
        if samples is None:
            tally, reached = sample_until_clear(
                sampler, stream, planned_paths(context.plant), most_paths(context.plant)
            )
        else:
            tally = sampler.tally(stream, samples)
            reached = reached_by(sampler, tally)
        return judge(sampler, tally, reached, seed, lenient=True)
