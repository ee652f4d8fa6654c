"""Ctrl-C, at every point where the solver reports its progress."""

import os
import signal
import threading

import numpy as np
import pytest

from covctl_cli import solve
from covctl_cli.model.grid import grid_of
from covctl_cli.solver import verify
from covctl_cli.solver.montecarlo.sampler import Sampler
from tests.solver.plants import CART, SWING, shipped
from tests.solver.policies import constant_policy
from tests.solver.reference import simulate, simulated_errors
from tests.solver.stages import compiled


def interrupting(after):
    reports = []

    def progress(report):
        reports.append(report)
        if len(reports) == after + 1:
            raise KeyboardInterrupt

    return progress


def stages_of(plant, overrides=None):
    solve(plant, overrides)  # so that no report is of compiling
    reports = []
    solve(plant, overrides, progress=reports.append)
    return [report.stage for report in reports]


def test_an_interruption_before_any_policy_is_passed_on():
    with pytest.raises(KeyboardInterrupt):
        solve(CART, progress=interrupting(0))


def test_an_interruption_once_sampling_has_begun_returns_a_policy_that_swings_up():
    stages = stages_of(SWING)
    assert stages[-1] == "check"
    for after in range(stages.index("sample"), len(stages)):
        run = solve(SWING, progress=interrupting(after))
        assert run.status == "interrupted"
        mean_error, _ = simulated_errors(run.problem, simulate(run.problem, run.policy, 2000))
        assert mean_error < 1  # the start is 60 target deviations away


def test_an_interruption_of_the_last_check_keeps_the_finished_policy():
    run = solve(SWING, progress=interrupting(len(stages_of(SWING)) - 1))
    assert run.status == "interrupted"
    np.testing.assert_array_equal(run.policy.K, solve(SWING).policy.K)


def test_an_interrupted_gradient_method_returns_its_nearest_policy_so_far():
    gradient = {"solver.method": "gradient", "solver.moments": "analytic", "target.std": [0.03, 0.04]}
    run = solve(CART, gradient, progress=interrupting(stages_of(CART, gradient).count("optimize") - 1))
    assert run.status == "interrupted"
    errors = [max(u.mean_error, u.covariance_error) for u in run.solution.history if u.stage == "gradient"]
    assert errors[0] > 2 * min(errors)
    assert max(simulated_errors(run.problem, simulate(run.problem, run.policy))) == pytest.approx(min(errors), abs=0.05)


def test_a_long_simulation_reports_its_paths():
    problem, reports = shipped("scalar"), []
    verify(problem, constant_policy(problem, gain=-3), samples=2**17, progress=reports.append)
    done = [report.done for report in reports if report.total == 2**17]
    assert len(done) > 1 and done == sorted(set(done)) and done[-1] <= 2**17


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("threads", [1, 3])
def test_a_signal_stops_a_kernel_in_the_middle_of_its_paths(threads, monkeypatch):
    """Under this policy every path runs away, and its substeps are cut into thousands of pieces."""
    problem = shipped("scalar", {"initial.mean": [3]})
    plant = compiled(problem)
    sampler = Sampler(plant, grid_of(problem, 8), constant_policy(problem, gain=300), threads)
    outcomes, run = [], sampler._run
    first = threading.Lock()

    def run_until_the_alarm(*given, **named):
        if first.acquire(blocking=False):  # timed from here, so that a busy machine has begun a chunk too
            signal.setitimer(signal.ITIMER_REAL, 0.05)
        outcomes.append(outcome := run(*given, **named))
        return outcome

    monkeypatch.setattr(sampler, "_run", run_until_the_alarm)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sampler.accumulate(0, 2**20)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert any(not outcome.cost[-1].any() for outcome in outcomes)  # a chunk was left before its last block
