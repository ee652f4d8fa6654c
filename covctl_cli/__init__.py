"""Steer the mean and covariance of a nonlinear stochastic system. docs/python-api.md describes these names.

They are imported on first use, so that `covctl --help` does not wait for numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from covctl_cli.api import export, plot, save_run, solve, sweep, verify
    from covctl_cli.problem import Problem, ProblemError, load_problem
    from covctl_cli.runs import CaseResult, Controller, PrecisionLoss, Run, RunError, Verification, load_run
    from covctl_cli.solver import LogEntry, Policy, Progress, SolverInputError

    __version__: str

__all__ = [
    "CaseResult",
    "Controller",
    "LogEntry",
    "Policy",
    "PrecisionLoss",
    "Problem",
    "ProblemError",
    "Progress",
    "Run",
    "RunError",
    "SolverInputError",
    "Verification",
    "export",
    "load_problem",
    "load_run",
    "plot",
    "save_run",
    "solve",
    "sweep",
    "verify",
]

_HOMES = {
    **dict.fromkeys(("Problem", "ProblemError", "load_problem"), "problem"),
    **dict.fromkeys(("LogEntry", "Policy", "Progress", "SolverInputError"), "solver"),
    **dict.fromkeys(
        ("CaseResult", "Controller", "PrecisionLoss", "Run", "RunError", "Verification", "load_run"), "runs"
    ),
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:  # a type checker would take any misspelt name for a lazy one

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("covctl")
        if name in __all__:
            return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
