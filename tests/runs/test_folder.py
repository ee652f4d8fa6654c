"""Writing a run folder and reading it back."""

import csv
import io
import json
import shutil

import numpy as np
import pytest

from covctl_cli import RunError, load_problem, load_run, save_run
from covctl_cli.problem import dump_problem
from covctl_cli.runs.tables import csv_bytes
from tests.fixtures import CART, HOSTILE_TEXTS, assert_same, chain_problem, made_up_run, strict_json, table

FILES = ["problem.yaml", "policy.npz", "summary.json", "trajectory.csv", "gains.csv", "history.csv", "samples.npz"]


@pytest.fixture
def saved(here):
    return save_run(made_up_run(load_problem(CART), seed=3), "run", plots=False)


@pytest.mark.parametrize("seed", range(8))
def test_a_run_loads_back_bit_for_bit_after_moving(here, seed):
    n, m, steps = np.random.default_rng(seed).integers(1, 5, 3).tolist()
    extras = {"constraints": [{"keep": "x0 <= 9", "risk": 0.1}], "limits": {"u0": [-1, 2]}} if seed % 2 else {}
    run = made_up_run(chain_problem(n, m, steps, **extras), seed)
    save_run(run, "first", plots=False).path.rename("moved")
    loaded = load_run("moved")
    assert_same(run.solution, loaded.solution)
    assert dump_problem(loaded.problem) == dump_problem(run.problem)
    assert loaded.summary == strict_json((here / "moved/summary.json").read_text())


def test_the_files_are_those_of_the_interface(saved):
    assert sorted(file.name for file in saved.path.iterdir()) == sorted([*FILES, "log.csv"])
    with np.load(saved.path / "policy.npz", allow_pickle=False) as policy:
        shapes = {name: array.shape for name, array in policy.items()}
    assert shapes == {"t": (11,), "x_ref": (11, 2), "u_ref": (10, 1), "K": (10, 1, 2)}
    summary, solution = strict_json((saved.path / "summary.json").read_text()), saved.solution
    assert (summary["format"], summary["status"], summary["seed"]) == (1, "solved", 0)
    quantiles = {text: solution.check.cost_quantiles[float(text)].value for text in ("0.5", "0.9", "0.99")}
    assert [summary["cost"][key] for key in ("predicted", "sampled", "quantiles")] == [
        solution.predicted_cost,
        saved.cost,
        quantiles,
    ]
    assert summary["errors"]["covariance"] == solution.check.covariance_error.value
    assert summary["seconds"] == {"compile": 0.5, "optimize": 0.25, "sample": 0.125, "total": 1.0}
    assert summary["versions"]["numpy"] == np.__version__
    assert summary["limits"] == {"a": [-3, 1.6]}


def test_each_csv_column_holds_what_its_name_says(here):
    run = save_run(made_up_run(chain_problem(3, 2, 5), seed=3), "run", plots=False)
    trajectory, gains, policy = table(run.path / "trajectory.csv"), table(run.path / "gains.csv"), run.policy
    assert (len(trajectory), len(gains)) == (6, 5)
    assert float(trajectory[4]["t"]) == pytest.approx(1.2)
    assert float(trajectory[4]["x2_ref"]) == policy.x_ref[4, 2]
    assert float(trajectory[4]["u1_ref"]) == policy.u_ref[4, 1]
    assert float(trajectory[4]["x1_mean"]) == run.solution.samples.mean[4, 1]
    assert float(trajectory[4]["x1_std"]) ** 2 == pytest.approx(run.solution.samples.covariance[4, 1, 1])
    assert trajectory[5]["u1_ref"] == ""
    assert float(gains[2]["K.u1.x0"]) == policy.K[2, 1, 0]
    assert [float(row["cost"]) for row in table(run.path / "history.csv")] == [u.cost for u in run.solution.history]


