"""What holds the stages together: the log, the incumbent and the budget."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from covctl_cli import load_problem, solve
from covctl_cli.solver import ledger
from covctl_cli.solver.incumbent import Evidence, Incumbent
from covctl_cli.solver.ledger import Fallback
from covctl_cli.solver.steering.steerer import Steerer
from tests.solver.plants import CART, LINE, SWING, benchmark
from tests.solver.stages import fallbacks, linearised_solution, quiet_ledger, stops

ROOT = Path(__file__).parents[2]


def test_a_mild_solve_passes_through_each_stage_once_with_no_fallback():
    reports = []
    run = solve(SWING, {"initial.std": [0.02, 0.02], "target.match": "at_most"}, progress=reports.append)
    assert [(entry.stage, entry.name) for entry in run.solution.log if entry.event != "note"] == [
        ("nominal", "arrived"),
        ("steering", "converged"),
        ("refinement", "feasible"),
        ("validation", "holds"),
    ]
    assert [report.entry for report in reports if report.entry] == list(run.solution.log)


@pytest.mark.parametrize("fallback", Fallback)
def test_every_fallback_is_documented(fallback):
    assert f"| {fallback} |" in (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")


def test_a_later_and_worse_trial_never_replaces_a_policy_that_met_the_target():
    met = linearised_solution(load_problem(CART)).candidate
    missed, predicted, cheaper, incumbent = replace(met), replace(met), replace(met), Incumbent()
    incumbent.offer(met, Evidence.MET_ON_SAMPLES, 10.0)
    incumbent.offer(missed, Evidence.MISSED_ON_SAMPLES, 0.03)
    incumbent.offer(predicted, Evidence.PREDICTED, 0.0)
    assert incumbent.best is met
    incumbent.offer(cheaper, Evidence.MET_ON_SAMPLES, 9.0)
    assert incumbent.best is cheaper
    incumbent.offer(cheaper, Evidence.MISSED_ON_SAMPLES, np.nan)  # its check has failed
    assert incumbent.best is met


@pytest.mark.slow
def test_an_interruption_after_a_policy_has_met_the_target_returns_one_that_does():
    """The linearised policy meets it here, and the descent then passes through some that do not."""
    problem, reports = benchmark("valve"), []
    solve(problem)
    whole = solve(problem, progress=reports.append)
    assert whole.solution.counts["corrections"] > 0
    first = [report.detail for report in reports].index("refinement: first gradient")
    for after in range(first, len(reports), 2):
        seen = []

        def interrupt(report, seen=seen, after=after):
            seen.append(report)
            if len(seen) == after + 1:
                raise KeyboardInterrupt

        run = solve(problem, progress=interrupt)
        assert run.status == "interrupted"
        assert max(run.summary["errors"].values()) < 0.02 + max(run.summary["sampling_errors"].values())


def test_one_budget_bounds_the_whole_solve(monkeypatch):
    generous = solve(benchmark("wide"))
    monkeypatch.setattr(ledger, "MIN_BUDGET", 1e6)
    monkeypatch.setattr(ledger, "PASSES_IN_BUDGET", 1)
    run = solve(benchmark("wide"))
    assert "budget spent" in stops(run, "nominal") + stops(run, "steering") + stops(run, "refinement")
    assert len(stops(run, "validation")) == 1
    assert run.solution.counts["paths"] < generous.solution.counts["paths"]
    assert np.isfinite(run.policy.K).all()


def test_the_weight_against_a_concave_cost_is_rebuilt_as_it_was_added():
    """The cost rewards the spread of u. The dynamics do not bend in x, which the weight must cover all the same."""
    concave = {
        "cost.running": "x^2 - 0.1*u^2",
        "dynamics.x": "u + 0.01*u^2",
        "limits": {"u": [-3, 3]},
        "target.match": "at_most",
    }
    problem = load_problem(LINE, concave)
    run = solve(problem, {"solver.moments": "analytic"})
    assert "convexification" in fallbacks(run)
    solution, again = linearised_solution(problem), quiet_ledger()
    with np.errstate(all="ignore"):
        resumed = Steerer(solution.subproblem.plant, again).solve(solution.subproblem, solution.iterate)
    assert again.log == []
    np.testing.assert_allclose(resumed.policy.K, solution.policy.K, rtol=0.05, atol=0.05)
