"""The problems to measure: shipped ones, and generated ones of any size."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.processes import CHECKOUT
from benchmarks.timing import median_run
from covctl_cli.problem import Problem, load_problem
from covctl_cli.problem.definition import Array
from covctl_cli.solver import prepare, solve
from covctl_cli.solver.solution import Solution

SHIPPED = sorted(file.stem for file in (CHECKOUT / "problems").glob("*.yaml"))


def file_of(name: str) -> Path:
    return CHECKOUT / "problems" / f"{name}.yaml"


def shipped(name: str, **settings: str | int) -> Problem:
    return load_problem(file_of(name), {f"solver.{key}": value for key, value in settings.items()})


def median_solve(problem: Problem, repeats: int, seconds: Callable[[Solution], float]) -> Solution:
    """The median by `seconds` of several solves, with the compiled code loaded beforehand."""
    prepare(problem)
    return median_run(lambda: solve(problem), seconds, repeats)


def chain(masses: int = 20, steps: int = 200) -> dict[str, Any]:
    """Masses between two walls on hardening springs, every second one driven, are brought from a bow to rest."""
    q, v = [f"q{i}" for i in range(masses)], [f"v{i}" for i in range(masses)]
    controls = [f"u{i}" for i in range(0, masses, 2)]
    ends = ["0", *q, "0"]
    springs = {f"s{i}": f"k*({ends[i + 1]} - {ends[i]}) + k3*({ends[i + 1]} - {ends[i]})^3" for i in range(masses + 1)}
    forces = [f"s{i + 1} - s{i} - c*v{i}" + (f" + u{i}" if i % 2 == 0 else "") for i in range(masses)]
    bow = 2 * np.sin(np.pi * np.arange(1, masses + 1) / (masses + 1))
    return {
        "name": "chain",
        "states": q + v,
        "controls": controls,
        "parameters": {"k": 4, "k3": 2, "c": 0.1, "noise": 0.02},
        "definitions": springs,
        "dynamics": dict(zip(q + v, v + forces, strict=True)),
        "diffusion": {v[i]: ["noise" if i == j else 0 for j in range(masses)] for i in range(masses)},
        "cost": {"running": " + ".join(f"{u}^2" for u in controls)},
        "time": {"horizon": 10, "steps": steps},
        "initial": {"mean": [*bow.tolist(), *[0] * masses], "std": [0.1] * (2 * masses)},
        "target": {"mean": [0] * (2 * masses), "std": [0.04] * masses + [0.08] * masses, "match": "at_most"},
    }


def dense_linear(A: Array, B: Array, steps: int) -> Problem:
    """x⁺ = A x + B u + noise on every state, at a cost of ½ (xᵀx + uᵀu) a step and ½ xᵀx at the end."""
    n, m = B.shape
    states, controls = [f"x{i}" for i in range(n)], [f"u{j}" for j in range(m)]
    rows = [
        " + ".join(f"({a!r})*{z}" for a, z in zip(row, states + controls, strict=True))
        for row in np.hstack([A, B]).tolist()
    ]
    squares = [f"0.5*{z}^2" for z in states + controls]
    return load_problem(
        {
            "states": states,
            "controls": controls,
            "dynamics": dict(zip(states, rows, strict=True)),
            "diffusion": dict(zip(states, (0.01 * np.eye(n)).tolist(), strict=True)),
            "cost": {"running": " + ".join(squares), "terminal": " + ".join(squares[:n])},
            "time": {"steps": steps, "scheme": "discrete"},
            "initial": {"mean": [1] * n, "std": [0.1] * n},
            "target": {"mean": [0] * n, "std": [0.1] * n, "match": "at_most"},
        }
    )
