from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import covctl_cli
from covctl_cli.cli.exits import INTERRUPTED, TARGET_MISSED
from covctl_cli.cli.options import Changes, Quiet

if TYPE_CHECKING:
    from covctl_cli import CaseResult


def sweep(
    files: Annotated[list[Path], typer.Argument(metavar="PROBLEM...", help="One or more problem files.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the runs and results.csv.")
    ],
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,C", help="Values to try for a key. Repeats, to make a grid.")
    ] = None,
    changes: Changes = None,
    jobs: Annotated[
        int | None, typer.Option("--jobs", "-j", metavar="N", help="The most local processes; one per core by default.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")] = None,
    plots: Annotated[bool, typer.Option(help="Also draw each case's own figures.")] = False,
    quiet: Quiet = False,
) -> None:
    """Solve many files, or a grid of values.

    A failed case does not stop the others. Run the command again to finish only what is missing.

    \b
    Example:
      covctl sweep pendulum.yaml --vary alpha=0.02,0.04 --vary time.horizon=3,4 -o study
    """
    from covctl_cli.cli import terminal
    from covctl_cli.runs.sweep.results_file import latest_results

    try:
        with terminal.ProgressLine(quiet) as progress:

            def on_case(result: "CaseResult", ended: int, total: int) -> None:
                progress.show("sweep", f"{ended} of {total} cases done")
                if not (quiet and result.solved):
                    _show_case(result, f"[{ended:{len(str(total))}}/{total}] ")

            results = covctl_cli.sweep(
                files,
                output,
                vary=vary or (),
                overrides=changes,
                jobs=jobs,
                scheduler=scheduler,
                plots=plots,
                progress=progress,
                on_case=on_case,
            )
    except KeyboardInterrupt:
        terminal.tell("Interrupted. The finished cases are saved; run the command again for the rest.")
        raise typer.Exit(INTERRUPTED) from None
    if not quiet:
        tally = ", ".join(f"{count} {status}" for status, count in Counter(r.status for r in results).most_common())
        terminal.say(f"{tally}. Results in {latest_results(output)}")
    if not all(result.solved for result in results):
        raise typer.Exit(TARGET_MISSED)


def _show_case(result: "CaseResult", count: str) -> None:
    from covctl_cli.cli import terminal
    from covctl_cli.runs.findings import percent

    case = " ".join([result.problem, *(f"{key}={value}" for key, value in result.values.items())])
    status = terminal.text(result.status, "green" if result.solved else "red")
    figures = [f"cost {result.cost:.6g}"]
    if result.quantile is not None:
        figures.append(f"{percent(result.quantile)} quantile {result.objective:.6g}")
    figures += [f"{name} = {value:.6g}" for name, value in result.free.items()]
    terminal.tell(count, f"{case}: ", status, f", {', '.join(figures)}" if result.solved else f": {result.message}")
