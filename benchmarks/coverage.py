"""Solves each problem under many seeds, and holds every bound that a run states to a far larger simulation.

That simulation is `verify` on random numbers of its own, so this tests the statistics and not the integrator. The exit
status is 1 if bounds are shown to be exceeded more often than their confidence allows.
"""

from __future__ import annotations

import argparse
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from scipy.stats import binom

import covctl_cli
from covctl_cli.solver.montecarlo.confidence import SIGNIFICANCE
from covctl_cli.solver.solution import Check, Estimate

FALSE_ALARM = 0.01  # the chance that bounds which are all sound fail this command
ROUNDING = 1e-12  # a linear problem's figures are exact, and differ only by this
COLUMNS = ("seeds", "solved", "certified", "bounds", "exceeded", "shown")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="problem files")
    parser.add_argument("--seeds", type=int, default=20, metavar="N", help="solves of each; 20 by default")
    parser.add_argument(
        "--times", type=int, default=16, metavar="N", help="the larger simulation's size; 16 by default"
    )
    options = parser.parse_args(argv)
    if min(options.seeds, options.times) < 1:
        parser.error("--seeds and --times must be at least 1")
    try:
        problems = [covctl_cli.load_problem(file) for file in options.files]
    except covctl_cli.ProblemError as error:
        parser.error(str(error))

    print(f"{'problem':22}", *(f"{column:>9}" for column in COLUMNS))
    totals: Counter[str] = Counter()
    for file, problem in zip(options.files, problems, strict=True):
        counts = sum((_try_seed(problem, seed, options.times) for seed in range(options.seeds)), Counter[str]())
        print(f"{file.stem:22}", *(f"{counts[column]:9}" for column in COLUMNS), flush=True)
        totals += counts
    allowed = int(binom(totals["bounds"], SIGNIFICANCE).isf(FALSE_ALARM))
    print(f"\n{totals['shown']} of {totals['bounds']} bounds are shown to be exceeded; chance explains {allowed}.")
    return int(totals["shown"] > allowed)


def _try_seed(problem: covctl_cli.Problem, seed: int, times: int) -> Counter[str]:
    run = covctl_cli.solve(problem, {"solver.seed": seed})
    if run.status == "interrupted":
        raise KeyboardInterrupt
    stated = run.solution.check
    counts = Counter(seeds=1, solved=int(run.solved), certified=int(run.solved and stated.certified))
    if run.solved:
        paths = times * max([stated.samples, *(risk.tilted_paths for risk in stated.risks)])
        for excess, noise in _excesses(stated, covctl_cli.verify(run, samples=paths).check):
            counts.update(bounds=1, exceeded=int(excess > ROUNDING), shown=int(excess > noise + ROUNDING))
    return counts


def _excesses(stated: Check, larger: Check) -> Iterator[tuple[float, float]]:
    """How far each figure of the larger simulation is beyond the stated bound, and that figure's own sampling error."""
    for claim, found in zip(_bounded(stated), _bounded(larger), strict=True):
        yield found.value - claim.bound, found.sampling_error
    quantiles = ((claim, larger.cost_quantiles[level]) for level, claim in stated.cost_quantiles.items())
    for claim, found in ((stated.cost, larger.cost), *quantiles):
        yield abs(found.value - claim.value) - claim.sampling_error, found.sampling_error


def _bounded(check: Check) -> list[Estimate]:
    return [check.mean_error, check.covariance_error, *(risk.worst for risk in check.risks)]


if __name__ == "__main__":
    sys.exit(main())
