"""Problem texts and comparisons that the reader's tests share."""

from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np

from covctl_cli.problem.formulas.expression import FUNCTIONS, Name, Number, Operation

ROOT = Path(__file__).parents[2]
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


def edited(*changes, text=CLEAN):
    """`text` with each (old, new) pair replaced."""
    for old, new in changes:
        assert old in text, old
        text = text.replace(old, new)
    return text


def content(value):
    """Plain data that is equal for two problems only if they agree in every bit but their documents."""
    if is_dataclass(value):
        return {field.name: content(getattr(value, field.name)) for field in fields(value) if field.name != "document"}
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
