"""A source's known policy, simulated on a changed problem."""

from __future__ import annotations

import warnings
from random import Random

import covctl_cli
from benchmarks.generated.draws import solver_seed
from benchmarks.generated.sources import Declined, Document, Source
from covctl_cli.solver.solution import Check, Estimate

PATHS = 65_536  # three standard errors of a normal variance are then 1.7%, just inside the usual tolerance
VAGUEST_COST = 0.01  # the most sampling error in a bound, as a share of it


def simulate(source: Source, document: Document, random: Random) -> covctl_cli.Verification:
    """A filter keeps the model that it was solved for, and free parameters keep their chosen values."""
    changed = {key: section for key, section in document.items() if section != source.problem.document.get(key)}
    with warnings.catch_warnings(action="ignore"):  # paths may leave a table, which is defined beyond its points too
        try:
            found = covctl_cli.verify(source.run, changed, samples=PATHS, seed=solver_seed(random))
        except covctl_cli.SolverInputError as error:
            raise Declined(f"the known policy cannot be simulated: {error}") from error
    if found.check.diverged or found.check.has_run_away:
        raise Declined("the known policy diverges")
    return found


def objective_of(found: covctl_cli.Verification) -> float:
    check, share = found.check, found.problem.cost_quantile
    objective: Estimate = check.cost if share is None else check.cost_quantiles[share]
    if not objective.sampling_error <= VAGUEST_COST * abs(objective.value):
        raise Declined("the known policy's cost is too uncertain to be a bound")
    return objective.value


def passes_as_measured(check: Check) -> bool:
    """`holds` alone would excuse a miss by its sampling error."""
    errors_pass = max(check.mean_error.value, check.covariance_error.value) <= check.tolerance
    return check.holds and errors_pass and all(report.worst.value <= 1.1 * report.risk for report in check.risks)
