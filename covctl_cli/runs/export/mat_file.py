"""A policy as a MATLAB file."""

from __future__ import annotations

import io

import numpy as np

from covctl_cli.problem import printable
from covctl_cli.runs.export.stamp import STAMP
from covctl_cli.runs.run import Run

FREE_TEXT = 116  # the bytes that open a version 5 file are for people to read


def mat_file(run: Run) -> bytes:
    from scipy.io import savemat

    problem = run.problem
    variables = {
        **vars(run.policy),
        "dt": float(problem.dt),
        "name": printable(problem.name),
        "status": run.status,
        "states": np.array(problem.states, dtype=object),  # a cell array
        "controls": np.array(problem.controls, dtype=object),
    }
    buffer = io.BytesIO()
    savemat(buffer, variables, oned_as="column")
    return f"MATLAB 5.0 MAT-file. {STAMP}.".ljust(FREE_TEXT).encode() + buffer.getvalue()[FREE_TEXT:]
