"""The switch that runs kernels and models as Python, and the solver's kernels run both ways."""

import json
import math
import os
import subprocess
import sys
import traceback
from pathlib import Path

import numpy as np
import pytest

from covctl_cli.native import switches
from tests.native.compiling import compiled, module_from

ROOT = Path(__file__).parents[2]

NOMINAL = """
from covctl_cli import load_problem
from covctl_cli.model.compiled import outputs_at
from tests.solver.plants import CUBIC
from tests.solver.stages import compiled, nominal_of
import numpy as np

problem = load_problem(CUBIC, {"time.steps": 4, "time.horizon": 0.2})
print(outputs_at(compiled(problem).model, 0, np.array([[2.0, 0.5]]), 0.0)[0, 0], nominal_of(problem).stop)
"""


def run(*arguments, **variables):
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, env=os.environ | variables, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


@pytest.mark.slow
def test_every_kernel_of_the_solver_does_what_python_does():
    """A kernel that is unreached needs a problem in `replay.py` that calls it."""
    assert json.loads(run("-m", "tests.native.replay")) == {"unreached": [], "differing": []}


def test_the_switch_runs_a_stage_with_nothing_compiled(tmp_path):
    assert run("-c", NOMINAL, COVCTL_PLAIN_PYTHON="1", COVCTL_CACHE_DIR=str(tmp_path)).split() == ["8.5", "arrived"]
    assert list(tmp_path.iterdir()) == []


def test_a_kernel_may_then_print_and_its_errors_name_their_line(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(switches, "PLAIN_PYTHON", True)
    text = "def g(a, b):\n    print(f'{a=}')\n    return a // b\n@kernel\ndef f(a: int) -> int:\n    return g(a, a - 1)"
    module = module_from(text, tmp_path)
    with pytest.raises(ZeroDivisionError) as raised:
        module.f(1)
    assert capsys.readouterr().out == "a=1\n"
    frames = [frame for frame in traceback.extract_tb(raised.tb) if frame.filename == module.__file__]
    assert [(frame.name, frame.lineno) for frame in frames] == [("f", 7), ("g", 4)]


@pytest.mark.parametrize(
    ("formula", "x", "expected"),
    [
        ("1.0 / x", 0.0, math.inf),
        ("math.sqrt(x)", -1.0, math.nan),
        ("math.log(x)", 0.0, -math.inf),
        ("math.exp(x)", 1e3, math.inf),
        ("int(x)", math.nan, 0),
        ("int(x)", -math.inf, -(2**63)),
        ("total(general_power(x, 0.5))", -1.0, math.nan),
    ],
)
def test_floats_raise_nothing_either_way(tmp_path, monkeypatch, formula, x, expected):
    monkeypatch.setattr(switches, "PLAIN_PYTHON", True)
    module = module_from(f"@kernel\ndef f(x: float) -> float:\n    return {formula}", tmp_path)
    np.testing.assert_equal([module.f(x), compiled(module.f.function)(x)], [expected, expected])
