"""The work of one case. It comes and goes as plain data, so a worker needs none of the caller's files."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from covctl_cli import solver
from covctl_cli.problem import load_problem
from covctl_cli.runs.errors import cause_of
from covctl_cli.runs.layout import Files
from covctl_cli.runs.run import Run, as_chosen
from covctl_cli.runs.saving import Drawer, drawn_files, run_files

Outcome = Files | str  # the run folder, or why there is none

ATTEMPTS = 2  # a job that two workers died on, with no other job, is probably what kills them
KILLS_WORKERS = f"its worker process died {ATTEMPTS} times, perhaps for lack of memory"

_drawing = threading.Lock()  # a Dask worker may run jobs in threads, and matplotlib's settings are global


@dataclass(frozen=True, eq=False)
class Job:
    folder: str
    document: Mapping[str, Any]
    draw: Drawer | None


def do_job(job: Job, threads: int) -> Outcome:
    try:
        problem = load_problem(job.document)
        solution = solver.solve(problem, threads=threads)
        run = Run(as_chosen(problem, solution.free), solution)
        figures: Files = {}
        if job.draw is not None:
            with _drawing, suppress(Exception):  # the run matters more, and `covctl plot` will show the cause
                figures = drawn_files(partial(job.draw, run))
        return run_files(run, figures)
    except Exception as error:
        return str(error) if isinstance(error, solver.SolverInputError) else cause_of(error)
