"""A policy as a Python module that needs only numpy. The user's text enters it only as escaped strings."""

from __future__ import annotations

from string import Template
from typing import Any

from numpy.typing import NDArray

from covctl_cli.problem.definition import INSIDE
from covctl_cli.runs.controller import reading_names
from covctl_cli.runs.export.contents import STAMP, Naming, arrays_of, has_even_steps, model_code
from covctl_cli.runs.export.formulas import Language, calls
from covctl_cli.runs.export.tables import PYTHON_TABLES
from covctl_cli.runs.run import Run

PYTHON = Language(
    functions=calls(
        "np.",
        pow="np.power({}, {})",
        norm="np.hypot({}, {})",
        min="np.minimum({}, {})",
        max="np.maximum({}, {})",
        erf="_erf({})",
        where="_where({}, {}, {})",
        # Only numpy 2 knows the short names.
        atan2="np.arctan2({}, {})",
        **{name: f"np.arc{name[1:]}({{}})" for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")},
    ),
    table="_table{}({})",
    tables=PYTHON_TABLES,
    element="{}[..., {}]".format,
    variable="{} = {}",
    assignment="{} = {}",
    infinity="np.inf",
    nan="np.nan",
)

_MODULE = Template('''\
"""$stamp. The run's status: $status."""

${imports}import numpy as np

NAME = $name
STATES = $states
CONTROLS = $controls
SENSORS = $sensors
STEPS = $steps
$dt

def policy(step, x):
    """The control to hold from t[step] to t[step + 1], for one state (n,) or a batch of them (..., n).

    A state that is not finite counts as its reference, and so do all if the feedback overflows.
    """
    x = np.asarray(x, dtype=float)
    if not 0 <= step < STEPS:
        raise IndexError(f"step {step} is outside 0..{STEPS - 1}")
    if x.shape[-1:] != (len(STATES),):
        raise ValueError(f"x has shape {x.shape}, but the states are {STATES}")
    u = _unsaturated(step, x)
    u = np.clip(np.where(_all_finite(u), u, u_ref[step]), lower, upper)
$scaling    return u


class Controller:
    """Call `step` once at each grid time but the last. `k` is the step that comes next.

    A step goes on without a reading that is not finite, and without all of them if they make its numbers overflow.
    `missed` counts those readings. `restarts` counts the times that a filter's prediction was not finite, and gave way
    to the reference. In a batch, each path has its own counts.
    """

    def __init__(self, estimate=None):
        self.estimate = _vectors(first_estimate if estimate is None else estimate, "estimate", STATES)
        self.k = self.missed = self.restarts = 0

    def step(self, readings):
        """The control to hold until the next grid time, for one reading of each of SENSORS or for a batch."""
        k, readings = self.k, _vectors(readings, "readings", SENSORS)
        if not 0 <= k < STEPS:
            raise IndexError(f"step {k} is outside 0..{STEPS - 1}")
$step        self.k = k + 1
        return u


def _unsaturated(step, x):
    with np.errstate(all="ignore"):
        return u_ref[step] + np.where(np.isfinite(x), x - x_ref[step], 0.0) @ K[step].T


def _all_finite(vectors):
    return np.isfinite(vectors).all(axis=-1, keepdims=True)


def _count(flags):
    return int(flags.sum()) if flags.ndim == 1 else flags.sum(axis=-1)


def _vectors(values, what, names):
    array = np.array(values, dtype=float, ndmin=1)
    if array.shape[-1] != len(names):
        raise ValueError(f"the shape of the {what} is {array.shape}, but its last axis must hold {', '.join(names)}")
    return array

$model
$arrays''')

_SCALING_BACK = """\
    for members, most in zip(norm_members, norm_max):
        unit = np.maximum(np.abs(u[..., members]).max(axis=-1, keepdims=True), most)  # so that no square overflows
        shares = u[..., members] / unit
        size = np.linalg.norm(shares, axis=-1, keepdims=True)
        u[..., members] = np.where(size < 1, u[..., members], shares * (most / np.maximum(size, 1.0)))
"""

_FILTERED_STEP = """\
        with np.errstate(all="ignore"):  # what is not finite is left out and counted
            surprise = readings - measures(self.estimate, t[k])
            used = reads[k] & np.isfinite(surprise)
            estimate = self.estimate + np.where(used, surprise, 0.0) @ L[k].T
            sound = _all_finite(estimate) & _all_finite(_unsaturated(k, estimate))
            estimate = np.where(sound, estimate, self.estimate)
            u = policy(k, estimate)
            estimate = predict(k, estimate, u)
        self.estimate = np.where(_all_finite(estimate), estimate, x_ref[k + 1])
        self.missed = self.missed + _count(reads[k] & ~(used & sound))
        self.restarts = self.restarts + _count(~_all_finite(estimate))
"""
_DIRECT_STEP = """\
        used = np.isfinite(readings) & _all_finite(_unsaturated(k, readings))
        self.estimate = np.where(used, readings, x_ref[k])
        self.missed = self.missed + _count(~used)
        u = policy(k, self.estimate)
"""

_MODEL = Template('''
_erf = np.vectorize(math.erf, otypes=[float])


def _where(c, a, b):
    return np.where(c > 0, a, np.where(c <= 0, b, np.nan))
$tables

def measures(x, t):
    out = np.empty((*x.shape[:-1], len(SENSORS)))
$measures
    return out


def jump(x, u, t):
    out = np.empty(x.shape)
$jump
    return out


def dynamics(x, u, t):
    out = np.empty(x.shape)
$dynamics
    return out


def predict(k, x, u):
    """The plant's noiseless step k."""
    if jumps[k]:
        x = x + jump(x, u, t[k])
$flow
''')

_FLOWS = {
    "discrete": "    return dynamics(x, u, t[k])\n",
    "euler": "    return x + (t[k + 1] - t[k]) * dynamics(x, u, t[k])\n",
    "sde": f"""\
    h = (t[k + 1] - t[k]) / substeps[k]
    for now in t[k] + h * np.arange(substeps[k]):
        # The ends are read just inside, so that a switch on a grid time stays out.
        a = dynamics(x, u, now + {INSIDE} * h)
        b = dynamics(x + h / 2 * a, u, now + h / 2)
        c = dynamics(x + h / 2 * b, u, now + h / 2)
        x = x + h / 6 * (a + 2 * (b + c) + dynamics(x + h * c, u, now + (1 - {INSIDE}) * h))
    return x
""",
}


def python_module(run: Run, naming: Naming) -> bytes:
    problem, filtered = run.problem, run.policy.filter is not None
    return _MODULE.substitute(
        stamp=STAMP,
        status=run.status,
        imports="import math\n\n" if filtered else "",
        name=ascii(naming.prefix or problem.name),
        states=ascii(problem.states),
        controls=ascii(problem.controls),
        sensors=ascii(reading_names(problem)),
        steps=problem.steps,
        dt=f"DT = {PYTHON.number(problem.dt)}\n" if has_even_steps(problem) else "",
        scaling=_SCALING_BACK if run.policy.norm_limits else "",
        step=_FILTERED_STEP if filtered else _DIRECT_STEP,
        model=_MODEL.substitute(model_code(problem, PYTHON, 4), flow=_FLOWS[problem.scheme]) if filtered else "",
        arrays="\n".join(f"{label} = np.array({_literal(array)})\n" for label, array in arrays_of(run).items()),
    ).encode("ascii")


def _literal(array: NDArray[Any]) -> str:
    text = repr(array.tolist())
    if array.ndim > 1 or len(text) > 80:
        text = "[\n" + "".join(f"    {row!r},\n" for row in array.tolist()) + "]"
    return text.replace("inf", PYTHON.infinity)
