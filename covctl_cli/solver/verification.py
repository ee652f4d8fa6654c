"""Monte Carlo verification of a given policy, on a plant that may differ from the one it was made for."""

from dataclasses import replace

import numpy as np

from covctl_cli.model.grid import grid_of
from covctl_cli.problem.definition import Problem
from covctl_cli.solver.given import as_candidate
from covctl_cli.solver.ledger import Ledger
from covctl_cli.solver.montecarlo.confidence import Confidence
from covctl_cli.solver.montecarlo.controller import Onboard
from covctl_cli.solver.montecarlo.evaluation import watcher_for
from covctl_cli.solver.montecarlo.sampler import Sampler, stream_of
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.preparation import load_folders, model_for, new_ledger, numerics, plant_for
from covctl_cli.solver.requirements import require_policy_fits
from covctl_cli.solver.solution import Check, Policy, Progress, ProgressCallback, SolverInputError
from covctl_cli.solver.validation.check import Standard, with_table_ranges
from covctl_cli.solver.validation.interim import sample_until_clear, single_analysis, usual_paths


def _onboard(plant: Plant, own: Problem, policy: Policy, ledger: Ledger) -> Onboard | None:
    problem = plant.problem
    if (0 if policy.filter is None else policy.filter.L.shape[2]) != len(problem.sensors):
        raise SolverInputError(f"the policy has no filter for the problem's {len(problem.sensors)} sensors")
    if policy.filter is None:
        return None
    # A first estimate that has an error of its own comes from outside, and so follows the real start.
    follows = [problem.error_covariance is not None and state not in problem.uncertain for state in problem.states]
    return Onboard(
        model=model_for(own, ledger),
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
    require_policy_fits(problem, policy, "policy", same_grid=True)
    if samples is not None and samples < 1:
        raise SolverInputError(f"samples must be at least 1, not {samples}")
    seed = problem.settings.seed if seed is None else seed
    ledger = new_ledger(progress, threads)
    # The limits belong to the plant, which may have changed.
    policy = replace(policy, lower=problem.lower, upper=problem.upper, norm_limits=problem.norm_limits)
    with numerics():
        plant = plant_for(problem, (), ledger)
        load_folders(["montecarlo"], ledger)
        ledger.progress(Progress(stage="sample", detail="testing the integrator's step"))
        own = _onboard(plant, onboard or problem, policy, ledger)
        grid = as_candidate(plant, policy, ledger.threads, own).grid
        ledger.progress(Progress(stage="check", detail="simulating the policy"))
        watcher = watcher_for(ledger, "check", "simulating the policy")
        sampler = Sampler(plant, grid, policy, ledger.threads, watcher=watcher, onboard=own)
        stream = stream_of(seed, "verify")
        standard = Standard(seed=seed, confidence=Confidence(), lenient=True)
        if samples is None:
            return with_table_ranges(sample_until_clear(sampler, stream, standard, lambda: usual_paths(sampler)))
        return with_table_ranges(single_analysis(sampler, stream, standard, samples))
