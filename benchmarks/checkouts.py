"""The `covctl` command of this checkout, or of one of another commit, under the same interpreter."""

from __future__ import annotations

import compileall
import json
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.processes import CHECKOUT, Outcome, run_command


class Checkout:
    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self._cache: TemporaryDirectory[str] | None = None

    @cached_property
    def label(self) -> str:
        """Its commit, or else its folder's name."""
        if (self.path / ".git").exists():
            with suppress(OSError, subprocess.CalledProcessError):
                return subprocess.check_output(
                    ["git", "-C", self.path, "rev-parse", "--short", "HEAD"], text=True
                ).strip()
        return self.path.name

    def shipped(self, name: str) -> Path:
        """Its own file, since an older commit may not read today's notation."""
        return self.path / "problems" / f"{name}.yaml"

    def start_afresh(self) -> None:
        """As after installing: Python's bytecode is there, and covctl's cache is empty."""
        compileall.compile_dir(self.path / "covctl_cli", quiet=2)
        if self._cache:
            self._cache.cleanup()
        self._cache = TemporaryDirectory()

    def run(self, *arguments: str | Path) -> Outcome:
        """The cache lasts from one section to the next, so that the solver is compiled only once."""
        if self._cache is None:
            self.start_afresh()
        environment = {"PYTHONPATH": str(self.path), "COVCTL_CACHE_DIR": self._cache.name}
        return run_command([sys.executable, "-m", "covctl_cli", *arguments], folder=self.path, environment=environment)

    def solve(self, problem: Path, *flags: str) -> Outcome:
        with TemporaryDirectory() as scratch:
            file = Path(scratch, "run", "summary.json")
            outcome = self.run("solve", problem, "-o", file.parent, *flags)
            if not file.exists():
                return outcome
            summary = json.loads(file.read_text("utf-8"))
        return replace(outcome, failure=outcome.failure and summary["status"], summary=summary)


OWN = Checkout(CHECKOUT)
