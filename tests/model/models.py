"""Problems made only for their expressions, and a way to call the compiled code on many points."""

import numpy as np

from covctl_cli import load_problem
from covctl_cli.model.compiled import evaluate
from covctl_cli.native.simd import PACK, padded


def problem_with(dynamics, **sections):
    """One state for each entry of `dynamics`, and a control u, unless `sections` says otherwise."""
    size = len(dynamics)
    document = {
        "states": list(dynamics),
        "controls": ["u"],
        "dynamics": dynamics,
        "cost": {"running": "u^2"},
        "time": {"horizon": 1, "steps": 4},
        "initial": {"mean": [1] * size, "std": [0.1] * size},
        "target": {"mean": [2] * size, "std": [0.1] * size},
    }
    return load_problem(document | sections)


def outputs_at(model, part, points):
    """The rows that `part` writes, for each column (x, u, t) of `points`. Rows that it leaves alone are NaN."""
    count = points.shape[1]
    z = np.zeros((model.inputs, padded(count)))  # the rows after t smooth no kink, unless they are given
    z[: len(points)] = np.pad(points, ((0, 0), (0, padded(count) - count)), mode="edge")
    out = np.full((model.most_outputs, z.shape[1]), np.nan)
    evaluate(model, part, z, out, z.shape[1] // PACK)
    return out[:, :count]
