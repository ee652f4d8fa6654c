"""A policy's numbers as a MATLAB file."""

from __future__ import annotations

import io

import numpy as np

from covctl_cli.problem import printable
from covctl_cli.runs.controller import reading_names
from covctl_cli.runs.export.contents import STAMP, Naming, arrays_of, has_even_steps
from covctl_cli.runs.run import Run

FREE_TEXT = 116  # the bytes that open a version 5 file are for people to read


def mat_file(run: Run, naming: Naming) -> bytes:
    from scipy.io import savemat

    problem = run.problem
    variables = {
        # MATLAB would round whatever it computes from an integer.
        **{label: array.astype(float) if array.dtype.kind == "i" else array for label, array in arrays_of(run).items()},
        **({"dt": float(problem.dt)} if has_even_steps(problem) else {}),
        "name": naming.prefix or printable(problem.name),
        "status": run.status,
        "states": np.array(problem.states, dtype=object),  # a cell array
        "controls": np.array(problem.controls, dtype=object),
        "sensors": np.array(reading_names(problem), dtype=object),
    }
    buffer = io.BytesIO()
    savemat(buffer, variables, oned_as="column")
    return f"MATLAB 5.0 MAT-file. {STAMP}.".ljust(FREE_TEXT).encode() + buffer.getvalue()[FREE_TEXT:]
