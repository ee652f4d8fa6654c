"""Problem texts and comparisons that the reader's tests share."""

import re
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np

from covctl_cli.problem.formulas.expression import FUNCTIONS, Name, Number, Operation

ROOT = Path(__file__).parents[2]
MANUAL = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("problem-file.md", "notation.md"))
SHIPPED = sorted((ROOT / "problems").glob("*.yaml"))

# It uses every section. Tests name its lines by number.
CLEAN = """\
name: swing
description: A test.
states: [theta, omega]
controls: [u]
parameters:
  alpha: 0.04
  mass: 10
definitions:
  gravity: 4*sin(theta)
dynamics:
  theta: omega
  omega: gravity - 0.5*omega + u/mass
diffusion:
  omega: [alpha*u, 0.0001]
cost:
  running: 0.01*u^2
  terminal: theta^2
time: {horizon: 4, dt: 0.01}
initial:
  mean: [-pi, 0]
  std: [0.1, 0.2]
target:
  mean: [0, 1]
  covariance: [[0.04, 0.01], [0.01, 0.09]]
  match: at_most
constraints:
  - keep: omega <= 5
    risk: 0.01
    during: [1, 2]
limits: {u: [-5, 6]}
guess: {u: 0.5*sin(t)}
solver: {seed: 3}
"""

# It uses the keys that CLEAN does not. Tests name its lines by number.
MISSION = """\
name: hop
states: [x, v]
controls: [a, b, dv]
parameters:
  g: 9.81
  mass: {mean: 1.5, std: 0.1}
  weight: mass*g
  T: {min: 3, max: 9, guess: 4}
definitions:
  energy: v^2/2 + g*x
  push: a + b
dynamics: {x: v, v: (push - weight)/mass}
diffusion: {v: [0.1]}
impulses:
  at: [0, 1]
  jump: {v: dv}
  diffusion: {v: [0.01*dv, 0.002]}
  cost: abs(dv)
sensors:
  range: {measures: x, std: 0.05 + 0.01*x^2, during: [0.5, T], every: 2}
  speed: {measures: v, std: 0.1}
cost: {running: a^2 + b^2, quantile: 0.9}
time: {grid: [0, 0.5, 1, 2, 2.5, T]}
initial: {mean: [0, 0], std: [0.2, 0.1], error_std: [0.1, 0.1]}
waypoints:
  - {at: 2, states: [energy, x], mean: [20, 1], std: [1, 0.1], match: at_most}
  - {at: 1, states: [v], mean: [2]}
target: {std: [0.1, 0.1]}
constraints:
  - {keep: [x <= 3, x >= -1], risk: 0.01, during: [0.7, 2.5], over: path}
limits:
  a: [0, 30]
  engine: {norm: [a, b], max: 25}
guess: {a: weight, x: t/T}
"""

# It is written in vectors, matrices and tables. Tests name its lines by number.
VECTORS = """\
name: probe
states: {r: 2, v: 2, mass: 1}
controls: {f: 2, vent: 1}
parameters:
  g: [0, -3.7]
  R: [[2, 0.5], [0.5, 1]]
  wind: {mean: 0, std: [0.1, 0.2]}
  beacon: {min: [0, 1], max: 5}
tables:
  drag: {x: [0, 1, 3], values: [0, 0.1, 0.5]}
definitions:
  air: v - wind
dynamics:
  r: v
  v: (f - drag(norm(air))*air)/mass + g
  mass: -vent
diffusion:
  v: [0.01*f, 0.2]
noise: {v: [0.3, 0.4], mass: 0.5}
impulses: {at: [0, 1], jump: {v: R @ f}, noise: {v: 0.01}}
sensors:
  gps: {measures: r - beacon, std: [1, 2]}
cost: f @ R @ f
time: {horizon: 2, steps: 4}
initial:
  mean: {r: [1, 2], v: 0, mass: 9}
  std: {r: 0.5, v: [0.1, 0.2], mass: 0}
target:
  states: [r, air]
  mean: {r: -g, air: 0}
  covariance: {r: R, air: 0.25}
constraints:
  - {keep: abs(r) <= [8, 9], risk: 0.01}
limits:
  f: [-5, [6, 7]]
  engine: {norm: f, max: 8}
guess: {f: -9*g, r: [t, 2*t]}
"""


def edited(*changes, text=CLEAN):
    """`text` with each (old, new) pair replaced."""
    for old, new in changes:
        assert old in text, old
        text = text.replace(old, new)
    return text


def assert_one_report(message, line, cause, fix):
    first, text, last = message.split("\n")[0], message.split("\n")[1], message.split("\n")[-1]
    assert re.findall(r"case\.yaml:(\d+):", message) == [str(line)]
    assert cause in first
    assert text.startswith("    in:  ") or "missing" in cause
    assert last.startswith("    fix: ")
    assert fix in (first if fix.startswith("line ") and fix[-1].isdigit() else last)


def content(value):
    """Plain data that is equal for two problems only if they agree in every bit but where they came from."""
    if is_dataclass(value):
        names = [field.name for field in fields(value) if field.name not in ("document", "data_sources")]
        return {name: content(getattr(value, name)) for name in names}
    if isinstance(value, np.ndarray):
        return value.shape, str(value.dtype), value.tobytes().hex()
    if isinstance(value, dict):
        return [(key, content(item)) for key, item in value.items()]
    if isinstance(value, tuple):
        return [content(item) for item in value]
    return repr(value)


def random_expression(random, depth, names="xyz", numbers=(0.5, 1.0, 2.0, 3.0, 0.1, 1.7, 1e-4, 2500.0)):
    if depth == 0 or random.random() < 0.1:
        return Name(random.choice(names)) if random.random() < 0.6 else Number(random.choice(numbers))
    counts = {"add": None, "mul": None, "neg": 1, "div": 2, "pow": 2}
    if random.random() < 0.3:
        counts = FUNCTIONS
    operator = random.choice(sorted(counts))
    count = counts[operator] or random.randint(2, 3)
    return Operation(operator, tuple(random_expression(random, depth - 1, names, numbers) for _ in range(count)))
