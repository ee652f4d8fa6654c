"""`covctl solve --verbose`, with a solver that only makes up a log. Standard error is not a terminal here."""

import sys
from dataclasses import replace

import pytest

from covctl_cli import LogEntry, Progress, load_run, solver
from tests.fixtures import HOSTILE_TEXTS, LOG, WALK, made_up_run, strict_json

SOLVE = ("solve", WALK, "-o", "run", "--no-plots")
LINES = [
    "nominal     stop      converged                   cost 1.5, 12 iterations",
    'steering    note      active constraint           -θ <= 1; -0.5 at "t = 2"',
    "refinement  fallback  covariance regularisation   weight 0.1",
    "validation  stop      holds",
]


@pytest.fixture
def solver_logs(monkeypatch):
    def install(log, afterwards=lambda: None):
        def solve(problem, *, progress, **_):
            progress(Progress("optimize", "only for the spinner"))
            for entry in log:
                progress(Progress("optimize", entry.name, entry=entry))
            afterwards()
            return replace(made_up_run(problem).solution, log=log)

        monkeypatch.setattr(solver, "solve", solve)

    return install


def test_each_entry_is_a_line_before_the_solve_has_ended(covctl, solver_logs):
    solver_logs(LOG, lambda: print("still solving", file=sys.stderr, flush=True))
    result = covctl(*SOLVE, "--verbose")
    assert result.stderr.splitlines() == [*LINES, "still solving"]
    assert "Saved in run" in result.stdout and "converged" not in result.stdout


def test_without_it_the_log_is_only_saved(covctl, solver_logs):
    solver_logs(LOG)
    assert covctl(*SOLVE).stderr == ""
    assert load_run("run").solution.log == LOG


def test_with_quiet_it_prints_the_log_alone(covctl, solver_logs):
    solver_logs(LOG)
    result = covctl(*SOLVE, "-v", "--quiet")
    assert (result.stderr.splitlines(), result.stdout) == (LINES, "")


def test_with_json_the_output_stays_json(covctl, solver_logs):
    solver_logs(LOG)
    result = covctl(*SOLVE, "-v", "--json")
    assert strict_json(result.stdout)["status"] == "solved"
    assert result.stderr.splitlines()[: len(LINES)] == LINES


@pytest.mark.parametrize("text", HOSTILE_TEXTS)
def test_the_users_text_is_shown_on_one_line_and_not_acted_on(covctl, solver_logs, text):
    solver_logs((LogEntry("steering", "note", "quoted", text),))
    (line,) = covctl(*SOLVE, "-v").stderr.splitlines()
    assert line.isprintable()
    assert not text.isprintable() or line.endswith(text.strip())
