"""Each export is compiled or loaded, and compared with the formula applied to policy.npz."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from covctl_cli import RunError, export, load_problem, save_run
from covctl_cli.runs.names import identifier
from tests.fixtures import HOSTILE_TEXTS, chain_problem, made_up_run
from tests.runs.languages import needs_c, run_c

C_DRIVER = """
#include <stdio.h>
#include "policy.h"
#include "policy.h"
int main(void) {
    int step, i;
    double x[CHAIN_STATES], u[CHAIN_CONTROLS];
    while (scanf("%d", &step) == 1) {
        for (i = 0; i < CHAIN_STATES; i++) if (scanf("%lf", x + i) != 1) return 1;
        chain_policy(step, x, u);
        for (i = 0; i < CHAIN_CONTROLS; i++) printf("%.17g ", u[i]);
    }
    return 0;
}
"""


@pytest.fixture(params=[(1, 1, 1), (4, 3, 7)], ids=["scalar", "matrix"])
def trial(here, request):
    """Saves a run as `run`, and gives steps, states and the controls that are due."""
    n, m, N = request.param
    limits = {"u0": [-0.5, 1.0], "u2": [0.0, float("inf")]} if m > 1 else {"u0": [-0.5, 1.0]}
    save_run(made_up_run(chain_problem(n, m, N, limits=limits)), "run", plots=False)
    rng = np.random.default_rng(1)
    steps, states = rng.integers(N, size=200), 3 * rng.standard_normal((200, n))
    with np.load("run/policy.npz") as saved:
        free = saved["u_ref"][steps] + np.einsum("sij,sj->si", saved["K"][steps], states - saved["x_ref"][steps])
    due = np.clip(free, [-0.5, -np.inf, 0.0][:m], [1.0, np.inf, np.inf][:m])
    assert 0 < np.mean(due != free) < 1
    return steps, states, due


@needs_c
def test_the_c_header_gives_the_saved_policy(trial):
    steps, states, due = trial
    export("run", "policy.h", to="c")
    beyond = np.where(steps == 0, -5, np.where(steps == steps.max(), 10**6, steps))  # these count as the ends
    lines = [f"{k} {' '.join(map(repr, x))}" for k, x in zip([*steps, *beyond], 2 * states.tolist(), strict=True)]
    controls = np.array(run_c(C_DRIVER, given="\n".join(lines)).split(), dtype=float)
    np.testing.assert_allclose(controls.reshape(2, *due.shape), [due, due], rtol=1e-12, atol=1e-12)


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_the_c_header_is_also_cpp(here):
    run = made_up_run(chain_problem())
    export(run, "policy.h")
    printed = run_c(C_DRIVER, given="2 1 2 3", compiler=("c++", "-std=c++11", "-x", "c++"))
    np.testing.assert_allclose(np.array(printed.split(), dtype=float), run.policy(2, [1, 2, 3]))


def test_the_python_module_gives_the_saved_policy(trial):
    steps, states, due = trial
    policy = runpy.run_path(str(export("run", "policy.py")))["policy"]
    np.testing.assert_allclose([policy(k, list(x)) for k, x in zip(steps, states, strict=True)], due, atol=1e-12)
    np.testing.assert_allclose(policy(0, states[steps == 0]), due[steps == 0], atol=1e-12)
    with pytest.raises(IndexError):
        policy(-1, states[0])
    with pytest.raises(ValueError, match="shape"):
        policy(0, [*states[0], 0])


def test_the_python_module_needs_only_numpy(here):
    export(made_up_run(chain_problem()), to="python")
    program = "import numpy, sys; before = set(sys.modules); import chain_policy; print(*set(sys.modules) - before)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["chain_policy"]


def test_the_mat_file_gives_the_saved_policy(trial):
    steps, states, due = trial
    mat = loadmat(export("run", to="mat"))
    for k, x, u in zip(steps, states, due, strict=True):
        free = mat["u_ref"][k] + mat["K"][k] @ (x - mat["x_ref"][k])
        np.testing.assert_allclose(np.clip(free, mat["lower"][:, 0], mat["upper"][:, 0]), u, atol=1e-12)
    assert [cell[0][0] for cell in mat["states"]] == [f"x{i}" for i in range(states.shape[1])]
    assert mat["t"][-1, 0] == 1.5


@needs_c
@pytest.mark.filterwarnings("ignore:the export uses")
@pytest.mark.parametrize("text", HOSTILE_TEXTS)
def test_the_users_text_never_becomes_code(here, text):
    problem = load_problem(
        {
            "name": text,
            "description": text,
            "states": ["θ"],
            "controls": ["double"],
            "dynamics": ["double"],
            "cost": {"running": "double^2"},
            "time": {"horizon": 1, "steps": 2},
            "initial": {"mean": 0, "std": 1},
            "target": {"mean": 0, "std": 1},
        }
    )
    run, name = made_up_run(problem), identifier(problem.name)
    header, module, mat = (export(run, to=to) for to in ("c", "python", "mat"))
    assert sorted(os.listdir()) == sorted(map(str, [header, module, mat]))
    header.rename("policy.h")
    main = f'#include <stdio.h>\n#include "policy.h"\nint main(void) {{ return puts({name}_state_names[0]) < 0; }}\n'
    assert run_c(main) == "θ\n"
    loaded = runpy.run_path(str(module))
    assert (loaded["NAME"], loaded["STATES"], loaded["CONTROLS"]) == (problem.name, ("θ",), ("double",))
    assert loadmat(mat)["states"][0, 0][0] == "θ"


@pytest.mark.parametrize("file", ["policy.h", "policy.py", "policy.mat", "pilot.m"])
def test_only_an_earlier_export_is_replaced_without_force(here, file):
    first, second = (made_up_run(chain_problem(), seed) for seed in (1, 2))
    Path(file).write_text("my own work")
    with pytest.raises(RunError, match="--force"):
        export(first, file)
    assert Path(file).read_text() == "my own work"
    earlier = export(first, file, force=True).read_bytes()
    assert export(second, file).read_bytes() != earlier


def test_a_failed_run_is_exported_with_a_warning_unless_it_is_not_finite(here):
    with pytest.warns(UserWarning, match="not_converged"):
        assert "not_converged" in export(made_up_run(chain_problem(), status="not_converged"), "a.h").read_text()
    with pytest.raises(RunError, match="not finite"):
        export(made_up_run(chain_problem(), status="diverged", fill=np.nan), "b.h")
    assert os.listdir() == ["a.h"]


@pytest.mark.parametrize(("file", "to", "message"), [("a.txt", None, "--to"), (".", "c", "cannot write")])
def test_an_unusable_request_is_explained(here, file, to, message):
    with pytest.raises(RunError, match=message):
        export(made_up_run(chain_problem()), file, to=to)
