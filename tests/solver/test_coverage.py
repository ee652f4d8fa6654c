"""Every interval covers the truth as often as it says. They are tried at 90% too, where a fault shows in few seeds."""

import numpy as np
import pytest
from scipy.stats import binom, norm, t

from covctl_cli import load_problem
from covctl_cli.model.grid import grid_of
from covctl_cli.solver.montecarlo.confidence import SIGNIFICANCE, Confidence
from covctl_cli.solver.montecarlo.sampler import Sampler
from covctl_cli.solver.validation.check import Standard
from covctl_cli.solver.validation.interim import sample_until_clear, single_analysis
from tests.solver.policies import constant_policy
from tests.solver.stages import compiled

SEEDS = 300
CHANCE = 1e-4  # that a sound interval fails one count. This file makes over a hundred.
SIGNIFICANCES = [0.1, pytest.param(SIGNIFICANCE, marks=pytest.mark.slow)]
STATES = [f"x{i}" for i in range(6)]

# One step of x⁺ = x + x²/2 from a standard normal, which neither antithetic paths nor the control variate makes exact.
MEAN, VARIANCE = 0.5, 1.5
SQUARES = {
    "states": STATES,
    "controls": ["u"],
    "dynamics": {x: f"{x} + {x}^2/2 + u" for x in STATES},
    "cost": {"running": "u^2", "terminal": "x0^2"},
    "time": {"steps": 1, "scheme": "discrete"},
    "initial": {"mean": [0] * 6, "std": [1] * 6},
}

# Both paths of an antithetic pair break the first constraint together, and at most one breaks the second.
WALK = {
    "states": ["x"],
    "controls": ["u"],
    "parameters": {"edge": 1},
    "dynamics": {"x": "x + u"},
    "diffusion": {"x": [0.1]},
    "cost": {"running": "u^2"},
    "time": {"steps": 8, "scheme": "discrete"},
    "initial": {"mean": [0], "std": [0.92**0.5]},
    "target": {"mean": [0], "std": [1]},
    "constraints": [{"keep": "x^2 <= edge^2", "risk": 0.1}, {"keep": "x <= edge", "risk": 0.1}],
}


def sampler_of(problem):
    return Sampler(compiled(problem), grid_of(problem), constant_policy(problem), 1)


def checks_of(problem, significance, paths=4096):
    sampler, standard = sampler_of(problem), Standard(seed=0, confidence=Confidence(significance=significance))
    with np.errstate(all="ignore"):
        return [single_analysis(sampler, stream, standard, paths).check for stream in range(SEEDS)]


def assert_covers(estimates, truth, significance, widest):
    """`widest` is in root mean square errors, so that no interval passes by being huge."""
    values, errors, bounds = np.array([(each.value, each.sampling_error, each.bound) for each in estimates]).T
    above, below = (truth > bounds).sum(), (truth < values - errors).sum()
    assert above <= binom(len(values), significance / 2).isf(CHANCE)
    assert above + below <= binom(len(values), significance).isf(CHANCE)
    assert (bounds - values).mean() < widest * np.sqrt(((values - truth) ** 2).mean())


@pytest.mark.parametrize("significance", SIGNIFICANCES)
@pytest.mark.parametrize(("size", "miss"), [(1, 0.0), (1, 0.3), (3, 0.05), (6, 0.0), (6, 0.05), (6, 0.3)])
def test_the_errors_and_the_cost_are_covered_in_any_dimension(size, miss, significance):
    """The first state's mean and variance both miss by `miss`."""
    variances = [VARIANCE / (1 + miss)] + [VARIANCE] * (size - 1)
    means = [MEAN - miss * variances[0] ** 0.5] + [MEAN] * (size - 1)
    target = {"states": STATES[:size], "mean": means, "covariance": variances}
    checks = checks_of(load_problem(SQUARES | {"target": target}), significance)
    assert_covers([check.mean_error for check in checks], miss, significance, widest=7)
    assert_covers([check.covariance_error for check in checks], miss, significance, widest=9)
    assert_covers([check.cost for check in checks], VARIANCE + MEAN**2, significance, widest=7)


@pytest.mark.parametrize("significance", SIGNIFICANCES)
@pytest.mark.parametrize(
    ("rate", "risk"),
    [(0.9, 0.1), (0.1, 0.1), (2e-3, 0.1), *(pytest.param(r, r, marks=pytest.mark.slow) for r in (2e-3, 1e-6))],
)
def test_violation_rates_are_covered_under_antithetic_pairs(rate, risk, significance):
    changes = {"edge": float(norm.isf(rate / 2)), "constraints.0.risk": risk, "constraints.1.risk": risk / 2}
    checks = checks_of(load_problem(WALK, changes), significance)
    assert_covers([check.risks[0].worst for check in checks], rate, significance, widest=10)
    assert_covers([check.risks[1].worst for check in checks], rate / 2, significance, widest=10)


@pytest.mark.slow
def test_repeated_analyses_seldom_certify_a_rate_that_is_just_too_high():
    problem = load_problem(WALK, {"edge": float(norm.isf(0.111 / 2)), "solver.samples": 2**15})
    sampler, standard = sampler_of(problem), Standard(seed=0, confidence=Confidence(significance=0.2))
    with np.errstate(all="ignore"):
        checks = [sample_until_clear(sampler, stream, standard, lambda: 2048).check for stream in range(SEEDS)]
    assert sum(check.certified for check in checks) <= 0.1 * SEEDS


@pytest.mark.slow
def test_checks_that_are_repeated_until_one_certifies_seldom_certify_a_rate_that_is_just_too_high():
    """Each check with the whole significance level would pass one such policy in five."""
    problem = load_problem(WALK, {"edge": float(norm.isf(0.111 / 2))})
    sampler, confidence = sampler_of(problem), Confidence(significance=0.2)

    def is_ever_certified(seed, shared):
        for turn in range(1, 9):
            standard = Standard(seed=0, confidence=confidence.at_turn(turn) if shared else confidence)
            if single_analysis(sampler, 8 * seed + turn, standard, 2048).check.certified:
                return True
        return False

    with np.errstate(all="ignore"):
        shared, unshared = (sum(is_ever_certified(seed, each) for seed in range(SEEDS)) for each in (True, False))
    assert shared <= 0.1 * SEEDS < unshared


def test_the_turns_share_one_significance_level():
    assert sum(Confidence().at_turn(turn).significance for turn in range(1, 10_000)) == pytest.approx(
        SIGNIFICANCE, rel=1e-3
    )


@pytest.mark.parametrize("batches", [8, 32])
@pytest.mark.parametrize("significance", [0.1, SIGNIFICANCE, 1e-5])
def test_students_quantile(batches, significance):
    assert Confidence(significance=significance).student(batches) == pytest.approx(
        t(batches - 1).isf(significance / 2), rel=0.03
    )
