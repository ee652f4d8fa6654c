"""Results go to standard output, all else to standard error. No text is ever read as markup or as an escape."""

from __future__ import annotations

import math
import os
import sys
import time
from typing import TYPE_CHECKING

from rich.console import Console
from rich.text import Text

from covctl_cli.problem import printable

if TYPE_CHECKING:
    from covctl_cli.solver.solution import LogEntry, Progress

# Entries are printed as they come, so the columns cannot be fitted to them. A longer name only shifts its own detail.
_STAGE_WIDTH, _EVENT_WIDTH, _NAME_WIDTH = len("refinement"), len("fallback"), 26
_EVENT_STYLES = {"stop": "bold", "fallback": "yellow"}
_BAR_WIDTH = 20


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Carry on: a reader that has left, such as `head`, must not cost the run."""
        os.dup2(os.open(os.devnull, os.O_WRONLY), self.file.fileno())
        self.quiet = True


out = _Console(markup=False, highlight=False, emoji=False)
err = _Console(markup=False, highlight=False, emoji=False, stderr=True)


def text(words: object, style: str = "") -> Text:
    return Text(printable(str(words)), style)


def say(*parts: Text | str, console: Console = out) -> None:
    """One line, unbroken, so that a path in it can be copied or matched."""
    console.print(Text.assemble(*(text(part) if isinstance(part, str) else part for part in parts)), soft_wrap=True)


def tell(*parts: Text | str) -> None:
    say(*parts, console=err)


def warn(message: str) -> None:
    tell(text("warning: ", "bold yellow"), message)


def complain(message: str) -> None:
    tell(text("error: ", "bold red"), message)


def tell_entry(entry: LogEntry) -> None:
    """One entry of the solver's log, on one line."""
    name, detail = (" ".join(words.split()) for words in (entry.name, entry.detail))
    event = text(f"{entry.event:{_EVENT_WIDTH}}", _EVENT_STYLES.get(entry.event, ""))
    tell(f"{entry.stage:{_STAGE_WIDTH}}  ", event, f"  {name:{_NAME_WIDTH}}  {detail}".rstrip())


def print_json(value: object) -> None:
    from covctl_cli.runs.summary import json_text

    try:
        print(json_text(value), flush=True)
    except BrokenPipeError:
        out.on_broken_pipe()


class PathBar:
    """How far a simulation has come. Its pace is measured from its first report."""

    def __init__(self) -> None:
        self._total = self._done = self._first_done = 0
        self._first_time = 0.0

    def words(self, progress: Progress, now: float) -> str:
        done, total = progress.done, progress.total
        if total != self._total or done <= self._done:  # another simulation
            self._first_done, self._first_time = done, now
        self._total, self._done = total, done
        full, empty = "█░" if err.encoding.startswith("utf") else "#-"
        bar = f"{(full * (_BAR_WIDTH * done // total)).ljust(_BAR_WIDTH, empty)} {done:,} of {total:,} paths"
        if done == self._first_done:
            return bar
        left = (total - done) * (now - self._first_time) / (done - self._first_done)
        return f"{bar}, {math.ceil(left)} s left"


class ProgressLine:
    """A spinner with the latest word on the work, or a bar. A pipe gets only the notices and, if `verbose`, the log."""

    def __init__(self, quiet: bool, *, verbose: bool = False) -> None:
        self._quiet, self._verbose = quiet, verbose
        self._spinner, self._bar = None, PathBar()
        if not quiet and sys.stderr.isatty():
            self._spinner = err.status(Text("starting"), spinner="dots" if err.encoding.startswith("utf") else "line")

    def __enter__(self) -> ProgressLine:
        if self._spinner:
            self._spinner.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._spinner:
            self._spinner.stop()

    def __call__(self, progress: Progress) -> None:
        if progress.entry and self._verbose:
            tell_entry(progress.entry)
        elif progress.total:
            self.show(progress.stage, f"{self._bar.words(progress, time.monotonic())}  {progress.detail}")
        elif not progress.notice:
            self.show(progress.stage, progress.detail)
        elif not self._quiet:
            tell(progress.detail)

    def show(self, stage: str, detail: str) -> None:
        if self._spinner:
            self._spinner.update(Text.assemble(text(f"{stage}  ", "bold"), text(detail)))
