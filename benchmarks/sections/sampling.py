"""The time that sampling takes to reach a given standard error, against plain NumPy."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import median
from time import perf_counter

import numpy as np

from benchmarks.machine import cores
from benchmarks.options import Options
from benchmarks.problems import shipped
from benchmarks.report import Table, duration, figure
from covctl_cli.problem import Problem
from covctl_cli.problem.definition import Array
from covctl_cli.solver import solve, verify
from covctl_cli.solver.solution import Policy

_SAMPLES, _SEEDS = 32_768, 40
_WANTED = 0.002


@dataclass(frozen=True, eq=False)
class _Sampler:
    """One batch's time, and for the whitened mean and covariance: each entry's value, and its variance in one batch."""

    seconds: float
    batches: int
    values: tuple[Array, Array]
    variances: tuple[Array, Array]

    @property
    def standard_errors(self) -> list[float]:
        return [float(np.sqrt(variance.mean())) for variance in self.variances]

    @property
    def seconds_needed(self) -> list[float]:
        return [self.seconds * (error / _WANTED) ** 2 for error in self.standard_errors]


def against_numpy(options: Options) -> None:
    problem = shipped("pendulum")
    solution = solve(problem)
    table = Table(
        "Sampling: NumPy",
        f"Both sides run the pendulum's policy with the same integrator, in batches of {_SAMPLES:,} paths. A standard "
        "error is the root mean square over the entries of the terminal mean or covariance, whitened by the target: "
        f"for covctl from the scatter of `verify` over {_SEEDS} seeds, and for NumPy from the scatter of its paths. "
        f"The time to reach {_WANTED} follows by the square-root law. Pairs are mean / covariance.",
        ["Sampler", "One batch", "Standard error", f"Time to {_WANTED}", "Ratio"],
    )
    peer = _numpy(problem, solution.policy, solution.counts["substeps"], options.repeats)
    samplers = {"NumPy": peer}
    for threads in sorted({1, cores()}):
        ours = samplers[f"covctl, {threads} thread{'s' * (threads > 1)}"] = _covctl(problem, solution.policy, threads)
    for name, sampler in samplers.items():
        ratios = np.divide(peer.seconds_needed, sampler.seconds_needed)
        table.row(
            name,
            duration(sampler.seconds),
            " / ".join(f"{error:.2g}" for error in sampler.standard_errors),
            " / ".join(map(duration, sampler.seconds_needed)),
            "" if sampler is peer else " / ".join(map(figure, ratios)),
        )
    gaps = [
        np.abs(ours.values[i] - peer.values[i]) / np.sqrt(sum(s.variances[i] / s.batches for s in (ours, peer)))
        for i in range(2)
    ]
    table.close(f"The two sides' moments differ by at most {max(gap.max() for gap in gaps):.1f} standard errors.")


def _whitening(problem: Problem) -> Array:
    return np.linalg.inv(np.linalg.cholesky(problem.target.covariance))


def _numpy(problem: Problem, policy: Policy, substeps: int, repeats: int) -> _Sampler:
    from benchmarks.peers.monte_carlo import MonteCarlo

    simulator, seconds, batches = MonteCarlo(problem, substeps), [], []
    for seed in range(repeats):
        start = perf_counter()
        batches.append(simulator.terminal_states(policy, _SAMPLES, seed))
        seconds.append(perf_counter() - start)
    misses = (np.vstack(batches)[:, problem.target.states] - problem.target.mean) @ _whitening(problem).T
    centred = misses - misses.mean(axis=0)
    products = centred[:, :, None] * centred[:, None]
    variances = misses.var(axis=0) / _SAMPLES, products.var(axis=0) / _SAMPLES
    return _Sampler(median(seconds), repeats, (misses.mean(axis=0), products.mean(axis=0)), variances)


def _covctl(problem: Problem, policy: Policy, threads: int) -> _Sampler:
    whiten, seconds, checks = _whitening(problem), [], []
    for seed in range(_SEEDS):
        start = perf_counter()
        checks.append(verify(problem, policy, samples=_SAMPLES, seed=seed, threads=threads))
        seconds.append(perf_counter() - start)
    means = np.array([whiten @ (check.mean - problem.target.mean) for check in checks])
    covariances = np.array([whiten @ check.covariance @ whiten.T for check in checks])
    variances = means.var(axis=0, ddof=1), covariances.var(axis=0, ddof=1)
    return _Sampler(median(seconds), _SEEDS, (means.mean(axis=0), covariances.mean(axis=0)), variances)