@pytest.mark.parametrize("fill", [np.nan, np.inf])
def test_figures_that_are_not_finite_become_null(here, fill):
    run = save_run(made_up_run(load_problem(CART), 1, "diverged", fill), "run", plots=False)
    summary = strict_json((run.path / "summary.json").read_text())
    assert summary["cost"]["predicted"] is summary["cost"]["sampled"] is None
    assert summary["cost"]["quantiles"] == summary["cost"]["quantile_bounds"] == dict.fromkeys(["0.5", "0.9", "0.99"])
    assert summary["reached"]["mean"] == [None, None]
    assert np.isnan(load_run("run").solution.check.covariance).all()


@pytest.mark.parametrize("text", HOSTILE_TEXTS)
def test_a_name_cannot_leave_the_outputs_folder(here, text):
    problem = chain_problem(name=text, description=text)
    path = save_run(made_up_run(problem), plots=False).path
    assert path.resolve().parent == here / "outputs"
    assert path.name.isprintable() and path.name[0].isalnum()
    assert [entry.name for entry in here.iterdir()] == ["outputs"]
    loaded = load_run(path).problem
    assert (loaded.name, loaded.description) == (problem.name, problem.description)


@pytest.mark.parametrize("separator", [",", ";"])
def test_no_cell_is_a_spreadsheet_formula(separator):
    texts = ["=1+1", "+cmd", "-2+3", "@SUM(1)", "\t=1", "\r\n=1", "a;=1", 'a;"=1', "a,=1"]
    written = csv_bytes(["=head"], [[text] for text in texts]).decode()
    cells = [cell for row in csv.reader(io.StringIO(written), delimiter=separator) for cell in row]
    assert len(cells) > len(texts)
    assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]


def test_negative_numbers_stay_numbers_in_a_table():
    assert csv_bytes(["a", "b", "c"], [["-1.5e-3", -2.0, np.float64(-3)]]) == b"a,b,c\n-1.5e-3,-2.0,-3.0\n"


@pytest.mark.parametrize("name", ["problem.yaml", "policy.npz", "summary.json", "history.csv", "samples.npz"])
@pytest.mark.parametrize("harm", ["deleted", "emptied", "cut", "scrambled"])
def test_a_damaged_file_is_named(saved, name, harm):
    file = saved.path / name
    content = file.read_bytes()
    file.unlink()
    if harm != "deleted":
        file.write_bytes({"emptied": b"", "cut": content[:110], "scrambled": content[::-1]}[harm])
    with pytest.raises(RunError, match=f"the run run is damaged. {name}: "):
        load_run("run")


def test_no_entry_of_the_summary_can_crash_the_reader(saved):
    file, refused = saved.path / "summary.json", set()
    for key in saved.summary:
        for wrong in (None, "text", [1], {}):
            file.write_text(json.dumps(saved.summary | {key: wrong}))
            try:
                load_run("run")
            except RunError:
                refused.add(key)
    assert refused >= {"format", "status", "cost", "errors", "check", "reached", "multipliers", "seconds"}


def test_a_policy_from_another_problem_is_noticed(saved):
    other = save_run(made_up_run(chain_problem(steps=10)), "other", plots=False)
    shutil.copy(other.path / "policy.npz", saved.path)
    with pytest.raises(RunError, match=r"'x_ref' has shape \(11, 3\), but problem.yaml calls for \(11, 2\)"):
        load_run("run")


def test_a_pickle_in_a_run_is_never_loaded(saved, here):
    class Trap:
        def __reduce__(self):
            return open, (str(here / "sprung"), "w")

    np.savez(saved.path / "policy.npz", t=np.array([Trap()]))
    with pytest.raises(RunError, match=r"policy\.npz"):
        load_run("run")
    assert not (here / "sprung").exists()


def test_a_newer_format_asks_for_an_upgrade(saved):
    (saved.path / "summary.json").write_text('{"format": 3}')
    with pytest.raises(RunError, match=r"format 3, from a newer covctl.*Upgrade"):
        load_run("run")


@pytest.mark.parametrize(
    ("path", "message"),
    [("nowhere", "cannot open the run folder nowhere"), ("run/policy.npz", "is a file"), (".", r"Did you mean run\?")],
)
def test_what_is_not_a_run_is_explained(saved, path, message):
    with pytest.raises(RunError, match=message):
        load_run(path)
