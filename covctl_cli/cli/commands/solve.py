import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

import covctl_cli
from covctl_cli.cli.exits import INTERRUPTED, TARGET_MISSED
from covctl_cli.cli.options import Changes, Json, ProblemFile, Quiet, Seed, Tolerance, overrides_from

if TYPE_CHECKING:
    from covctl_cli import Run


def solve(
    file: ProblemFile,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="The run folder; outputs/NAME-TIMESTAMP by default."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the run in DIR, once the new one is whole.")] = False,
    changes: Changes = None,
    method: Annotated[
        Literal["newton", "gradient"] | None, typer.Option(help="How the multipliers are updated; newton by default.")
    ] = None,
    kappa: Annotated[
        str | None,
        typer.Option(metavar="0|1", help="1 adds the second derivatives of the dynamics; by default the solver picks."),
    ] = None,
    moments: Annotated[
        Literal["sampled", "analytic"] | None,
        typer.Option(help="Steer by simulated or by linearised moments; sampled by default."),
    ] = None,
    tolerance: Tolerance = None,
    seed: Seed = None,
    samples: Annotated[str | None, typer.Option(metavar="N", help="The most paths in one simulation.")] = None,
    warm_start: Annotated[
        Path | None, typer.Option(metavar="RUN", help="Start from this run's policy. Its time grid may differ.")
    ] = None,
    no_plots: Annotated[bool, typer.Option("--no-plots", help="Draw no figures.")] = False,
    json: Json = False,
    quiet: Quiet = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Show why each stage stops, and every fallback, on standard error.")
    ] = False,
) -> None:
    """Solve a problem and write its run folder.

    Ctrl-C saves the best policy so far.

    \b
    Examples:
      covctl solve pendulum.yaml
      covctl solve pendulum.yaml --set alpha=0.08 --set time.horizon=3 -o noisy
    """
    from covctl_cli.cli import terminal
    from covctl_cli.problem import unused_names
    from covctl_cli.runs.destination import Destination

    with overrides_from(
        changes, method=method, kappa=kappa, moments=moments, tolerance=tolerance, seed=seed, samples=samples
    ) as overrides:
        problem = covctl_cli.load_problem(file, overrides)
    Destination.choose(problem.name, output, force).check()
    for warning in unused_names(problem):
        terminal.warn(warning)

    with terminal.ProgressLine(quiet, verbose=verbose) as progress:
        run = covctl_cli.solve(problem, warm_start=warm_start, progress=progress)
        plots = not no_plots and run.status != "interrupted"
        progress.show("save", "drawing the figures" if plots else "writing the run folder")
        run = _save(run, output, force, plots)
    _report(run, json, quiet)
    if not run.solved:
        raise typer.Exit(INTERRUPTED if run.status == "interrupted" else TARGET_MISSED)


def _save(run: "Run", output: Path | None, force: bool, plots: bool) -> "Run":
    """If the folder's place has filled up or been taken during the solve, keep the solution somewhere else."""
    from covctl_cli.runs.destination import Destination
    from covctl_cli.runs.saving import run_files

    try:
        return covctl_cli.save_run(run, output, force=force, plots=plots)
    except covctl_cli.RunError as error:
        try:
            spare = Destination.timestamped(run.problem.name, Path(tempfile.gettempdir())).write(run_files(run))
        except (covctl_cli.RunError, OSError):
            raise error from None
        raise covctl_cli.RunError(f"{error}\nThe run is kept in {spare} instead.") from error


def _report(run: "Run", json: bool, quiet: bool) -> None:
    from covctl_cli.cli import report, terminal
    from covctl_cli.runs.findings import lost_track

    if json:
        terminal.print_json(run.summary)
    elif not quiet:
        report.show_free(run.problem, run.free)
        report.show_check(run.problem, run.solution.check, run.solution.samples, run.solution.noiseless_cost)
    for warning in run.solution.warnings:
        terminal.warn(warning)
    if (lost := lost_track(run.problem, run.solution.check)) and "loses track" not in run.message:
        terminal.warn(
            f"{lost} Its gains come from a linearisation that the real paths leave. "
            "A better first estimate, or more precise or more frequent readings, would help."
        )
    if quiet and run.solved:
        return
    report.show_verdict(run.status, run.message, good=run.solved, as_result=not json)
    saved = f"Saved in {run.path} ({run.solution.seconds.total:.2f} s to solve)"
    terminal.say(saved, console=terminal.err if json or quiet else terminal.out)
