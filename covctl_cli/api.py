"""The functions of the Python API. Each command calls one of them. Import them from `covctl_cli`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from covctl_cli import solver
from covctl_cli.runs import CaseResult, PrecisionLoss, Run, RunError, Verification, layout, load_run
from covctl_cli.runs.atomic import uninterrupted, write_file
from covctl_cli.runs.destination import Destination
from covctl_cli.runs.errors import cause_of
from covctl_cli.runs.reuse import label, on_plant, policy_for
from covctl_cli.runs.rounding import single_precision_loss
from covctl_cli.runs.run import as_chosen
from covctl_cli.runs.saving import drawn_files, run_files
from covctl_cli.runs.sweep.grid import Overrides, Source, as_problem, list_cases, read_grid
from covctl_cli.runs.versions import current_versions
from covctl_cli.solver.solution import Progress, ProgressCallback

Location = str | os.PathLike[str]

SWEEP_FIGURE = "cost.png"


def solve(
    problem: Source,
    overrides: Overrides = None,
    *,
    warm_start: Run | Location | None = None,
    progress: ProgressCallback | None = None,
    threads: int | None = None,
) -> Run:
    """Solve a Problem, a file or a dict. Nothing is written; see `save_run`.

    A missed target is no exception: look at the run's `status`. Ctrl-C returns the best policy so far.
    Sampled paths that leave the range of a table earn a warning.
    """
    problem = as_problem(problem, overrides)
    start = None if warm_start is None else _as_run(warm_start)
    policy = policy_for(problem, start) if start else None
    versions = current_versions()
    solution = solver.solve(problem, warm_start=policy, progress=progress, threads=threads)
    problem = as_chosen(problem, solution.free)
    for warning in solution.check.beyond_tables:
        warnings.warn(warning, stacklevel=2)
    return Run(problem, solution, warm_start=label(start) if start else None, versions=versions)


def save_run(run: Run, output: Location | None = None, *, force: bool = False, plots: bool = True) -> Run:
    """Write the run folder, by default outputs/NAME-TIMESTAMP, and return the run with its `path`.

    If drawing fails or is interrupted, the folder is written without figures, with a warning.
    """
    figures: layout.Files = {}
    failure: BaseException | None = None
    try:
        if plots:
            figures = drawn_files(partial(_draw_run, run))
    except (Exception, KeyboardInterrupt) as error:
        failure = error
    with uninterrupted():
        path = Destination.choose(run.problem.name, output, force).write(run_files(run, figures))
        if failure is not None:
            cause = "interrupted" if isinstance(failure, KeyboardInterrupt) else cause_of(failure)
            warnings.warn(f"{path} is saved without figures ({cause}). `covctl plot` draws them.", stacklevel=2)
    if isinstance(failure, KeyboardInterrupt):
        raise failure
    return replace(run, path=path)


def plot(
    run: Run | Location,
    output: Location | None = None,
    *,
    format: Literal["png", "svg", "pdf"] = "png",
    states: Sequence[str] | None = None,
    animate: bool = False,
) -> list[Path]:
    """Draw a run's figures into the folder `output`, by default the run's own plots/, and return their paths.

    With `animate`, draw only steering.gif, in which the cloud of sampled paths moves to its target.
    """
    if animate and format != "png":
        raise RunError(f"an animation is always a GIF, so --animate does not go with --format {format}.")
    draw = _animate_run if animate else partial(_draw_run, format=format)
    run = _as_run(run)
    if output is None:
        if run.path is None:
            raise RunError("this run has no folder yet. Give `output`, or call save_run first.")
        output = run.path / layout.PLOTS
    try:
        figures = drawn_files(partial(draw, run, states=states))
    except ValueError as error:
        raise RunError(str(error)) from error
    for name, content in figures.items():
        write_file(Path(output, name), content)
    return [Path(output, name) for name in figures]


def verify(
    run: Run | Location,
    overrides: Overrides = None,
    *,
    samples: int | None = None,
    seed: int | None = None,
    progress: ProgressCallback | None = None,
    threads: int | None = None,
) -> Verification:
    """Simulate a run's policy on fresh random numbers. `overrides` change the plant, and never the policy."""
    run = _as_run(run)
    plant = as_problem(run.problem, overrides)
    given = {f"solver.{name}": value for name, value in (("samples", samples), ("seed", seed)) if value is not None}
    plant = as_problem(plant, given)  # the reader checks their ranges
    samples = None if samples is None else plant.settings.samples
    plant, policy, onboard = on_plant(plant, run)
    check = solver.verify(plant, policy, onboard=onboard, samples=samples, progress=progress, threads=threads)
    for warning in check.beyond_tables:
        warnings.warn(warning, stacklevel=2)
    return Verification(plant, check)


