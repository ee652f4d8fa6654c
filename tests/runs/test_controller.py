"""The API's controller against closed forms, and each exported controller against the API's."""

import re
import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.linalg import expm

from covctl_cli import RunError, export, load_problem, load_run, save_run, solve
from covctl_cli.problem.formulas.expression import FUNCTIONS
from covctl_cli.runs.names import identifier
from covctl_cli.runs.rounding import SingleController
from tests.fixtures import HOSTILE_TEXTS, MISSION, WALK, assert_same, chain_problem, made_up_run
from tests.runs.languages import NO_DOUBLE, STRICT, needs_c, needs_octave, run_c, run_octave

PATHS = 3


def flown(controller, readings):
    """The controls and the estimate after each step, side by side."""
    return np.array([np.concatenate([controller.step(z), controller.estimate], axis=-1) for z in readings])


def spring(scheme):
    return made_up_run(
        chain_problem(
            m=1,
            dynamics={"x0": "x1", "x1": "u0 - x0", "x2": "t^3"},
            time={"grid": [0, 0.05, 0.15, 0.2], "scheme": scheme},
            sensors={"a": {"measures": "x0 + t", "std": 1}, "b": {"measures": "2*x1", "std": 1, "every": 2}},
            impulses={"at": [0.05], "jump": {"x1": "3*u0 + x0"}},
            limits={"u0": [-0.5, 0.5]},
        )
    )


@pytest.mark.parametrize("scheme", ["sde", "euler", "discrete"])
def test_a_step_updates_then_saturates_then_jumps_then_flows(scheme):
    run, e = spring(scheme), np.array([0.3, -0.2, 0.1])
    controller, policy, A = run.controller(e), run.policy, np.array([[0, 1, 0], [-1, 0, 1], [0, 0, 0]])
    for k, (a, b) in enumerate([(1, 2), (-3, np.nan), (0.5, 0.1)]):
        t, end = policy.t[k : k + 2]
        e = e + policy.L[k] @ [a - e[0] - t, 0 if k == 1 else b - 2 * e[1]]
        (u,) = np.clip(policy.u_ref[k] + policy.K[k] @ (e - policy.x_ref[k]), -0.5, 0.5)
        e[1] += (3 * u + e[0]) * (k == 1)
        slope = np.array([e[1], u - e[0], t**3])
        exact = np.array([*(expm(A * (end - t)) @ [*e[:2], u])[:2], e[2] + (end**4 - t**4) / 4])
        e = {"sde": exact, "euler": e + (end - t) * slope, "discrete": slope}[scheme]
        assert controller.step([a, b]) == pytest.approx([u], abs=1e-6) and controller.k == k + 1
        assert controller.estimate == pytest.approx(e, abs=1e-6)
    with pytest.raises(IndexError, match=r"step 3 is outside 0\.\.2"):
        controller.step([0, 0])


def test_a_solved_controller_meets_its_target_and_its_quantile_on_a_plant_simulated_here(here):
    changes = {"sensors": {"eye": {"measures": "x", "std": 0.2, "every": 2}}, "goal": {"min": 0.5, "max": 2}}
    solved = solve(WALK, changes)
    run, rng = load_run(save_run(solved, "run", plots=False).path), np.random.default_rng(0)
    assert_same(solved.solution, run.solution)
    assert run.solved and run.summary["free_on_bound"] == {"goal": "min"}
    assert run.problem.target.mean.tolist() == solved.problem.target.mean.tolist() == [run.free["goal"]]
    controller, x, cost = run.controller(), rng.normal(0, 0.5, (200_000, 1)), 0
    for _ in range(4):
        u = controller.step(rng.normal(x, 0.2))
        x, cost = rng.normal(x + u / 4, 0.1), cost + u**2 / 4
    assert (x.mean(), x.std()) == pytest.approx((0.5, 0.25), abs=0.005)
    assert (x - controller.estimate).std() == pytest.approx(run.summary["tracking"]["believed"][0], rel=0.01)
    assert np.mean(cost <= run.cost_quantiles[0.9]) == pytest.approx(0.9, abs=0.01)


def test_without_sensors_the_readings_are_the_state():
    run = made_up_run(chain_problem(limits={"both": {"norm": ["u0", "u1"], "max": 0.1}}))
    controller, x = run.controller(), np.array([3.0, -1.0, 2.0])
    free = run.policy.u_ref[0] + run.policy.K[0] @ (x - run.policy.x_ref[0])
    assert controller.sensors == ("x0", "x1", "x2")
    assert controller.step(x) == pytest.approx(0.1 * free / np.linalg.norm(free))
    assert controller.estimate.tolist() == x.tolist()


