"""Reads clean problem files."""
# mypy: ignore-errors

import copy
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

import numpy as np
import yaml

from covctl_cli.problem.definition import Constraint, Problem, Settings, Target
from covctl_cli.problem.errors import ProblemError
from covctl_cli.problem.evaluation import evaluate, names_in
from covctl_cli.problem.expression import Operation
from covctl_cli.problem.parser import Parser


def load_problem(source, overrides=None):
    try:
        if isinstance(source, Mapping):
            d = {"name": "problem", **copy.deepcopy(dict(source))}
        else:
            d = {"name": Path(source).stem, **yaml.safe_load(Path(source).read_text("utf-8"))}
        if not isinstance(overrides, Mapping):
            overrides = {k: yaml.safe_load(v) for k, v in (o.split("=", 1) for o in overrides or ())}
        for key, value in overrides.items():
            *path, last = ["parameters", key] if key in d.get("parameters", {}) else key.split(".")
            section = d
            for part in path:
                section = section[int(part)] if isinstance(section, list) else section.setdefault(part, {})
            section[last] = value
        return _read(d)
    except (OSError, KeyError, TypeError, ValueError, IndexError, yaml.YAMLError) as error:
        raise ProblemError(f"cannot read the problem: {error!r}") from error


def with_overrides(problem, overrides):
    return load_problem(problem.document, overrides)


def dump_problem(problem):
    return yaml.safe_dump({**problem.document, "solver": asdict(problem.settings)}, sort_keys=False)


def _read(d):
    states, controls, parameters = tuple(d["states"]), tuple(d["controls"]), {}
    parser = Parser()

    def parse(text):
        return parser.parse(str(text)).sides[0]

    def number(text):
        return float(text if isinstance(text, float) else evaluate(parse(text), parameters))

    def moments(section):
        numbers = np.vectorize(number, otypes=[float])
        spread = numbers(np.array(section.get("std", section.get("covariance")), dtype=object))
        spread = spread**2 if "std" in section else spread
        return numbers(np.array(section["mean"], dtype=object)), np.diag(spread) if spread.ndim == 1 else spread

    for name, text in d.get("parameters", {}).items():
        parameters[name] = number(text)
    definitions = {name: parse(text) for name, text in d.get("definitions", {}).items()}
    rows, time, target = d.get("diffusion", {}), d["time"], d["target"]
    p = max(map(len, rows.values()), default=0)
    horizon = number(time.get("horizon") or number(time["steps"]) * number(time.get("dt", 1)))
    steps = round(number(time.get("steps") or horizon / number(time["dt"])))
    times = np.linspace(0, horizon, steps + 1)
    constraints = []
    for c in d.get("constraints", []):
        formula = parser.parse(c["keep"], inequality=True)
        low, high = formula.sides if formula.relations[0][0] == "<" else formula.sides[::-1]
        excess = Operation("add", (low, Operation("neg", (high,))))
        start, end = map(number, c.get("during", [0, horizon]))
        grid = range(steps) if names_in(excess, definitions) & set(controls) else range(1, steps + 1)
        inside = [k for k in grid if start - 1e-9 <= times[k] <= end + 1e-9]
        constraints.append(Constraint(c["keep"], excess, number(c["risk"]), range(inside[0], inside[-1] + 1)))
    limits = np.array([[number(v) for v in d.get("limits", {}).get(c, [-np.inf, np.inf])] for c in controls])
    guess = None
    if "guess" in d:
        values = {**parameters, "t": times[:-1]}
        guess = np.column_stack([evaluate(parse(d["guess"].get(c, 0)), values) + np.zeros(steps) for c in controls])
    solver = dict(d.get("solver", {}))
    solver["tolerance"] = number(solver.get("tolerance", 0.1 if solver.get("method") == "gradient" else 0.02))
    return Problem(
        d["name"], d.get("description", ""), states, controls, parameters, definitions,
        tuple(parse(d["dynamics"][s]) for s in states),
        tuple(tuple(map(parse, rows.get(s, [0] * p))) for s in states),
        parse(d["cost"]["running"]), parse(d["cost"].get("terminal", 0)), time.get("scheme", "sde"), horizon, steps,
        *moments(d["initial"]),
        Target(tuple(map(states.index, target.get("states", states))), *moments(target), target.get("match", "equal")),
        tuple(constraints), limits[:, 0].copy(), limits[:, 1].copy(), guess, Settings(**solver), d,
    )  # fmt: skip