def export(
    run: Run | Location,
    output: Location | None = None,
    *,
    to: Literal["c", "python", "matlab", "mat"] | None = None,
    force: bool = False,
    precision: Literal["double", "single"] = "double",
    on_loss: Callable[[PrecisionLoss], None] | None = None,
    prefix: str | None = None,
) -> Path:
    """Write a run's policy as C, Python, a MATLAB class or a MAT-file. Either of `output` and `to` is enough.

    C can be in single `precision`. What that loses on this run goes to `on_loss`, and earns a warning if it matters.
    A `prefix` replaces the problem's name in all that the export defines, and in the default name of its file.
    """
    from covctl_cli.runs.export import export_policy

    run = _as_run(run)
    file = None if output is None else Path(output)
    file = export_policy(run, file, to, force=force, precision=precision, prefix=prefix)
    if precision == "single":
        loss = single_precision_loss(run)
        if on_loss:
            on_loss(loss)
        if loss.matters:
            advice = "A float holds 7 digits: keep double precision, or measure large states from a nearby origin."
            warnings.warn(f"{file} may miss what the run meets. {loss} {advice}", stacklevel=2)
    if not run.solved:
        warnings.warn(f"{label(run)} ended as '{run.status}': its policy may not meet the target.", stacklevel=2)
    return file


def sweep(
    problems: Source | Sequence[Source],
    output: Location,
    *,
    vary: Mapping[str, Iterable[Any]] | Sequence[str] = (),
    overrides: Overrides = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    plots: bool = False,
    progress: ProgressCallback | None = None,
    on_case: Callable[[CaseResult, int, int], None] | None = None,
) -> list[CaseResult]:
    """Solve every problem at every point of the grid `vary`, skipping the cases that `output` already holds.

    Workers are spawned processes, so a script must call this under `if __name__ == "__main__":`.
    """
    from covctl_cli.runs.sweep.driver import run_sweep

    if jobs is not None and (jobs < 1 or scheduler is not None):
        raise RunError("--jobs counts local processes: it must be at least 1, and does not go with --scheduler.")
    sources = problems if isinstance(problems, Sequence) and not isinstance(problems, str) else [problems]
    results = run_sweep(
        list_cases(sources, read_grid(vary), overrides),
        Path(output),
        jobs=jobs,
        scheduler=scheduler,
        draw=_draw_run if plots else None,
        progress=progress or _ignore,
        on_case=on_case or _ignore,
    )
    if beyond := [case for case in results if case.beyond_tables]:
        count, first = f"{len(beyond)} of {len(results)} cases", beyond[0]
        warnings.warn(f"paths leave a table in {count}. In {first.path}, {first.beyond_tables[0]}", stacklevel=2)
    try:
        write_file(Path(output, SWEEP_FIGURE), drawn_files(partial(_draw_sweep, results))[SWEEP_FIGURE])
    except Exception as error:
        warnings.warn(f"the sweep is saved without its figure ({cause_of(error)}).", stacklevel=2)
    return results


def _as_run(run: Run | Location) -> Run:
    return run if isinstance(run, Run) else load_run(run)


def _ignore(*_: Progress | CaseResult | int) -> None:
    pass


def _draw_run(run: Run, folder: Path, **options: Any) -> None:
    from covctl_cli import plots

    plots.draw_run(run, folder, **options)


def _animate_run(run: Run, folder: Path, **options: Any) -> None:
    from covctl_cli import plots

    plots.animate_run(run, folder, **options)


def _draw_sweep(results: Sequence[CaseResult], folder: Path) -> None:
    from covctl_cli import plots

    points = [
        plots.SweepPoint(case.problem, case.values, case.objective, case.solved, case.quantile) for case in results
    ]
    plots.draw_sweep(points, folder / SWEEP_FIGURE)