def test_a_wrong_shape_names_what_is_due_and_moves_nothing():
    run = spring("euler")
    with pytest.raises(ValueError, match=r"estimate.*x0, x1, x2"):
        run.controller([1, 2])
    controller = run.controller()
    with pytest.raises(ValueError, match=r"readings.*a, b"):
        controller.step([1, 2, 3])
    assert controller.k == 0 and controller.estimate.tolist() == [0, 0, 0]


def every_function():
    """Each within its domain, among signs and brackets that a printer could get wrong."""
    calls = [
        f"{name}({', '.join(['1.5 + inner' if name == 'acosh' else 'inner', 'x1', '-x2'][: count or 3])})"
        for name, count in FUNCTIONS.items()
    ]
    nested = "sin(1 + " * 45 + "x1" + ")" * 45
    return chain_problem(
        parameters={"p": -2, "zero": 0, "gain": {"min": 1, "max": 2}},
        definitions={"inner": "0.5 + 0.4*sin(x0 + t)", "fixed": "p^2 + 1/3"},
        dynamics={
            "x0": " + ".join(f"{call}/{i + 5}" for i, call in enumerate(calls)),
            "x1": "-x0^2/9 - (x1 - p) + p*-u0/(2*fixed)/gain - (-x2) + (-inner)^2 + inner^-p^2"
            " + norm(x2) + sign(zero*x0)",
            "x2": f"{nested} + {' + '.join(['u1/900'] * 600)} - x2/(inner/2)/7",
        },
        sensors={
            "all": {"measures": "x0*gain + inner", "std": 1},
            "late": {"measures": "sqrt(t - 0.5) + x1", "std": 1, "during": [0.6, 1.5]},  # not a number before then
        },
    )


def random_formulas():
    """One step of a map, so that each state of the next estimate is the value of one formula."""
    rng = np.random.default_rng(3)
    forms = ["({} + {})", "({} - {})", "({}*{})", "(-{})", "({})^2", "({}/(2 + sin({})))", "max({}, {})", "2^-tanh({})"]

    def formula(depth):
        if depth == 0:
            return rng.choice(["x0", "x1", "u0", "t", "p", "0.7", "(-0.3)"])
        return rng.choice(forms).format(formula(depth - 1), formula(rng.integers(depth)))

    return chain_problem(
        40,
        1,
        parameters={"p": -1.5},
        dynamics={f"x{i}": formula(5) for i in range(40)},
        time={"horizon": 1, "steps": 1, "scheme": "discrete"},
        sensors={"a": {"measures": "x0", "std": 1}},
    )


def notation():
    """One step of a map, whose inputs lie inside the tables and beyond their ends."""
    rng = np.random.default_rng(4)
    axis = np.sort(rng.uniform(-1, 1, 7))
    return load_problem(
        {
            "name": "chain",
            "states": {"a": 12, "b": 12, "c": 4, "d": 2},
            "controls": ["u"],
            "parameters": {"A": rng.normal(size=(4, 4))},
            "tables": {
                "unused": {"x": [0, 1], "values": [0, 1]},
                "line": {"x": axis, "values": rng.normal(size=7)},
                "sheet": {"x": axis, "y": axis[1:5], "values": rng.normal(size=(7, 4))},
                "held": {"x": [0, 0.1], "values": [1, 2], "outside": "hold"},
            },
            "dynamics": {
                "a": "line(tanh(a)*2) + line(0.2) + held(u)",
                "b": "sheet(sin(a), cos(b))",
                "c": "solve(A + diag(sin(c)), c) + solve(A, c)",
                "d": "if([1, -1]*(1 + d[0]^2) >= 0, sqrt([1, -1]*(1 + d[1]^2)), u)",
            },
            "sensors": {"gps": {"measures": "line(d)", "std": 1}},
            "cost": "unused(u)",
            "time": {"horizon": 1, "steps": 1, "scheme": "discrete"},
            "initial": {"mean": rng.normal(size=30), "std": 1},
        }
    )


PROBLEMS = {
    **{
        scheme: lambda s=scheme: load_problem(MISSION, {"name": "chain", "time.scheme": s})
        for scheme in ("sde", "euler")
    },
    "discrete": lambda: spring("discrete").problem,
    "functions": every_function,
    "random": random_formulas,
    "notation": notation,
    "uncertain": lambda: chain_problem(1, 1, 1, parameters={"b": {"mean": 2, "std": 1}}, dynamics={"x0": "b*u0"}),
    "known": lambda: chain_problem(
        2, 5, limits={"u0": [0, 1], "a": {"norm": ["u0", "u3", "u4"], "max": 2}, "b": {"norm": ["u1", "u2"], "max": 1}}
    ),
}


