import numpy as np
import pytest

from covctl_cli import ProblemError, RunError, load_problem
from covctl_cli.runs.sweep.grid import list_cases, read_grid
from covctl_cli.runs.sweep.local import share_cores
from tests.fixtures import CART, WALK


def folders(*vary, overrides=None):
    return [case.folder for case in list_cases([WALK], read_grid(vary), overrides)]


def test_values_split_only_at_commas_outside_brackets():
    grid = read_grid(["target.mean=[1, 2],[3, 4]", "a = max(1, 2), -1,-1"])
    assert grid == {"target.mean": ["[1, 2]", "[3, 4]"], "a": ["max(1, 2)", "-1"]}


def test_python_values_keep_every_digit():
    grid = read_grid({"noise": np.array([0.1, 1 / 3]), "target.mean": [[np.float64(2)]]})
    cases = list_cases([WALK], grid, {"time.steps": 8})
    assert [case.problem.parameters["noise"] for case in cases] == [0.1, 1 / 3]
    assert (cases[0].problem.target.mean[0], cases[0].problem.steps) == (2, 8)


@pytest.mark.parametrize("vary", [["noise"], ["=1"], ["noise=1,,2"], ["noise=1", "noise=2"]])
def test_a_malformed_grid_is_refused(vary):
    with pytest.raises(RunError, match="--vary"):
        read_grid(vary)


def test_every_file_meets_every_point():
    cases = list_cases([WALK, CART], read_grid(["noise=0.1,0.2", "time.steps=4,5,6"]), None)
    found = {(case.name, case.problem.parameters["noise"], case.problem.steps) for case in cases}
    assert found == {(name, noise, steps) for name in ("walk", "cart") for noise in (0.1, 0.2) for steps in (4, 5, 6)}
    assert len({case.folder for case in cases}) == 12


def test_a_folder_belongs_to_one_exact_problem():
    assert folders("noise=0.1", "goal=2")[0] in folders("goal=1,2", "noise=0.3,0.1")
    assert folders("noise=0.1") != folders("noise=0.1", overrides=["solver.seed=1"])
    assert len(set(folders("goal=1/2,1*2"))) == 2
    assert not [folder for folder in folders("name=../../a,/b") if "/" in folder or folder.startswith(".")]


def test_a_key_that_no_case_knows_is_a_usage_error():
    with pytest.raises(ProblemError, match="did you mean 'noise'"):
        folders("nose=1,2")


def test_a_huge_grid_is_refused_before_it_is_listed():
    with pytest.raises(RunError, match="1,000,000,000"):
        list_cases([WALK], read_grid(dict.fromkeys("abc", range(1000))), None)


@pytest.mark.parametrize(
    ("cases", "jobs", "shared"), [(100, None, (8, 1)), (2, None, (2, 4)), (100, 3, (3, 2)), (100, 64, (8, 1))]
)
def test_processes_times_threads_never_exceed_the_cores(monkeypatch, cases, jobs, shared):
    monkeypatch.setenv("COVCTL_THREADS", "8")
    assert share_cores(cases, jobs) == shared


@pytest.mark.parametrize("overrides", [{"target": None}, "noise=0.3", {"target.std": np.array([0.125])}])
def test_a_sweep_takes_the_overrides_that_a_solve_takes(overrides):
    (case,) = list_cases([WALK], {}, overrides)
    assert case.problem.document == load_problem(WALK, overrides).document != load_problem(WALK).document
