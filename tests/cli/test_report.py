"""The bar of a long simulation, and the report on it."""

import re
from dataclasses import replace
from pathlib import Path

import pytest

from covctl_cli import Verification, load_problem, load_run
from covctl_cli.cli.terminal import PathBar
from covctl_cli.problem import dump_problem
from covctl_cli.solver import Estimate, Progress
from tests.fixtures import MISSION, WALK, chain_problem, made_up_run


def at(done, total):
    return Progress(stage="check", detail="", done=done, total=total)


def test_the_bar_gives_the_paths_done_and_the_time_left_at_the_pace_so_far():
    bar = PathBar()
    assert bar.words(at(1000, 10_000), now=50.0).endswith(" 1,000 of 10,000 paths")
    assert bar.words(at(4000, 10_000), now=53.0).endswith(" 4,000 of 10,000 paths, 6 s left")
    assert bar.words(at(1000, 10_000), now=99.0).endswith(" paths")


def test_paths_that_run_away_give_no_absurd_figure(covctl):
    covctl("solve", WALK, "-o", "run", "--no-plots")
    shown = covctl("verify", "run", "--set", "dynamics.x=60*x + u", status=1).output
    assert "run away" in shown and not re.search(r"e\+\d", shown)


@pytest.fixture
def reported(covctl, monkeypatch):
    """What `covctl solve` prints for a made-up solution, with its columns closed up."""

    def report(run, *options, **changes):
        solution = replace(run.solution, **changes)
        monkeypatch.setattr("covctl_cli.solver.solve", lambda *_, **__: solution)
        Path("problem.yaml").write_text(dump_problem(run.problem))
        result = covctl("solve", "problem.yaml", "-o", "run", "--force", "--no-plots", *options)
        return re.sub(" +", " ", result.stdout), result.stderr

    return report


def test_a_mission_is_reported_whole(reported):
    run = made_up_run(load_problem(MISSION))
    check, (shown, errors) = run.solution.check, reported(run)
    spread = run.solution.samples.covariance[-1, 4, 4] ** 0.5
    for line in (
        "T 3 2 to 6\n",
        f"waypoint at t = 0.6\nstate target mean reached target std reached\ny 0.3 {check.reached[0].mean[0]:.4g} any ",
        "\nx any ",
        "\nbearing 0.8 ",
        f"covariance at t = 1.5 {check.reached[1].covariance_error.value:.3g} ",
        f"drag {check.tracking.error[4]:.3g} {check.tracking.believed[4]:.3g} {spread:.3g}\n",
        " whole path ",
        "ax -1 to 0.3, norm(ax, ay) <= 0.35 ",
        f"thruster norm(ax, ay) <= 0.35 {100 * check.saturation[1]:.3g}%",
        f"95% of paths cost at most {run.objective:.6g} ",
    ):
        assert line in shown
    assert shown.count("(minimised)") == 1 and "covariance at t = 0.6" not in shown and not errors


@pytest.mark.parametrize(("value", "bound"), [(1, "min"), (1.99999, "max"), (1.99, None)])
def test_a_free_parameter_on_its_bound_is_marked(reported, value, bound):
    run = made_up_run(chain_problem(parameters={"p": {"min": 1, "max": 2}}, target=None))
    shown, _ = reported(run, free={"p": value})
    assert re.findall(r"on its (\w+)", shown) == [bound] * bool(bound) and "error" not in shown
    assert load_run("run").summary["free_on_bound"] == ({"p": bound} if bound else {})


def test_a_lost_filter_is_a_warning_even_when_quiet_and_is_in_the_message_of_verify(reported):
    run = made_up_run(load_problem(MISSION))
    lost = replace(run.solution.check.tracking, worst_ratio=7.5, worst_state=1, worst_time=1.2)
    check, words = (
        replace(run.solution.check, tracking=lost),
        "at t = 1.2, its error in y is 7.5 times what it believes",
    )
    assert words in reported(run, "--quiet", check=check)[1]
    assert words in Verification(run.problem, check).message
    certain = replace(check, tracking=replace(lost, believed=0 * lost.believed))
    assert "in y is far beyond what it believes" in Verification(run.problem, certain).message
    assert "track" not in Verification(run.problem, run.solution.check).message


def test_verify_names_the_waypoint_that_is_missed_and_claims_only_what_was_asked():
    run, none = made_up_run(load_problem(MISSION)), Estimate(0, 0)
    met = tuple(replace(part, mean_error=none, covariance_error=none) for part in run.solution.check.reached)
    check = replace(run.solution.check, reached=met, mean_error=none, covariance_error=none, risks=())
    assert "meets the target, every waypoint and every constraint on" in Verification(run.problem, check).message
    assert "meets every constraint on" in Verification(replace(run.problem, target=None, waypoints=()), check).message
    missed = replace(check, holds=False, reached=(replace(met[0], mean_error=Estimate(0.5, 0.01)), *met[1:]))
    assert "the mean error at the waypoint at t = 0.6 is 0.5," in Verification(run.problem, missed).message


def test_with_no_target_the_report_says_where_the_states_end(reported):
    run = made_up_run(chain_problem(13, target=None))
    samples = run.solution.samples
    samples.mean[-1, 11], samples.covariance[-1, 11, 11] = 7000.125, 1e-4
    shown, _ = reported(run)
    assert "first 12 of 13 states mean at the end std\n" in shown and "\nx11 7000.125 0.01\n\n" in shown
