from typing import Annotated

import typer

import covctl_cli
from covctl_cli.cli.exits import TARGET_MISSED
from covctl_cli.cli.options import Changes, Json, Quiet, RunFolder, Seed, Tolerance, overrides_from


def verify(
    folder: RunFolder,
    samples: Annotated[str | None, typer.Option(metavar="N", help="How many paths to simulate.")] = None,
    seed: Seed = None,
    changes: Changes = None,
    tolerance: Tolerance = None,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Test a saved policy on fresh random numbers.

    With --set, the same policy meets a changed plant. The run folder stays as it is.

    \b
    Examples:
      covctl verify swing --samples 1e6
      covctl verify swing --set alpha=0.08 --json
    """
    from covctl_cli.cli import report, terminal
    from covctl_cli.problem import with_overrides

    run = covctl_cli.load_run(folder)
    with overrides_from(changes, samples=samples, seed=seed, tolerance=tolerance) as overrides:
        paths = with_overrides(run.problem, overrides).settings.samples if samples else None
        with terminal.ProgressLine(quiet) as progress:
            outcome = covctl_cli.verify(run, overrides, samples=paths, progress=progress)
    if json:
        terminal.print_json(outcome.summary)
    elif not quiet:
        report.show_check(outcome.problem, outcome.check)
    if not (quiet and outcome.holds):
        word = "holds" if outcome.holds else "fails"
        report.show_verdict(word, outcome.message, good=outcome.holds, as_result=not json)
    if not outcome.holds:
        raise typer.Exit(TARGET_MISSED)
