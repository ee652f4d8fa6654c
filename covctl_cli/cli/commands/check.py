import covctl_cli
from covctl_cli.cli.options import Changes, ProblemFile


def check(file: ProblemFile, changes: Changes = None) -> None:
    """Show a problem as covctl reads it.

    Nothing is compiled or solved. Every fault in the file is reported, and so is every unused name.

    \b
    Example:
      covctl check pendulum.yaml --set alpha=0.08
    """
    from covctl_cli.cli import terminal
    from covctl_cli.cli.explanation import explain
    from covctl_cli.problem import unused_names

    problem = covctl_cli.load_problem(file, changes)
    explain(problem)
    for warning in unused_names(problem):
        terminal.warn(warning)
    terminal.say(f"{file} is a valid problem.")
