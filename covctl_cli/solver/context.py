"""The state of one solve that every stage shares: the work arrays, the clocks, the history, and the best policy yet."""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from covctl_cli.model.compiled import Model
from covctl_cli.model.probe import fastest_rate
from covctl_cli.problem.definition import Problem
from covctl_cli.solver.aim import Aim
from covctl_cli.solver.check import fewest_paths, judge, most_paths, sample_until_clear
from covctl_cli.solver.domain import Guard
from covctl_cli.solver.estimates import Reached
from covctl_cli.solver.plan import Iterate, Plan
from covctl_cli.solver.sampling import Sampler, Tally, stream_of
from covctl_cli.solver.sddp import Sddp
from covctl_cli.solver.solution import Check, Policy, Progress, ProgressCallback, Update
from covctl_cli.solver.starts import on_substeps
from covctl_cli.solver.steering import THOROUGH, Effort, Steering
from covctl_cli.solver.substeps import most_substeps, refined_for_samples

MOST_GUARDS = 4


@dataclass(frozen=True, eq=False)
class Verdict:
    """A plan with its last check."""

    plan: Plan
    check: Check
    reached: Reached
    sampler: Sampler
    tally: Tally


class GuardWanted(Exception):
    """Paths leave the model's domain, and the solve should start again with a guard that keeps them inside."""

    def __init__(self, guard: Guard) -> None:
        self.guard = guard


class Context:
    def __init__(self, problem: Problem, model: Model, threads: int, progress: ProgressCallback) -> None:
        self.threads, self.progress = threads, progress
        self.counts: Counter[str] = Counter()
        self.history: list[Update] = []
        self.sampling_seconds = self.compile_seconds = 0.0
        self.best: Plan | None = None  # what an interruption saves
        self.take_on(problem, model)

    def take_on(self, problem: Problem, model: Model) -> None:
        self.problem, self.model = problem, model
        self.fastest_rate = fastest_rate(problem, model)
        stable = math.ceil(min(self.fastest_rate * problem.dt, most_substeps(problem, model)))
        self.sddp = Sddp(problem, model, max(stable, 1))
        self.sddp.counts = self.counts
        self._finer: Sddp | None = None

    @property
    def plant(self) -> Sddp:
        """The discretisation for sampling, which may be finer than the planner's."""
        return self._finer if self._finer and self._finer.substeps > self.sddp.substeps else self.sddp

    def use_substeps(self, substeps: int) -> None:
        self.sddp = Sddp(self.problem, self.model, substeps, self.sddp)

    @contextlib.contextmanager
    def sampling(self) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self.sampling_seconds += time.perf_counter() - started

    def steer(self, aim: Aim, start: Iterate, effort: Effort = THOROUGH) -> Plan | None:
        start = replace(start, path=on_substeps(self.sddp, start.path))
        return Steering(self.sddp, aim, start, self.history.append, effort).run()

    def sampler(self, policy: Policy) -> Sampler:
        return Sampler(self.plant, policy, self.threads)

    def refine_plant(self, policy: Policy) -> bool:
        """Whether sampling under `policy` needed more substeps than it had."""
        before = self.plant
        self.progress(Progress("sample", "testing the integrator's step"))
        with self.sampling():
            self._finer = refined_for_samples(before, policy, self.threads)
        return self._finer is not before

    def guard_against(self, sampler: Sampler, tally: Tally) -> None:
        """Raises GuardWanted if the tally's paths diverged in a way that a new guard could prevent."""
        guards = [constraint for constraint in self.problem.constraints if isinstance(constraint, Guard)]
        fault = sampler.fault(tally)
        if fault and fault.guard and fault.guard not in guards and len(guards) < MOST_GUARDS:
            raise GuardWanted(fault.guard)

    def record(self, stage: Literal["correction", "check"], iterate: Iterate, reached: Reached, paths: int) -> None:
        errors = reached.cost.value, reached.mean_error.value, reached.covariance_error.value
        sizes = float(np.linalg.norm(iterate.lam)), float(np.linalg.norm(iterate.gamma))
        self.history.append(Update(stage, *errors, *sizes, paths))
        self.counts["paths"] += paths

    def check(self, plan: Plan, paths: int = 0) -> Verdict:
        """Judge `plan` on a stream of random numbers that nothing has used before; by default on enough paths."""
        self.best, seed = plan, self.problem.settings.seed
        self.counts["checks"] += 1
        self.progress(Progress("check", "checking on fresh random numbers"))
        with self.sampling():
            sampler = self.sampler(plan.policy)
            stream = stream_of(seed, f"check {self.counts['checks']}")
            fewest = paths or fewest_paths(self.plant, plan.policy, self.threads, stream_of(seed, "stress"))
            tally, reached = sample_until_clear(sampler, stream, fewest, paths or most_paths(self.plant))
            check = judge(sampler, tally, reached, seed)
        self.record("check", plan.iterate, reached, tally.paths)
        return Verdict(plan, check, reached, sampler, tally)
