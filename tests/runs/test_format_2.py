"""Run folders of problems with sensors, waypoints and the like."""

import json

import numpy as np
import pytest

from covctl_cli import CaseResult, RunError, load_problem, load_run, save_run
from covctl_cli.runs.layout import is_run_folder
from covctl_cli.runs.sweep.results import figures_of, results_table
from tests.fixtures import CART, MISSION, assert_same, chain_problem, made_up_run, strict_json, table

ONE = {"states": ["x0"], "mean": [1], "std": [1]}
NEW = {
    "sensors": {"sensors": {"a": {"measures": "x0", "std": 1}}},
    "uncertain": {"parameters": {"p": {"mean": 1, "std": 1}}},
    "free": {"parameters": {"p": {"min": 1, "max": 2}}},
    "waypoint": {"waypoints": [{"at": 0.6, **ONE}]},
    "only a waypoint": {"waypoints": [{"at": 0.6, **ONE}], "target": None},
    "no target": {"target": None},
    "only a mean": {"target": {"mean": [1, 1, 1]}},
    "only a spread": {"target": {"std": [1, 1, 1]}},
    "definition": {"definitions": {"d": "x0^2"}, "target": {**ONE, "states": ["d"]}},
    "faces": {"constraints": [{"keep": ["x0 <= 1", "x1 <= 1"], "risk": 0.1}]},
    "path": {"constraints": [{"keep": "x0 <= 1", "risk": 0.1, "over": "path"}]},
    "norm": {"limits": {"both": {"norm": ["u0", "u1"], "max": 1}}},
    "grid": {"time": {"grid": [0, 1, 3]}},
    "impulses": {"impulses": {"jump": {"x0": "u0"}}},
    "quantile": {"cost": {"running": "u0^2 + u1^2", "quantile": 0.999}},
    "noise": {"noise": {"x0": 1}},
    "table": {"tables": {"f": {"x": [0, 1], "values": [1, 2]}}, "cost": "f(u0) + u1"},
    "matrix": {"definitions": {"A": [["x0", 1], [1, 2]]}, "target": {"states": ["A[0, 0]"], "mean": [1], "std": [1]}},
    "length": {"parameters": {"n": 1}, "controls": {"u0": "n", "u1": 1}},
    "list in a formula": {"cost": "sum([u0, u1]^2)"},
    "if": {"cost": "if(u0 < 0, 0, u0^2) + u1^2"},
}


@pytest.fixture
def saved(here):
    return save_run(made_up_run(load_problem(MISSION), seed=3), "run", plots=False)


@pytest.mark.parametrize("sections", NEW.values(), ids=NEW)
def test_each_new_key_makes_format_2_and_loads_back_bit_for_bit(here, sections):
    run = save_run(made_up_run(chain_problem(**sections)), "run", plots=False)
    loaded, written = load_run("run"), strict_json((run.path / "summary.json").read_text())
    assert written["format"] == 2 and loaded.summary == written
    assert_same(run.solution, loaded.solution)


def test_every_old_key_together_stays_format_1():
    problem = load_problem(
        CART,
        {
            "description": "old",
            "definitions.d": "q",
            "guess.a": 1,
            "cost.terminal": "d",
            "constraints.0.during": [0, 1],
        },
    )
    assert made_up_run(problem).summary["format"] == 1


def test_the_chosen_values_are_in_hand_and_the_file_keeps_the_bounds(saved):
    run = load_run("run")
    assert_same(saved.solution, run.solution)
    assert run.free == run.summary["free"] == {"T": 3} and run.problem.times[-1] == 3
    again = load_problem("run/problem.yaml")
    assert (again.free["T"].least, again.free["T"].most) == (2, 6)
    assert again.parameters == load_problem(MISSION).parameters


def test_the_summary_names_what_it_holds(saved):
    summary, check = saved.summary, saved.solution.check
    assert list(summary["cost"]["quantiles"]) == ["0.5", "0.9", "0.95", "0.99"]
    assert summary["cost"]["quantiles"]["0.95"] == saved.objective == check.cost_quantiles[0.95].value != saved.cost
    assert summary["cost"]["quantile_sampling_errors"]["0.9"] == check.cost_quantiles[0.9].sampling_error
    assert [(w["at"], w["states"], w["mean"]) for w in summary["waypoints"]] == [
        (0.6, ["y"], [0.3]),
        (1.5, ["x", "y"], None),
    ]
    assert summary["waypoints"][1]["reached"]["errors"]["covariance"] == check.reached[1].covariance_error.value
    assert summary["target"]["states"] == ["range", "bearing"]
    assert summary["norm_limits"] == {"thruster": {"norm": ["ax", "ay"], "max": 0.35}}
    assert (summary["constraints"][0]["over"], summary["tracking"]["worst_state"]) == ("path", "drag")


def test_the_tables_hold_the_filter(saved):
    row, samples = table("run/trajectory.csv")[3], saved.solution.samples
    assert float(row["drag.error_mean"]) == samples.error_mean[3, 4]
    assert float(row["y.error_std"]) ** 2 == pytest.approx(samples.error_covariance[3, 1, 1])
    assert float(row["y.believed_std"]) ** 2 == pytest.approx(saved.policy.filter.P[3, 1, 1])
    assert float(table("run/filter_gains.csv")[2]["L.vx.camera"]) == saved.policy.L[2, 2, 1]
    (saved.path / "summary.json").unlink()
    assert is_run_folder(saved.path)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"L": None}, "the entry 'L' is missing"),
        ({"L": np.zeros((8, 5, 3))}, "'L' has shape"),
        ({"L": np.full((8, 5, 2), np.nan)}, "not finite"),
        ({"substeps": np.zeros(8)}, "not a count"),
    ],
)
def test_a_damaged_filter_is_named(saved, change, words):
    with np.load("run/policy.npz") as archive:
        arrays = dict(archive) | change
    np.savez("run/policy.npz", **{name: array for name, array in arrays.items() if array is not None})
    with pytest.raises(RunError, match=rf"policy\.npz: .*{words}"):
        load_run("run")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"free": {}}, "does not name the free"),
        ({"free": {"T": 7}}, "outside its bounds"),
        ({"free": {"T": 4}}, "its times are not those"),
        ({"waypoints": []}, "its waypoints"),
        ({"tracking": {"worst_state": "z"}}, "not a state"),
    ],
)
def test_a_summary_that_does_not_fit_is_refused(saved, change, words):
    (saved.path / "summary.json").write_text(json.dumps(saved.summary | change))
    with pytest.raises(RunError, match=words):
        load_run("run")


def test_a_sweeps_table_gains_columns_only_where_they_apply(saved, here):
    old, new = (
        CaseResult(run.problem.name, {"quantile": "1"}, "solved", figures=figures_of(run.summary))
        for run in (made_up_run(load_problem(CART)), saved)
    )
    (here / "results.csv").write_bytes(results_table([old]))
    (before,) = table("results.csv")
    (here / "results.csv").write_bytes(results_table([old, new]))
    first, second = table("results.csv")
    added = ["vary.quantile", "quantile_cost", "quantile_cost_sampling_error", "free.T"]
    assert [column for column in first if column not in before] == added
    assert [float(second[column]) for column in ("quantile", "quantile_cost", "free.T")] == [0.95, saved.objective, 3]
    assert (first["free.T"], old.objective, new.objective, new.free) == ("", old.cost, saved.objective, {"T": 3})
