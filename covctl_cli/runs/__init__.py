"""Solution <-> run folder. Also export and sweeps."""

from covctl_cli.runs.controller import Controller
from covctl_cli.runs.errors import RunError
from covctl_cli.runs.loading import load_run
from covctl_cli.runs.rounding import PrecisionLoss
from covctl_cli.runs.run import Run
from covctl_cli.runs.sweep.results import CaseResult
from covctl_cli.runs.verification import Verification

__all__ = ["CaseResult", "Controller", "PrecisionLoss", "Run", "RunError", "Verification", "load_run"]
