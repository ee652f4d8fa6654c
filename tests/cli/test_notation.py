"""A problem in vectors, with its data in files, through the commands."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from covctl_cli import load_problem, load_run, solve
from covctl_cli.plots.selection import select
from tests.fixtures import strict_json
from tests.problem.examples import ROOT

CORRIDOR = """\
name: corridor
states: {r: 2, v: 2}
controls: {a: 2}
parameters:
  B: {file: data/input.npy}
tables:
  drag: {file: data/drag.csv, x: speed, values: drag}
dynamics:
  r: v
  v: B @ a - drag(sqrt(v @ v + 1e-4))*v
noise: {v: 0.05}
cost: a @ a
time: {horizon: 5, steps: 40}
initial: {mean: {r: [-10, 1], v: [0, 0.8]}, std: {r: 0.3, v: 0.1}}
target: {mean: 0, std: {r: 0.1, v: 0.05}, match: at_most}
constraints:
  - {keep: r[1] <= 0.3 - 0.2*r[0], risk: 0.01}
  - {keep: r[1] >= -0.3 + 0.2*r[0], risk: 0.01}
"""


@pytest.fixture
def corridor(here):
    Path("work/data").mkdir(parents=True)
    Path("work/data/drag.csv").write_text("Tunnel test\n\nspeed;drag\n6;0,3\n0;0\n1;0,05\n", encoding="utf-8-sig")
    np.save("work/data/input.npy", np.eye(2))
    Path("work/corridor.yaml").write_text(CORRIDOR)
    return "work/corridor.yaml"


def test_it_costs_what_its_scalar_twin_does_and_its_run_needs_the_data_files_no_more(covctl, corridor):
    assert "warning" not in covctl("solve", corridor, "-o", "work/run", "--no-plots").stderr
    shutil.move("work/run", "moved")
    shutil.rmtree("work")
    run = load_run("moved")
    assert run.cost == pytest.approx(solve(ROOT / "problems/corridor.yaml").cost, rel=1e-3)
    assert strict_json(covctl("verify", "moved", "--json").stdout)["holds"]
    assert not strict_json(covctl("verify", "moved", "--set", "B[0, 0]=0.7", "--json", status=1).stdout)["holds"]
    assert solve("moved/problem.yaml").cost == run.cost
    assert {"r[0]_ref", "a[1]_ref", "v[1]_std"} <= set(
        Path("moved/trajectory.csv").read_text().split("\n")[0].strip().split(",")
    )


def test_paths_that_leave_a_table_earn_a_warning(covctl, corridor):
    result = covctl("solve", corridor, "--set", "drag={x: [0, 2], values: [0, 0.1]}", "--no-plots", "--json")
    (warning,) = strict_json(result.stdout)["beyond_tables"]
    fastest = re.search(r"leave the table 'drag', which spans 0 to 2: its input goes up to (\d+\.?\d*)", warning)
    assert 3 < float(fastest[1]) < 4.5  # going 10 in 5 from rest to rest peaks at 3, and some paths start farther off
    assert warning in " ".join(result.stderr.split())


def test_verify_warns_of_a_table_that_only_the_changed_plant_leaves(covctl, corridor):
    assert strict_json(covctl("solve", corridor, "-o", "run", "--no-plots", "--json").stdout)["beyond_tables"] == []
    result = covctl("verify", "run", "--set", "initial.std.v=9", "--json", status=1)
    (warning,) = strict_json(result.stdout)["beyond_tables"]
    assert "of 2048 sampled paths leave the table 'drag'" in warning and warning in " ".join(result.stderr.split())


def test_a_sweep_varies_matrices(covctl, corridor):
    covctl("sweep", corridor, "--vary", "B=eye(2),[[2, 0], [0, 2]]", "--jobs", "1", "-o", "study")
    first, second = (load_run(file.parent) for file in Path("study").rglob("summary.json"))
    assert max(first.cost, second.cost) == pytest.approx(4 * min(first.cost, second.cost), rel=0.01)


def test_a_vectors_name_selects_its_components_for_the_figures(corridor):
    problem = load_problem(corridor)
    assert select(problem, ["v"]).plane == (2, 3)
    assert select(problem, ["v[1]", "r"]).states == (3, 0, 1)
