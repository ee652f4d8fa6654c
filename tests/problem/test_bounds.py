"""Input past a stated limit is refused; large real problems are not."""

import re
import subprocess
import sys

import numpy as np
import pytest

from covctl_cli.problem import ProblemError, bounds, dump_problem, load_problem
from tests.problem.examples import CLEAN, MANUAL, MISSION, ROOT, content, edited


def with_drift(formula, definitions=()):
    return edited(("u/mass", formula), ("definitions:\n", "definitions:\n" + "".join(f"  {d}\n" for d in definitions)))


def with_parameters(value, count):
    return edited(("  g: 9.81\n", "  g: 9.81\n" + "".join(f"  p{i}: {value}\n" for i in range(count))), text=MISSION)


def aliases(first, later):
    return f"a0: &a0 {first}\n" + "".join(f"a{i + 1}: &a{i + 1} {later.replace('*', f'*a{i}')}\n" for i in range(40))


def chain(states, controls, steps):
    xs, us = [f"x{i}" for i in range(states)], [f"u{i}" for i in range(controls)]
    moments = {"mean": np.zeros(states), "covariance": np.eye(states) + 1 / 3}
    return {
        "states": xs,
        "controls": us,
        "dynamics": [f"sin({xs[i - 1]} - {x}) + {us[i % controls]}" for i, x in enumerate(xs)],
        "diffusion": np.eye(states),
        "cost": " + ".join(f"{name}^2" for name in xs + us),
        "time": {"horizon": 1, "steps": steps},
        "initial": moments,
        "target": moments,
    }


DOUBLING = ["d0: u", *(f"d{i + 1}: d{i}*d{i}" for i in range(60))]
TOO_MUCH = {
    "bytes": (CLEAN + "#" * 2_000_000, "2,000,000 bytes"),
    "lines": (CLEAN + "\n" * 50_000, "50,000 lines"),
    "lists in lists": (CLEAN + "x: " + "[" * 100_000, "20 levels"),
    "block lists in lists": (CLEAN + "x:\n" + "- " * 100_000, "20 levels"),
    "nesting by aliases": (aliases("[1]", "[*]"), "20 levels"),
    "alias expansion": (aliases("[1, 1]", "[*, *, *, *, *]"), "100,000 values"),
    "merge expansion": (aliases("{a: 1}", "{<<: [*, *, *, *, *, *, *, *]}"), "100,000 values"),
    "aliased text": (aliases("a" * 10_000, "[*, *, *]"), "1,000,000 characters"),
    "parentheses": (with_drift("(" * 5000 + "u" + ")" * 5000), "100 levels"),
    "divisions": (with_drift("u" + "/u" * 5000), "100 levels"),
    "powers": (with_drift("u" + "^u" * 5000), "100 levels"),
    "tokens": (with_drift("u" + "+u" * 200_000), "200,000 numbers"),
    "doubling definitions": (with_drift("d60", DOUBLING), "200,000 terms"),
    "many large formulas": (edited(("0.0001", "d16, " * 20), text=with_drift("u", DOUBLING[:17])), "2,000,000 terms"),
    "chained definitions": (with_drift("u", ["d0: u", *(f"d{i + 1}: sin(d{i})" for i in range(3000))]), "500 levels"),
    "definitions": (with_drift("u", [f"d{i}: 1" for i in range(5001)]), "5,000"),
    "a tower": (with_drift("9^9^9^9"), "1e308"),
    "a tower through names": (with_drift("u*c", ["a: 9", "b: a^a", "c: b^b"]), "1e308"),
    "a power of a state": (with_drift("omega^9^9"), "1,000"),
    "digits": (with_drift("9" * 100_000), "1e308"),
    "a name": (edited(("mass", "m" * 101)), "100 characters"),
    "a title": (edited(("swing", "s" * 1001)), "1,000 characters"),
    "states": (edited(("[theta, omega]", str([f"x{i}" for i in range(201)]))), "limit of 200"),
    "noises": (edited(("0.0001", "1, " * 200)), "limit of 200"),
    "constraints": (edited(("  - keep", "  - {keep: u < 1, risk: 0.1}\n" * 500 + "  - keep")), "limit of 500"),
    "inequalities": (edited(("omega <= 5", str(["u < 1"] * 501))), "limit of 500"),
    "sensors": (CLEAN + f"sensors: { {f's{i}': 1 for i in range(201)} }", "limit of 200"),
    "waypoints": (CLEAN + f"waypoints: {[1] * 501}", "limit of 500"),
    "uncertain parameters": (with_parameters("{mean: 1, std: 1}", 198), "limit of 200"),
    "free parameters": (with_parameters("{min: 1, max: 2}", 20), "limit of 20"),
    "steps": (edited(("dt: 0.01", "steps: 1e12")), "100,000"),
    "steps from dt": (edited(("dt: 0.01", "dt: 1e-320")), "100,000"),
    "samples": (edited(("seed: 3", "samples: 1e12")), "100,000,000"),
    "a guess": (edited(("dt: 0.01", "steps: 1e5"), ("sin(t)", "t" + "+t" * 100)), "limit of 100 "),
}


@pytest.mark.parametrize("case", TOO_MUCH)
def test_refused_with_the_limit_named(refusal, case):
    text, limit = TOO_MUCH[case]
    message = refusal(text)
    assert "limit" in message
    assert limit in message
    assert len(message) < 1000


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_refusals_take_little_memory(tmp_path):
    for index, (text, _) in enumerate(TOO_MUCH.values()):
        (tmp_path / f"{index}.yaml").write_text(text)
    code = (
        "import contextlib, pathlib, sys; from covctl_cli.problem import *\n"
        "for path in pathlib.Path(sys.argv[1]).iterdir():\n"
        "    with contextlib.suppress(ProblemError): load_problem(path)\n"
        "print(pathlib.Path('/proc/self/status').read_text())"
    )
    status = subprocess.check_output([sys.executable, "-c", code, tmp_path], cwd=ROOT, text=True)
    assert int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) < 300_000


def test_reading_stops_after_many_faults(refusal):
    message = refusal(with_drift(" + ".join(f"q{i}" for i in range(5000))))
    assert message.count("unknown name") == 100
    assert message.endswith("Reading stopped after 100 faults.")


@pytest.mark.parametrize("size", [(40, 10, 10_000), (120, 30, 1000), (2, 1, 100_000)])
def test_large_real_problems_are_read(load, size):
    problem = load_problem(chain(*size))
    assert (len(problem.states), len(problem.controls), problem.steps) == size
    assert content(load(dump_problem(problem))) == content(problem)


def test_size_and_steps_are_bounded_together():
    with pytest.raises(ProblemError, match="at most 10,000 steps"):
        load_problem(chain(40, 10, 10_001))


def test_the_manual_states_every_limit():
    limits = {name: value for name, value in vars(bounds).items() if name.startswith(("MAX_", "MIN_"))}
    assert [name for name, value in limits.items() if not re.search(rf"(?<![\d,]){value:,}(?!,?\d)", MANUAL)] == []
