"""Whole commands, timed from outside."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.timing import LONG

CHECKOUT = Path(__file__).resolve().parents[1]


@dataclass(frozen=True)
class Outcome:
    seconds: float
    megabytes: float  # at its peak
    failure: str  # why it failed, or nothing
    summary: Mapping[str, Any] | None = None  # of a solve that wrote one


def run_command(
    command: Sequence[str | Path],
    *,
    folder: Path = CHECKOUT,
    seconds: float = 480.0,
    gigabytes: float = 0.0,
    environment: Mapping[str, str] | None = None,
) -> Outcome:
    launcher = [sys.executable, "-I", Path(__file__).with_name("launcher.py"), seconds, int(gigabytes * 1e9)]
    finished = subprocess.run(
        list(map(str, [*launcher, *command])),
        cwd=folder,
        env={**os.environ, **(environment or {})},
        capture_output=True,
        text=True,
        check=True,
    )
    result = json.loads(finished.stdout)
    if result["status"] == 0:
        failure = ""
    elif result["seconds"] >= seconds:
        failure = f"no answer in {seconds:g} s"
    elif gigabytes and any(sign in finished.stderr for sign in ("bad_alloc", "MemoryError")):
        failure = f"out of memory at {gigabytes:g} GB"
    else:
        failure = finished.stderr.strip().rpartition("\n")[2][:80] or f"exit status {result['status']}"
    return Outcome(result["seconds"], result["megabytes"], failure)


def run_casadi_script(problem: Path, seconds: float, gigabytes: float, *flags: str | Path) -> Outcome:
    return run_command(
        [sys.executable, "-m", "benchmarks.peers.moment_equations", problem, *flags],
        seconds=seconds,
        gigabytes=gigabytes,
        environment={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
    )


def median_outcome(run: Callable[[], Outcome], repeats: int) -> Outcome:
    """The run of median time. A failure is not tried again."""
    outcomes = []
    for _ in range(repeats):
        outcomes.append(outcome := run())
        if outcome.failure or outcomes[0].seconds >= LONG:
            return outcome
    return sorted(outcomes, key=lambda outcome: outcome.seconds)[repeats // 2]
