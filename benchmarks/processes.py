"""Whole commands, timed from outside."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import sysconfig
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.options import Options

CHECKOUT = Path(__file__).resolve().parents[1]
COVCTL = Path(sysconfig.get_path("scripts")) / "covctl"


@dataclass(frozen=True)
class Outcome:
    seconds: float
    megabytes: float  # at its peak
    failure: str  # why it failed, or nothing


def run_command(
    command: Sequence[str | Path],
    *,
    seconds: float = 600.0,
    gigabytes: float = 0.0,
    environment: Mapping[str, str] | None = None,
) -> Outcome:
    launcher = [sys.executable, "-I", Path(__file__).with_name("launcher.py"), seconds, int(gigabytes * 1e9)]
    finished = subprocess.run(
        list(map(str, [*launcher, *command])),
        cwd=CHECKOUT,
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


def run_solve(problem: Path, *flags: str, cache: Path | None = None) -> tuple[Outcome, dict[str, Any]]:
    """`covctl solve`, with its summary if it wrote one."""
    with TemporaryDirectory() as scratch:
        summary = Path(scratch, "run", "summary.json")
        environment = {"COVCTL_CACHE_DIR": str(cache)} if cache else {}
        outcome = run_command([COVCTL, "solve", problem, "-o", summary.parent, *flags], environment=environment)
        if not summary.exists():
            return outcome, {}
        content = json.loads(summary.read_text("utf-8"))
    return Outcome(outcome.seconds, outcome.megabytes, outcome.failure and content["status"]), content


def run_casadi_script(problem: Path, options: Options, *flags: str | Path, solves: int = 1) -> Outcome:
    return run_command(
        [sys.executable, "-m", "benchmarks.peers.moment_equations", problem, "--repeats", str(solves), *flags],
        seconds=options.peer_seconds * solves,
        gigabytes=options.peer_gigabytes,
        environment={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
    )


def middle(outcomes: Sequence[Outcome]) -> Outcome:
    """The run of median time, unless one failed."""
    failed = [outcome for outcome in outcomes if outcome.failure]
    return failed[0] if failed else sorted(outcomes, key=lambda outcome: outcome.seconds)[len(outcomes) // 2]
