"""Readings that cannot be used, in every language, against controls that are worked out here."""

import math
import runpy
import shutil
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from covctl_cli import export
from covctl_cli.runs.rounding import SingleController
from tests.fixtures import chain_problem, made_up_run
from tests.runs.languages import NO_DOUBLE, needs_c, needs_octave, run_c, run_octave

NAN, INF = math.nan, math.inf
STEPS, DT = 4, 0.25
X_REF = [[1 + k / 4, 0.5 - k / 8] for k in range(STEPS + 1)]
U_REF = [0.25, -0.5, 0.125]
K = np.array([[-4, 4], [3, 2], [1, -2]])
L = np.array([[0.5, 0.25], [-0.25, 2]])  # each reading moves both states
LIMITS = {"u2": [-1, 1], "engine": {"norm": ["u0", "u1"], "max": 2}}


class Case(NamedTuple):
    readings: list
    unusable: tuple = ()  # (step, reading) for each that is finite, and yet must be missed
    restart: int | None = None  # the step whose prediction is not finite
    first: tuple = (1, 0.5)


def direct_cases(largest):
    """`largest` is the largest number of the precision in use."""
    fine = [1.25, 0.25]
    return [
        Case([fine] * 4),
        Case([[NAN, 0.25], fine, [1.5, INF], [-INF, -NAN]]),
        Case([[largest / 1e3, NAN], [0, -largest / 1e3], [largest / 4.5, 0], fine]),  # only the norm overflows
        Case([[largest, 0.25], [largest, largest], [NAN, -largest], fine], ((0, 0), (0, 1), (1, 0), (1, 1), (2, 1))),
    ]


def filtered_cases(largest):
    """The second sensor is read at steps 0 and 2."""
    fine = [1.25, 0.75]
    return [
        Case([fine, [1.25, NAN], fine, [1.25, INF]]),
        Case([[NAN, 0.75], fine, [1.25, -INF], fine]),
        Case([[NAN, INF], [INF, 0.75], fine, [NAN, NAN]]),
        Case([fine] * 4, ((0, 1),), first=(-0.125, 0.5)),  # the expected reading is the root of a negative number
        Case([[1.25, largest], fine, fine, fine], ((0, 0), (0, 1))),  # the estimate overflows
        Case([fine, [largest / 2, 0], fine, fine], ((1, 0),)),  # only the feedback does
        Case([[largest / 1e3, 0.75], fine, fine, fine], restart=0),  # only the prediction does
        Case([fine] * 4, ((0, 0), (0, 1)), restart=0, first=(NAN, 0.5)),
    ]


def run_of(filtered):
    sections = {
        "dynamics": {"x0": "x1", "x1": "u0 + u2 - x1^2"},
        "sensors": {"a": {"measures": "x0", "std": 1}, "b": {"measures": "sqrt(x0)", "std": 1, "every": 2}},
        "impulses": {"at": [0.5], "jump": {"x1": "u1/8"}},
    }
    time, initial = {"horizon": 1, "steps": STEPS, "scheme": "euler"}, {"mean": [1, 0.5], "std": [1, 1]}
    run = made_up_run(chain_problem(2, 3, time=time, initial=initial, limits=LIMITS, **(sections if filtered else {})))
    each_step = np.ones((STEPS, 1, 1))
    policy = replace(run.policy, x_ref=np.array(X_REF), u_ref=each_step[:, 0] * U_REF, K=each_step * K)
    if filtered:
        policy = replace(policy, filter=replace(policy.filter, L=each_step * L))
    return replace(run, solution=replace(run.solution, policy=policy))


def control(k, x):
    """By an angle, so that no norm is formed of large numbers."""
    deviation = [value - aim if math.isfinite(value) else 0 for value, aim in zip(x, X_REF[k], strict=True)]
    a, b, c = (U_REF + K @ deviation).tolist()
    if math.hypot(a, b) > 2:
        a, b = 2 * math.cos(math.atan2(b, a)), 2 * math.sin(math.atan2(b, a))
    return [a, b, min(max(c, -1), 1)]


def due_rows(case, filtered):
    """For each step: the control, the estimate, `missed` and `restarts`. Without a filter, also the law alone."""
    x, missed, restarts = list(case.first), 0, 0
    for k, readings in enumerate(case.readings):
        due = [0] if filtered and k % 2 else [0, 1]
        used = [j for j in due if math.isfinite(readings[j]) and (k, j) not in case.unusable]
        missed += len(due) - len(used)
        if filtered:
            x = x + sum((L[:, j] * (readings[j] - (math.sqrt(x[0]) if j else x[0])) for j in used), np.zeros(2))
        else:
            x = [readings[j] if j in used else X_REF[k][j] for j in due]
        u = control(k, x)
        if k == case.restart:
            x, restarts = X_REF[k + 1], 1
        elif filtered:
            speed = x[1] + u[1] / 8 * (k == 2)
            x = [x[0] + DT * speed, speed + DT * (u[0] + u[2] - speed**2)]
        yield [*u, *x, missed, restarts, *([] if filtered else u)]


@pytest.fixture(params=[False, True], ids=["direct", "filtered"])
def filtered(here, request):
    return request.param


