"""Solution <-> run folder. Also export and sweeps."""

from covctl_cli.runs.run import Run

__all__ = ["Run"]
