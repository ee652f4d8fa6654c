"""The debug mode, in which compiled code checks every index. It needs a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

SCRIPT = """
import pytest

from covctl_cli import load_problem, solve
from covctl_cli.model.grid import grid_of
from covctl_cli.solver.ddp.backward import allocate_value
from covctl_cli.solver.ddp.workspace import Workspace
from tests.solver.plants import ROUGH, benchmark, shipped
from tests.solver.stages import compiled, fallbacks, stops

few = {"solver.samples": 4096, "solver.tolerance": 0.1}
assert "detour" in fallbacks(solve(benchmark("box", few | {"time.steps": 13})))
assert "first gradient" in [entry.name for entry in solve(ROUGH, few | {"constraints.0.risk": 0.06}).solution.log]
assert stops(solve(shipped("scalar", few | {"time.dt": 0.2, "solver.moments": "analytic"})), "validation")

plant = compiled(load_problem(ROUGH))
short, long = (Workspace(plant, grid_of(plant.problem, substeps)) for substeps in (1, 2))
with pytest.raises(IndexError, match="backward_pass"):
    long.backward(allocate_value(short.E), 0.0)
"""


@pytest.mark.slow
def test_whole_solves_stay_in_bounds_and_a_short_array_is_caught():
    environment = os.environ | {"COVCTL_CHECK_BOUNDS": "1"}
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
