"""The simulation of a fixed policy, against closed forms."""

import numpy as np
import pytest
from scipy.stats import norm

from covctl_cli import load_problem, solve
from covctl_cli.solver import verify
from tests.fixtures import assert_same
from tests.solver.plants import CART, FENCED_CART, LIMITED_CART, LINE, SWING, shipped
from tests.solver.policies import constant_policy
from tests.solver.reference import assert_near, exact_moments

PATHS = 2**17


def line_aimed_at(mean, variance, overrides):
    """With the truth as its target, a check's errors are those of the sampler."""
    return load_problem(LINE, {"target": {"mean": [mean], "covariance": [variance]}, **overrides})


def assert_reaches(check, mean, variance, within):
    assert abs(check.mean[0] - mean) < within * variance**0.5
    assert check.covariance[0, 0] == pytest.approx(variance, rel=within)


@pytest.mark.parametrize(("rate", "steps"), [(-2, 20), (-2, 1), (1.5, 2), (-200, 4)])
def test_an_ornstein_uhlenbeck_process_has_its_exact_moments_on_any_grid(rate, steps):
    mean = np.exp(rate) + 0.7 * np.expm1(rate) / rate
    variance = 0.3**2 * np.exp(2 * rate) + 0.8**2 * np.expm1(2 * rate) / (2 * rate)
    problem = line_aimed_at(mean, variance, {"rate": rate, "noise": 0.8, "time.steps": steps})
    check = verify(problem, constant_policy(problem, control=0.7), samples=8192)
    assert_reaches(check, mean, variance, within=0.005)
    assert check.cost.value == pytest.approx(0.7**2)


@pytest.mark.parametrize("steps", [50, 2])
def test_geometric_brownian_motion_has_the_moments_of_itos_calculus(steps):
    mean, variance = np.exp(0.5), (1 + 0.3**2) * np.exp(2 * 0.5 + 0.4**2) - np.exp(2 * 0.5)
    problem = line_aimed_at(mean, variance, {"rate": 0.5, "noise": 0, "volatility": 0.4, "time.steps": steps})
    assert_reaches(verify(problem, constant_policy(problem), samples=4 * PATHS), mean, variance, within=0.015)


def recursion(factor, h, gain, noise=0.2, volatility=0.3):
    """The mean, variance and cost of ten steps of x⁺ = factor x + √h (noise ξ + volatility x ξ'), at h (gain x)²."""
    mean, square, cost = 1.0, 1 + 0.3**2, 0.0
    for _ in range(10):
        cost += h * gain**2 * square
        mean, square = factor * mean, (factor**2 + h * volatility**2) * square + h * noise**2
    return mean, square - mean**2, cost


@pytest.mark.parametrize(
    ("time", "factor", "h", "volatility"),
    [
        ({"horizon": 1, "steps": 10, "scheme": "euler"}, 1 + 0.1 * (1.3 - 0.5), 0.1, 0.3),
        ({"steps": 10, "scheme": "discrete"}, 1.3 - 0.5, 1.0, 0.1),
    ],
    ids=["euler", "discrete"],
)
def test_a_one_stage_scheme_follows_its_recursion_under_feedback(time, factor, h, volatility):
    mean, variance, cost = recursion(factor, h, -0.5, volatility=volatility)
    problem = line_aimed_at(mean, variance, {"rate": 1.3, "volatility": volatility, "time": time})
    check = verify(problem, constant_policy(problem, gain=-0.5), samples=PATHS)
    assert_reaches(check, mean, variance, within=0.015)
    assert check.cost.value == pytest.approx(cost, rel=0.005)


