import sys
from dataclasses import replace

import pytest

from covctl_cli import Verification, load_problem, save_run, solve
from covctl_cli.solver import Estimate
from tests.fixtures import CART, WALK, contents, in_new_process, made_up_run, strict_json


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return save_run(solve(WALK), tmp_path_factory.mktemp("verify") / "run", plots=False)


def exact_covariance_error(policy, noise, start):
    variance = start**2
    for gain in policy.K.ravel():
        variance = (1 + gain / 4) ** 2 * variance + noise**2 / 4
    return abs(variance / 0.25**2 - 1)


@pytest.mark.parametrize(("noise", "start", "status"), [(0.2, 0.5, 0), (0.4, 0.5, 1), (0.2, 0.8, 1)])
def test_the_interval_holds_the_exact_error_of_a_changed_plant(covctl, run, noise, start, status):
    before = contents(run.path)
    changes = ["--set", f"noise={noise}", "--set", f"initial.std=[{start}]"]
    report = strict_json(covctl("verify", run.path, *changes, "--json", status=status).stdout)
    low, high = report["intervals"]["covariance"]
    assert low - 1e-9 <= exact_covariance_error(run.policy, noise, start) <= high + 1e-9 < low + 0.2
    assert report["holds"] == (status == 0)
    assert ("covariance error" in report["message"]) == (status == 1)
    assert contents(run.path) == before


def test_samples_and_seed_are_obeyed(covctl, run):
    first, again, other = (
        strict_json(covctl("verify", run.path, "--samples", "2e5", "--seed", seed, "--json").stdout)
        for seed in (3, 3, 4)
    )
    assert first == again and first["cost"] != other["cost"]
    assert (first["samples"], first["seed"]) == (pytest.approx(200_000, rel=0.01), 3)


def test_the_default_numbers_are_not_those_of_the_solve(covctl, run):
    report = strict_json(covctl("verify", run.path, "--samples", run.solution.check.samples, "--json").stdout)
    assert report["cost"]["sampled"] != run.cost
    assert report["cost"]["sampled"] == pytest.approx(run.cost, rel=0.02)


def test_too_few_samples_claim_no_more_than_they_show():
    run = made_up_run(load_problem(WALK))
    sure, unsure = Estimate(0.01, 0.005), Estimate(0.03, 0.05)
    for error, words in ((sure, "meets the target"), (unsure, "do not rule out an error of 0.08")):
        check = replace(run.solution.check, mean_error=sure, covariance_error=error)
        assert words in Verification(run.problem, check).message


def test_a_broken_constraint_is_named(covctl):
    covctl("solve", CART, "-o", "run", "--no-plots")
    assert "holds: " in covctl("verify", "run").stdout
    result = covctl("verify", "run", "--set", "constraints.0.keep=v <= 0.7", status=1)
    assert "broken" in result.stdout and "'v <= 0.7' is broken" in result.stderr


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--samples=0", "--samples 0"),
        ("--seed=-1", "--seed -1"),
        ("--set=time.steps=5", "time grid"),
        ("--set=a=1", "'a'"),
    ],
)
def test_bad_input_is_status_2(covctl, run, option, message):
    assert message in covctl("verify", run.path, option, status=2).stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_millions_of_paths_need_no_more_memory_than_ten_thousand(run, monkeypatch):
    monkeypatch.setenv("COVCTL_THREADS", "2")  # each has memory of its own, and few paths would leave some idle

    def peak_kilobytes(samples):
        report = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read()))"
        output, _ = in_new_process("verify", run.path, "--samples", samples, before=report).communicate()
        assert " paths" in output
        return int(output.split("VmHWM:")[1].split()[0])

    assert peak_kilobytes(4_000_000) < peak_kilobytes(10_000) + 20_000  # one double for each path would be 32 MB
