"""Problem -> Solution: SDDP, moments, multipliers, constraints and sampling. No files and no printing."""

from covctl_cli.solver.solution import (
    Check,
    Estimate,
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
from covctl_cli.solver.entry import prepare, solve, verify

__all__ = [
    "Check",
    "Estimate",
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
