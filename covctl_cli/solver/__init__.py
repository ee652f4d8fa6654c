"""Problem -> Solution: SDDP, moments, multipliers, constraints and sampling. No files and no printing."""

from typing import TYPE_CHECKING, Any

from covctl_cli.solver.solution import (
    Check,
    Estimate,
    LogEntry,
    Multipliers,
    Policy,
    Progress,
    ProgressCallback,
    RiskReport,
    Samples,
    Seconds,
    Solution,
    SolverInputError,
    Status,
    Update,
)

if TYPE_CHECKING:
    from covctl_cli.solver.entry import prepare, solve
    from covctl_cli.solver.verification import verify

__all__ = [
    "Check",
    "Estimate",
    "LogEntry",
    "Multipliers",
    "Policy",
    "Progress",
    "ProgressCallback",
    "RiskReport",
    "Samples",
    "Seconds",
    "Solution",
    "SolverInputError",
    "Status",
    "Update",
    "prepare",
    "solve",
    "verify",
]


def __getattr__(name: str) -> Any:
    """Reading or plotting a run needs only the types, so the solver itself is imported on first use."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from covctl_cli.solver import entry, verification

    return getattr(verification if name == "verify" else entry, name)
