"""A policy as a Python module that needs only numpy. The user's text enters it only as escaped strings."""

from __future__ import annotations

from string import Template

from covctl_cli.problem.definition import Array
from covctl_cli.runs.export.stamp import STAMP
from covctl_cli.runs.run import Run

MODULE = Template('''\
"""$stamp. The run's status: $status."""

import numpy as np

NAME = $name
STATES = $states
CONTROLS = $controls
STEPS = $steps
DT = $dt


def policy(step, x):
    """The control to hold from t[step] to t[step + 1], for one state (n,) or a batch of them (..., n)."""
    x = np.asarray(x, dtype=float)
    if not 0 <= step < STEPS:
        raise IndexError(f"step {step} is outside 0..{STEPS - 1}")
    if x.shape[-1:] != (len(STATES),):
        raise ValueError(f"x has shape {x.shape}, but the states are {STATES}")
    return np.clip(u_ref[step] + (x - x_ref[step]) @ K[step].T, lower, upper)


lower = np.array($lower)
upper = np.array($upper)

t = $t

x_ref = $x_ref

u_ref = $u_ref

K = $K
''')


def python_module(run: Run) -> bytes:
    problem, policy = run.problem, run.policy
    return MODULE.substitute(
        stamp=STAMP,
        status=run.status,
        name=ascii(problem.name),
        states=ascii(problem.states),
        controls=ascii(problem.controls),
        steps=problem.steps,
        dt=repr(float(problem.dt)),
        lower=repr(policy.lower.tolist()).replace("inf", "np.inf"),
        upper=repr(policy.upper.tolist()).replace("inf", "np.inf"),
        **{array: _lines(getattr(policy, array)) for array in ("t", "x_ref", "u_ref", "K")},
    ).encode("ascii")


def _lines(array: Array) -> str:
    return "np.array([\n" + "".join(f"    {row!r},\n" for row in array.tolist()) + "])"