@pytest.fixture(params=PROBLEMS)
def flight(here, request):
    """A loaded run, first estimates, readings (step, path, sensor), and what the API makes of them."""
    run = load_run(save_run(made_up_run(PROBLEMS[request.param](), seed=5), "run", plots=False).path)
    rng, reads = np.random.default_rng(0), run.controller().reads
    estimates = run.problem.initial_mean + 0.1 * rng.standard_normal((PATHS, len(run.problem.states)))
    estimates[0] = run.problem.initial_mean  # the exports are left to find this one
    readings = np.where(reads[:, None], rng.standard_normal((len(reads), PATHS, reads.shape[1])), np.nan)
    due = np.stack([flown(run.controller(e), readings[:, i]) for i, e in enumerate(estimates)], axis=1)
    assert np.isfinite(due).all()
    for limit in run.policy.norm_limits:
        assert np.linalg.norm(due[..., limit.controls], axis=-1).max() == pytest.approx(limit.most)
    return run, estimates, readings, due


def assert_close(got, due):
    np.testing.assert_allclose(got, due, rtol=1e-10, atol=1e-11)


def test_the_python_export_and_batches_give_the_apis_controls(flight):
    run, estimates, readings, due = flight
    exported = runpy.run_path(str(export(run, to="python")))["Controller"]
    for make in (run.controller, exported):
        assert_close(flown(make(estimates), readings), due)
        assert_close(flown(make(), readings)[:, 0], due[:, 0])
        assert_close(flown(spent := make(list(estimates[1])), readings[:, 1].tolist()), due[:, 1])
        with pytest.raises(IndexError):
            spent.step(readings[0, 0])


C_DRIVER = """
#include <stdio.h>
#include "policy.h"
static int fill(double *values, int count) {
    while (count--) if (scanf("%lf", values++) != 1) return 0;
    return 1;
}
int main(void) {
    chain_controller controller;
    double estimate[CHAIN_STATES], readings[CHAIN_SENSORS], u[CHAIN_CONTROLS];
    for (int path = 0; fill(estimate, CHAIN_STATES); path++) {
        chain_init(&controller, path ? estimate : NULL);
        while (controller.k < CHAIN_STEPS) {
            if (!fill(readings, CHAIN_SENSORS) || chain_step(&controller, readings, u)) return 1;
            for (int i = 0; i < CHAIN_CONTROLS; i++) printf("%.17g ", u[i]);
            for (int i = 0; i < CHAIN_STATES; i++) printf("%.17g ", controller.estimate[i]);
        }
        if (!chain_step(&controller, readings, u)) return 1;
    }
    return 0;
}
"""


def as_text(estimates, readings):
    return "\n".join(" ".join(map(str, [*e, *readings[:, i].ravel()])) for i, e in enumerate(estimates))


def assert_printed(printed, due):
    assert_close(np.array(printed.split(), dtype=float), due.swapaxes(0, 1).ravel())


@needs_c
def test_the_c_export_gives_the_apis_controls(flight):
    run, estimates, readings, due = flight
    export(run, "policy.h")
    assert_printed(run_c(C_DRIVER, given=as_text(estimates, readings), libraries=["-lm"]), due)
    if shutil.which("c++"):
        subprocess.run(["c++", "-std=c++11", *STRICT, "-fsyntax-only", "-x", "c++", "main.c"], check=True)


@needs_c
@pytest.mark.filterwarnings("ignore:.*single precision")
def test_the_single_c_export_is_near_the_apis_controls_and_errs_as_much_as_its_emulation(flight):
    run, estimates, readings, due = flight
    export(run, "policy.h", precision="single")
    driver = C_DRIVER.replace("double", "float").replace("%lf", "%f").replace('g ", ', 'g ", (double)')
    printed = run_c(
        driver, given=as_text(estimates, readings), compiler=["cc", "-std=c99", *NO_DOUBLE], libraries=["-lm"]
    )
    got = np.array(printed.split(), dtype=float).reshape(PATHS, len(due), -1).swapaxes(0, 1)
    emulated = flown(SingleController(run.problem, run.policy, estimates), readings)
    assert emulated.dtype == np.float32 and not re.search(r"\bdouble\b", Path("policy.h").read_text())
    np.testing.assert_allclose(got, due, rtol=1e-3, atol=1e-4)
    assert 0.1 < np.abs(emulated - due).mean() / np.abs(got - due).mean() < 10