def test_reported_sampling_errors_cover_the_truth_and_are_not_far_wider_than_they_need_be():
    mean, variance, cost = recursion(1 - 0.1 * 0.5, 0.1, -0.5)
    problem = line_aimed_at(mean, variance, {"volatility": 0.3, "time.scheme": "euler"})
    checks = [verify(problem, constant_policy(problem, gain=-0.5), samples=4096, seed=seed) for seed in range(200)]
    for name, truth in (("mean_error", 0), ("covariance_error", 0), ("cost", cost)):
        estimates = [getattr(check, name) for check in checks]
        errors, bounds = np.array([(abs(each.value - truth), each.sampling_error) for each in estimates]).T
        assert (errors <= bounds).mean() >= 0.97, name
        assert bounds.mean() < 5 * np.sqrt((errors**2).mean()), name


def test_violation_rates_are_the_normal_tails_at_their_worst_times():
    bounds = {"top": 0.9, "wall": 1.0, "back": -0.3, "constraints.1.during": [0, 1.5]}
    problem = load_problem(FENCED_CART, bounds)
    policy = constant_policy(problem, gain=[-0.5, -0.2], control=0.8)
    means, covariances, _ = exact_moments(load_problem(CART), policy)
    position, speed = (norm(means[:, i], np.sqrt(covariances[:, i, i])) for i in range(2))
    tails = speed.sf(0.9), position.sf(1.0)[:16], position.cdf(-0.3)
    reports = verify(problem, policy, samples=PATHS).risks
    for report, tail in zip(reports, tails, strict=True):
        rate = tail[1:].max()
        assert_near(report.worst, rate)
        assert report.worst.sampling_error < 7 * (rate / PATHS) ** 0.5  # twice the usual, in standard errors of a count
        assert tail[round(report.time / problem.dt)] > rate - 2 * report.worst.sampling_error
        assert report.holds == (rate < 0.05)
    assert {report.holds for report in reports} == {True, False}


def test_a_saturating_control_is_a_clipped_normal():
    problem = load_problem(LIMITED_CART, {"limits.push": [-0.5, 1], "time.steps": 1})
    check = verify(problem, constant_policy(problem, gain=[10, 0]), samples=PATHS)  # asks for a standard normal push
    mean, square = (norm.expect(lambda u, power=power: min(max(u, -0.5), 1) ** power) for power in (1, 2))
    assert check.saturation[0] == pytest.approx(norm.cdf(-0.5) + norm.sf(1), abs=0.006)
    assert check.mean[1] == pytest.approx(2 * mean, abs=0.01)
    assert check.covariance[1, 1] == pytest.approx(0.1**2 + 4 * (square - mean**2) + 2 * 0.1**2, rel=0.02)
    assert_near(check.cost, 2 * square)


def test_the_moments_over_time_follow_the_recursion():
    run = solve(CART)
    means, covariances, _ = exact_moments(run.problem, run.policy)
    std = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    assert np.abs((run.solution.samples.mean - means) / std).max() < 0.05
    assert np.abs((run.solution.samples.covariance - covariances) / std[:, None] / std[:, :, None]).max() < 0.08


@pytest.mark.parametrize(
    ("plant", "overrides"), [(SWING, {}), (FENCED_CART, {"top": 0.75})], ids=["nonlinear", "constrained"]
)
def test_one_seed_gives_one_solution_on_any_number_of_threads(plant, overrides):
    first, *others = (solve(plant, overrides, threads=count).solution for count in (1, 2, 5))
    for other in others:
        for part in ("policy", "check", "samples", "history", "message"):
            assert_same(getattr(other, part), getattr(first, part), part)


def test_paths_that_choose_their_own_substeps_do_not_depend_on_the_threads_either():
    problem = shipped("scalar")
    policy = constant_policy(problem, gain=-3)
    first, *others = (verify(problem, policy, samples=30_000, threads=count) for count in (1, 2, 5))
    assert first.diverged == 0
    for other in others:
        assert_same(other, first)


def test_another_seed_gives_other_paths():
    first, second = (solve(CART, {"solver.seed": seed}).solution.samples.terminal for seed in (0, 1))
    assert not np.isin(first, second).any()
