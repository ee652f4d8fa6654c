"""A sweep from start to end. Only this process writes to the disk, and the run folders are its only record."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from covctl_cli import solver
from covctl_cli.runs import atomic, layout
from covctl_cli.runs.destination import Destination
from covctl_cli.runs.errors import RunError, cause_of
from covctl_cli.runs.loading import load_run
from covctl_cli.runs.saving import Drawer
from covctl_cli.runs.sweep.cluster import run_on_cluster
from covctl_cli.runs.sweep.grid import Case
from covctl_cli.runs.sweep.job import Job, Outcome
from covctl_cli.runs.sweep.local import run_locally
from covctl_cli.runs.sweep.results import CaseResult, figures_of, results_table
from covctl_cli.runs.sweep.results_file import finish_results, refuse_foreign_results, update_results
from covctl_cli.solver.solution import Progress, ProgressCallback

RESULTS_INTERVAL = 2.0  # seconds between two writings of results.csv

CaseCallback = Callable[[CaseResult, int, int], None]  # a case that has just ended, how many have, and of how many


def run_sweep(
    cases: Sequence[Case],
    folder: Path,
    *,
    jobs: int | None,
    scheduler: str | None,
    draw: Drawer | None,
    progress: ProgressCallback,
    on_case: CaseCallback,
) -> list[CaseResult]:
    """Solve the cases that `folder` does not hold yet. results.csv is written however this ends."""
    try:
        atomic.probe(folder)
    except OSError as error:
        raise RunError(f"cannot write into {folder}: {cause_of(error)}. Name another place with -o.") from error
    refuse_foreign_results(folder)
    results = [_earlier_result(case, folder) for case in cases]
    missing: dict[str, list[int]] = {}  # the same problem given twice is solved once
    for i, result in enumerate(results):
        if result.status == "pending":
            missing.setdefault(cases[i].folder, []).append(i)

    ended = sum(result.path is not None for result in results)
    if ended:
        progress(Progress("check", f"{ended} of {len(cases)} cases are already done in {folder}.", notice=True))
    for result in results:
        if result.status == "invalid":
            ended += 1
            on_case(result, ended, len(cases))

    written = time.monotonic()
    try:
        with closing(
            _solve([cases[same[0]] for same in missing.values()], jobs, scheduler, draw, progress)
        ) as outcomes:
            for job, outcome in outcomes:
                stored = _store(outcome, folder / job.folder)
                for i in missing[job.folder]:
                    results[i] = replace(results[i], **stored)
                    ended += 1
                    on_case(results[i], ended, len(cases))
                if time.monotonic() - written > RESULTS_INTERVAL:
                    update_results(folder, results_table(results))
                    written = time.monotonic()
    finally:
        finish_results(folder, results_table(results))
    return results


def _solve(
    cases: Sequence[Case], processes: int | None, scheduler: str | None, draw: Drawer | None, progress: ProgressCallback
) -> Generator[tuple[Job, Outcome]]:
    problems = {case.folder: case.problem for case in cases if case.problem}
    jobs = [Job(folder, problem.document, draw) for folder, problem in problems.items()]
    if not jobs:
        return
    if scheduler is not None:
        yield from run_on_cluster(jobs, scheduler, lambda text: progress(Progress("optimize", text, notice=True)))
        return
    # Compiling here lets the user see why a first run is slow. The cache's lock does the rest for the workers.
    with suppress(Exception):  # the case itself will report it
        solver.prepare(problems[jobs[0].folder], progress)
    yield from run_locally(jobs, processes)


def _earlier_result(case: Case, folder: Path) -> CaseResult:
    if case.problem is None:
        return CaseResult(case.name, case.values, "invalid", case.fault)
    with suppress(RunError):  # missing or damaged
        run = load_run(folder / case.folder)
        if run.status != "interrupted":
            return CaseResult(case.name, case.values, **_from_summary(run.summary, folder / case.folder))
    return CaseResult(case.name, case.values, "pending")


def _store(outcome: Outcome, path: Path) -> dict[str, Any]:
    if isinstance(outcome, str):
        return {"status": "error", "message": outcome}
    try:
        Destination(path, force=True).write(outcome)
    except RunError as error:
        return {"status": "error", "message": str(error)}
    return _from_summary(json.loads(outcome[layout.SUMMARY]), path)


def _from_summary(summary: Mapping[str, Any], path: Path) -> dict[str, Any]:
    return {
        "status": summary["status"],
        "message": summary["message"],
        "path": path,
        "figures": figures_of(summary),
        "beyond_tables": tuple(summary.get("beyond_tables", ())),
    }
