"""`python -m benchmarks.regression`."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from benchmarks.regression import solving
from benchmarks.regression.command import main
from benchmarks.regression.costs import RECORDED, excess_percent, read_costs
from benchmarks.regression.rows import Rows
from covctl_cli import LogEntry, load_run, solver
from tests.fixtures import LOG, WALK, die, made_up_run

ROOT = Path(__file__).parents[1]


def rows_of(printed):
    """The words of each problem's row, after its name."""
    lines = printed.partition("\n\n")[0].splitlines()[1:]
    return {line.split()[0]: line.split()[1:] for line in lines}


def test_a_folder_gets_a_row_and_a_run_for_each_file(here):
    shutil.copy(WALK, "walk.yaml")
    Path("broken.yaml").write_text(WALK.read_text().replace("x: u", "x: w"))
    Path("costs.json").write_text('{"walk": 2}')
    options = [here, "--costs", here / "costs.json", "--runs", here / "runs", "--seed", "7"]
    command = [sys.executable, "-m", "benchmarks.regression", *options]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")
    assert done.returncode == 1, done.stderr
    rows, run = rows_of(done.stdout), load_run("runs/walk")
    assert rows["broken"][0] == "invalid" and "unknown name 'w'" in done.stdout
    assert rows["walk"][:4] == ["solved", f"{run.cost:.6g}", "2", f"{50 * run.cost - 100:+.2f}%"]
    assert run.problem.settings.seed == 7 and not Path("runs/walk/plots").exists()
    assert done.stdout.endswith("1 of 2 passed.\nNot solved: broken\n")


@pytest.mark.slow
def test_a_dear_cost_fails_until_it_is_allowed_or_recorded(here, capsys):
    Path("costs.json").write_text('{"walk": 1, "other": -3}')
    arguments = [str(WALK), "--costs", "costs.json", "--runs", "runs"]
    assert main(arguments) == 1
    assert "More than 1% above the recorded cost: walk" in capsys.readouterr().out
    assert main([*arguments, "--slack", "20", "--record"]) == 0
    expected = {"walk": pytest.approx(load_run("runs/walk").cost, rel=1e-5), "other": -3}
    assert json.loads(Path("costs.json").read_text()) == expected
    assert main(arguments) == 0


def divide_or_die(request):
    return die() if request.file.stem == "fatal" else 1 / 0


def test_a_crash_is_a_row_and_the_next_problem_is_still_tried(monkeypatch, capsys):
    monkeypatch.setattr(solving, "solve_file", divide_or_die)
    assert main(["fatal.yaml", "next.yaml"]) == 1
    rows = rows_of(capsys.readouterr().out)
    assert (rows["fatal"][0], rows["fatal"][-1]) == ("crashed", "died)")
    assert rows["next"][0] == "crashed" and "(ZeroDivisionError:" in rows["next"]


def test_a_row_counts_the_fallbacks_and_leaves_out_compiling(monkeypatch, capsys):
    log = (*LOG, LogEntry("nominal", "fallback", "restart", ""), *LOG)
    monkeypatch.setattr(solver, "solve", lambda problem, **_: replace(made_up_run(problem).solution, log=log))
    Rows(["walk"]).add("walk", solving.solve_file(solving.Request(WALK)), None, None)
    assert capsys.readouterr().out.endswith(" 0.50  covariance regularisation x2, restart x1\n")


@pytest.mark.parametrize(("cost", "recorded", "excess"), [(3, 2, 50), (-1, -2, 50), (-3, -2, -50), (0, 0, 0)])
def test_the_dearer_cost_has_the_positive_excess(cost, recorded, excess):
    assert excess_percent(cost, recorded) == excess


@pytest.mark.parametrize(
    ("costs", "arguments", "message"),
    [
        ("{", [], "costs.json is not JSON"),
        ("[1]", [], "must map names to costs"),
        ('{"walk": "1,5"}', [], "the cost of 'walk' is '1,5'"),
        ("{}", ["--costs", "nowhere.json"], "cannot read nowhere.json"),
        ("{}", ["."], "holds no .yaml file"),
        ("{}", ["--slack", "nan"], "--slack must be 0 or more"),
        ("{}", [str(WALK), "--runs", "runs"], "2 files are named 'walk'"),
    ],
)
def test_bad_usage_is_refused_before_solving(here, capsys, costs, arguments, message):
    Path("costs.json").write_text(costs)
    with pytest.raises(SystemExit, match="2"):
        main(["--costs", "costs.json", str(WALK), *arguments])
    printed = capsys.readouterr()
    assert message in printed.err and printed.out == ""


def test_every_shipped_and_benchmark_problem_has_a_recorded_cost():
    files = [*ROOT.glob("problems/*.yaml"), *ROOT.glob("benchmarks/*/*.yaml")]
    assert sorted(read_costs(RECORDED)) == sorted(file.stem for file in files)