@needs_c
@pytest.mark.skipif(not shutil.which("nm"), reason="needs nm")
@pytest.mark.filterwarnings("ignore:.*single precision")
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("problem", ["known", "discrete", "functions"])
def test_a_header_is_freestanding_and_links_only_what_its_model_calls(here, problem, precision):
    export(made_up_run(PROBLEMS[problem]()), "policy.h", precision=precision)
    Path("bare.c").write_text(
        '#include "policy.h"\n'
        "void fly(chain_controller *c) { chain_init(c, 0); chain_step(c, c->estimate, c->estimate); }\n"
    )
    bare = [*STRICT, *NO_DOUBLE, "-ffreestanding", "-nostdinc", "-fno-stack-protector", "-c", "bare.c"]
    library = {"pow", "hypot", *FUNCTIONS} - {"abs", "sign", "min", "max", "norm"} if problem == "functions" else set()
    for compiler in (["cc", "-std=c99"], ["c++", "-x", "c++"]):
        if shutil.which(compiler[0]):
            subprocess.run([*compiler, *bare], check=True)
            linked = subprocess.check_output(["nm", "-u", "bare.o"], text=True).split()
            names = {name.lstrip("_") for name in linked} - {"U", "GLOBAL_OFFSET_TABLE_"}
            assert names == {name + "f" * (precision == "single") for name in library}


OCTAVE_DRIVER = """
given = load('given.txt');
for path = 1:size(given, 1)
    controller = chain_controller();
    n = numel(controller.states);
    if path > 1
        controller = chain_controller(given(path, 1:n));
    end
    for readings = reshape(given(path, n + 1:end), numel(controller.sensors), [])
        u = controller.step(readings);
        fprintf('%.17g ', u, controller.estimate);
    end
end
"""


@needs_octave
def test_the_matlab_export_gives_the_apis_controls(flight):
    run, estimates, readings, due = flight
    export(run, to="matlab")
    Path("given.txt").write_text(as_text(estimates, readings))
    assert_printed(run_octave(OCTAVE_DRIVER), due)


@needs_octave
def test_the_documented_lines_apply_a_mat_file(here):
    page = (Path(__file__).parents[2] / "docs/commands.md").read_text("utf-8")
    lines = next(block for block in page.split("```") if block.startswith("matlab\np = load(")).removeprefix("matlab")
    run = made_up_run(chain_problem(name="pendulum", limits={"u0": [-0.1, 0.1]}))
    export(run, to="mat")
    printed = run_octave(f"k = 3; x = [1; NaN; 3];{lines}fprintf('%.17g ', u);")
    assert_close(np.array(printed.split(), dtype=float), run.policy(2, [1, run.policy.x_ref[2, 1], 3]))


def test_the_mat_file_holds_the_filter_and_the_norm_limits_and_no_step_length_on_an_uneven_grid(covctl):
    run = save_run(made_up_run(load_problem(MISSION)), "run", plots=False)
    assert "--to matlab" in covctl("export", "run", "--to", "mat").stderr
    mat = loadmat("mission_policy.mat")
    assert_close(mat["L"], run.policy.L)
    assert mat["reads"][:3].tolist() == [[1, 1], [1, 0], [1, 1]] and "dt" not in mat
    assert (mat["norm_members"].tolist(), mat["norm_max"].tolist()) == ([[1, 1, 0]], [[0.35]])


@pytest.mark.parametrize("file", ["my-controller.m", "2nd.m", "end.m", "until.m", "step.m", "isfinite.m"])
def test_a_matlab_class_needs_a_file_name_that_can_be_its_own(here, file):
    with pytest.raises(RunError, match="cannot be the name"):
        export(made_up_run(chain_problem()), file)
    assert not list(here.iterdir())


@needs_c
@pytest.mark.filterwarnings("ignore:the export uses")
@pytest.mark.parametrize("text", HOSTILE_TEXTS[6:10])
def test_no_name_of_the_users_reaches_the_models_code(here, text):
    problem = chain_problem(
        1,
        1,
        name=text,
        parameters={"out": 2, "np": {"mean": 1, "std": 1}},
        definitions={"v0": "out*x0", "θ": "v0 + np", "end": "θ^2"},
        dynamics={"x0": "end*u0"},
        sensors={"größe": {"measures": "θ", "std": 1}},
        limits={text: {"norm": ["u0"], "max": 9}} if text.isprintable() and len(text) < 100 else {},
    )
    run, name = made_up_run(problem), identifier(problem.name)
    (due,) = run.controller().step(0.5)
    assert runpy.run_path(str(export(run, "policy.py")))["Controller"]().step(0.5) == pytest.approx([due])
    export(run, "policy.h")
    body = f"{name}_controller c; double z = 0.5, u; {name}_init(&c, 0); {name}_step(&c, &z, &u);"
    shown = f'printf("%s %.9f", {name}_sensor_names[0], u);'
    main = f'#include <stdio.h>\n#include "policy.h"\nint main(void) {{ {body} {shown} }}\n'
    assert run_c(main, libraries=["-lm"]) == f"größe {due:.9f}"
    if shutil.which("octave"):
        script = f"c = {export(run, to='matlab').stem}(); fprintf('%s %.9f', c.sensors{{1}}, c.step(0.5));"
        assert run_octave(script) == f"größe {due:.9f}"