def trial(filtered, number=np.float64):
    """The cases, and what is due (case, step, figure)."""
    cases = (filtered_cases if filtered else direct_cases)(float(np.finfo(number).max))
    due = np.array([list(due_rows(case, filtered)) for case in cases])
    assert np.isfinite(due).all()
    return cases, due


def assert_due(got, due, number=np.float64):
    tolerance = 1e3 * np.finfo(number).eps
    np.testing.assert_allclose(np.array(got, float).reshape(due.shape), due, rtol=tolerance, atol=tolerance)


def python_controller(run, kind):
    """Its class, and the feedback law alone."""
    if kind == "api":
        return run.controller, run.policy
    module = runpy.run_path(str(export(run, to="python")))
    return module["Controller"], module["policy"]


def python_rows(controller, law, readings):
    rows = []
    for k, z in enumerate(readings):
        u = controller.step(z)
        counts = [np.broadcast_to(count, u.shape[:-1])[..., None] for count in (controller.missed, controller.restarts)]
        rows.append(np.concatenate([u, controller.estimate, *counts, *([law(k, z)] if law else [])], axis=-1))
    return np.stack(rows, axis=-2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["api", "export"])
def test_python_goes_on_and_each_path_of_a_batch_has_its_own_counts(filtered, kind):
    (make, law), (cases, due) = python_controller(run_of(filtered), kind), trial(filtered)
    law = None if filtered else law
    assert_due([python_rows(make(case.first), law, case.readings) for case in cases], due)
    batch = np.array([case.readings for case in cases]).swapaxes(0, 1)
    assert_due(python_rows(make([case.first for case in cases]), law, batch), due)


@pytest.mark.parametrize("kind", ["api", "export"])
def test_one_path_has_plain_counts_and_one_estimate_can_start_a_batch(filtered, kind):
    make, _ = python_controller(run_of(filtered), kind)
    single, batch, readings = make(), make(), np.array([[NAN, INF], [1, 1], [1, NAN]])
    assert single.missed == single.restarts == 0
    single.step([None, 1])
    batch.step(readings)
    assert type(single.missed) is int and (single.missed, batch.missed.tolist()) == (1, [2, 0, 1])
    assert np.isnan(readings[0, 0]), "the caller's readings have been changed"


def test_the_emulation_of_single_precision_misses_what_overflows_a_float(filtered):
    run, (cases, due) = run_of(filtered), trial(filtered, np.float32)
    got = [python_rows(SingleController(run.problem, run.policy, case.first), None, case.readings) for case in cases]
    assert_due(got, due[..., :7], np.float32)


C_DRIVER = """
#include <stdio.h>
#include "policy.h"
static void show(const REAL *values, int count) { while (count--) printf("%.17g ", (double)*values++); }
int main(void) {
    chain_controller controller; /* one for all cases, so each start must clear the counts */
    REAL z[2], u[3];
    while (scanf(TWO, z, z + 1) == 2) {
        chain_init(&controller, z);
        for (int k = 0; k < CHAIN_STEPS; k++) {
            if (scanf(TWO, z, z + 1) != 2 || chain_step(&controller, z, u) != 0) return 1;
            show(u, 3), show(controller.estimate, 2), printf("%d %d ", controller.missed, controller.restarts);
            if (!FILTERED) chain_policy(k, z, u), show(u, 3);
        }
        const int missed = controller.missed;
        if (chain_step(&controller, z, u) != 1 || controller.missed != missed) return 1;
    }
    return 0;
}
"""


def as_text(cases):
    return "\n".join(" ".join(map(str, [*case.first, *np.ravel(case.readings)])) for case in cases)


@needs_c
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("compiler", ["cc -std=c99", "cc -std=c99 -O3 -ffast-math", "c++ -x c++ -O2 -ffast-math"])
def test_c_goes_on_and_still_returns_zero(filtered, precision, compiler):
    if not shutil.which(compiler.split()[0]):
        pytest.skip("needs a C++ compiler")
    number, real, two = (np.float32, "float", "%f %f") if precision == "single" else (np.float64, "double", "%lf %lf")
    cases, due = trial(filtered, number)
    with warnings.catch_warnings(action="ignore"):  # of what single precision loses
        export(run_of(filtered), "policy.h", precision=precision)
    driver = f'#define REAL {real}\n#define TWO "{two}"\n#define FILTERED {int(filtered)}{C_DRIVER}'
    printed = run_c(driver, given=as_text(cases), compiler=[*compiler.split(), *NO_DOUBLE], libraries=["-lm"])
    assert_due(printed.split(), due, number)


OCTAVE_DRIVER = """
for given = load('given.txt')'
    controller = chain_controller(given(1:2));
    for z = reshape(given(3:end), 2, [])
        u = controller.step(z);
        fprintf('%.17g ', u, controller.estimate, controller.missed, controller.restarts);
        if ~filtered
            fprintf('%.17g ', controller.policy(controller.k - 1, z));
        end
    end
end
"""


@needs_octave
def test_matlab_goes_on(filtered):
    cases, due = trial(filtered)
    export(run_of(filtered), to="matlab")
    Path("given.txt").write_text(as_text(cases))
    assert_due(run_octave(f"filtered = {int(filtered)};{OCTAVE_DRIVER}").split(), due)
