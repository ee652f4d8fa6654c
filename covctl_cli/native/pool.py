"""Compiler processes, as many as there are cores to use."""

import contextlib
import os
import queue
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from covctl_cli.native.compiler import receive, send
from covctl_cli.native.cores import count_threads

MOST_COMPILERS = 4


class CompileError(RuntimeError):
    """The compiler process failed."""


class _Compiler:
    def __init__(self) -> None:
        self._mark = os.urandom(16).hex()
        search_path = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, sys.path)])
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.compiler", self._mark],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | {"PYTHONPATH": search_path},
        )

    def compile(self, text: str) -> bytes:
        jobs, answers, printed = self.process.stdin, self.process.stdout, b""
        assert jobs is not None and answers is not None
        with contextlib.suppress(OSError):  # it has ended, and what it printed says why
            send(jobs, text.encode())
        while (line := answers.readline()) and line.rstrip() != self._mark.encode():
            printed += line
        if code := receive(answers):
            return code
        status = self.process.wait()
        raise CompileError(f"the compiler ended with status {status}:\n{printed.decode(errors='replace')}")

    def close(self) -> None:
        with contextlib.suppress(OSError), self.process:
            pass


@contextlib.contextmanager
def compilers(most: int, threads: int | None = None) -> Iterator[Callable[[str], Future[bytes]]]:
    """Gives a function that queues a module. The processes end with the block, so an interrupt need not wait."""
    started = [_Compiler() for _ in range(min(most, count_threads(threads), MOST_COMPILERS))]
    idle: queue.SimpleQueue[_Compiler] = queue.SimpleQueue()
    for compiler in started:
        idle.put(compiler)

    def compile_on_any(text: str) -> bytes:
        compiler = idle.get()
        try:
            return compiler.compile(text)
        finally:
            idle.put(compiler)

    waiters = ThreadPoolExecutor(max(len(started), 1))
    try:
        yield lambda text: waiters.submit(compile_on_any, text)
    finally:
        for compiler in started:
            compiler.process.kill()
        waiters.shutdown(cancel_futures=True)
        for compiler in started:
            compiler.close()
