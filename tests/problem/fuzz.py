"""Feeds the reader damaged problems: python -m tests.problem.fuzz [SECONDS] [FIRST_SEED]

Each case must be refused with a printable ProblemError, or else survive a dump and a conversion to sympy.
"""

import faulthandler
import itertools
import re
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path
from random import Random

import sympy
import yaml

from covctl_cli.model.derive import derive
from covctl_cli.model.equations import equations_of
from covctl_cli.problem import ProblemError, dump_problem, format_expression, load_problem, printable, unused_names
from covctl_cli.problem.formulas.symbolic import to_sympy
from covctl_cli.problem.layout import KEYS
from tests.problem.examples import CLEAN, MISSION, SHIPPED, VECTORS, content, random_expression

_TEXTS = [CLEAN, MISSION, VECTORS] * 8 + [path.read_text(encoding="utf-8") for path in SHIPPED]
_SIGNS = [*"[]{}(),:#&*!|>-?'\"%@`\\\t\n\r ^/+=<.~_", ": ", ", ", "\n  ", "\n- ", "---\n", "&a ", "*a", "<<: *a", "**"]
_ODD = [
    *"−·×²⁻π√°≤θµ₁½٣\xa0\u200b\u2028\x85\x00\x1b\ufeff\ufdd0\U0001f600",
    "!!str ",
    "\\ud800",
    '"\\0"',
    "%YAML 9.9\n",
]
_VALUES = [
    *(
        "0",
        "-0",
        "1",
        "2",
        "-1",
        "0.5",
        "010",
        "1e308",
        "-1e308",
        "1e-308",
        "5e-324",
        "1e154",
        "9" * 400,
        "0,5",
        "9^9^9",
    ),
    *(".inf", "-inf", "nan", "null", "~", "on", "''", "pi", "t", "u", "x", "theta", "omega", "alpha", "gravity", "1/0"),
    *(
        "[]",
        "{}",
        "[[]]",
        "[1]",
        "[0, 0]",
        "[[1], [2]]",
        "[[1, 1], [1, 1]]",
        "[null, 1]",
        "{theta: 1, omega: 2}",
        "[{}]",
    ),
    *("x <= 1", "0 < u < 1", "{keep: u > t, risk: 0.5}", "discrete", "gradient", "max(1, t)", "<<", "'a\\nb'"),
    *("T", "T/2", "mass", "energy", "{mean: 1, std: 0}", "{min: -1, max: 1}", "{min: 1e-300, max: 1e300}", "path"),
    *("r", "v[1]", "g", "R", "R @ g", "[r, v]", "eye(2)", "[g, [1]]", "drag(r)", "solve(R, f)", "if(t < 1, g, 0)"),
]
_KEYS = sorted(
    {key for keys in KEYS.values() for key in keys} | {"theta", "omega", "u", "alpha", "range", "pi", "0", "1"}
)
_PATHS = [
    *KEYS[""],
    "alpha",
    "mass",
    "T",
    *(f"{section}.{key}" for section in KEYS if section for key in KEYS[section]),
]
_PATHS += ["mass.std", "T.max", "waypoints.0.at", "waypoints.1.mean", "sensors.range.std", "limits.engine.norm"]
_PATHS += ["g[1]", "R[0, 1]", "initial.mean.r", "initial.std.v[1]", "dynamics.v[0]", "limits.f[1]", "states.r"]
_PATHS += ["target.covariance.r", "target.mean.air[0]", "diffusion.v[1]", "noise.r", "guess.r[0]", "drag.x"]
_EXTREMES = (0.0, 0.5, 1.0, 2.0, 9.0, 999.0, 1e-300, 1e300)


def _value(random):
    if random.random() < 0.2:
        return format_expression(random_expression(random, 4, ("theta", "u", "t", "alpha"), _EXTREMES))
    return random.choice(_VALUES)


def _damaged(text, random):
    lines = text.split("\n")
    at, line = random.randrange(len(text) + 1), random.randrange(len(lines))
    match random.randrange(7):
        case 0:
            return text[:at] + random.choice(_SIGNS + _ODD) * random.choice((1, 1, 1, 2, 150)) + text[at:]
        case 1:
            return text[:at] + text[at + random.choice((1, 1, 3, 40)) :]
        case 2:
            lines.insert(random.randrange(len(lines)), lines[line] if random.random() < 0.5 else lines.pop(line))
        case 3:
            lines[line] = f"{lines[line].partition(':')[0]}: {_value(random)}"
        case 4:
            word = random.choice(re.findall(r"\w+", text) or ["x"])
            return random.choice(_KEYS + _ODD + ["null", "sin", "no"]).join(re.split(rf"\b{word}\b", text))
        case _:
            if words := list(re.finditer(r"[\w.]+", text)):
                word = random.choice(words)
                return text[: word.start()] + _value(random) + text[word.end() :]
    return "\n".join(lines)


def _override(random):
    path = [random.choice(_PATHS), *random.choices([*_KEYS, *["theta", "u", "0"] * 10], k=random.choice((0, 0, 1, 2)))]
    return f"{'.'.join(path)}={_value(random)}"


def _case(seed, folder):
    random = Random(seed)
    text = random.choice(_TEXTS)
    overrides = [_override(random) for _ in range(random.choice((0, 0, 0, 1, 1, 3)))]
    for _ in range(random.choice((0, 0, 1) if overrides else (1, 1, 1, 2, 5))):
        text = _damaged(text, random)
    if random.random() < 0.05:
        try:
            if isinstance(data := yaml.safe_load(text), dict):
                return data, overrides
        except (yaml.YAMLError, ValueError):
            pass
    data = bytearray(text.encode(random.choice(["utf-8"] * 12 + ["utf-16", "utf-32", "cp1252", "cp1253"]), "replace"))
    if data and random.random() < 0.05:
        data[random.randrange(len(data))] = random.randrange(256)
    (folder / "case.yaml").write_bytes(data)
    return folder / "case.yaml", overrides


def run_case(seed, folder):
    """Returns "read" or "refused"; anything else is a failure."""
    source, overrides = _case(seed, folder)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            problem = load_problem(source, overrides)
        except ProblemError as error:
            assert printable(str(error)) == str(error) and "fix: " in str(error)
            return "refused"
        unused_names(problem)
        (folder / "dump.yaml").write_text(dump_problem(problem), encoding="utf-8")
        assert content(load_problem(folder / "dump.yaml")) == content(problem)
    if problem.tables or "if(" in dump_problem(problem):  # only the model knows these in sympy
        derive(equations_of(problem)[0])
        return "read"
    names = {name: sympy.Symbol(name, real=True) for name in (*problem.states, *problem.controls, *problem.parameters)}
    names["t"] = sympy.Symbol("t", real=True)
    for name, definition in problem.definitions.items():
        names[name] = to_sympy(definition, names)
    for expression in (*problem.drift, problem.running_cost, problem.terminal_cost):
        to_sympy(expression, names)
    return "read"


def main(seconds=600, first_seed=0):
    outcomes, slowest, end = Counter(), 0.0, time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as folder:
        for seed in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(first_seed)):
            faulthandler.dump_traceback_later(60, exit=True)  # a hang
            start = time.process_time()
            try:
                outcomes[run_case(seed, Path(folder))] += 1
            except Exception:
                outcomes["failed"] += 1
                print(f"seed {seed}: {traceback.format_exc(limit=-2)[-1000:]}", flush=True)
            slowest = max(slowest, time.process_time() - start)
    print(f"{outcomes.total()} cases: {dict(outcomes)}; the slowest took {slowest:.2f} s")
    return outcomes["failed"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
