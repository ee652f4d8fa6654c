"""Compiler processes, as many as there are cores to use."""

import contextlib
import os
import queue
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import llvmlite

from covctl_cli.native import TOOLCHAIN, loader, processor
from covctl_cli.native.compiler import OTHER_VERSION, receive, send
from covctl_cli.native.cores import count_threads
from covctl_cli.native.errors import changed_on_disk

MOST_COMPILERS = 4
PROGRAM = f"{__package__}.compiler"

# LLVM tells these things only by printing them.
FRAME_SIZE = re.compile(r"stack frame size \((\d+)\)")
NO_SUCH_PROCESSOR = re.compile("is not a recognized processor|64-bit code requested")


class CompileError(RuntimeError):
    """The compiler process failed."""


class _Compiler:
    def __init__(self) -> None:
        self._mark, self._target = os.urandom(16).hex(), processor.target()
        self._program = TOOLCHAIN.files[PROGRAM].content  # goes ahead of the first module
        start = f"import sys, llvmlite.binding; exec(sys.stdin.buffer.read({len(self._program)}))  # {PROGRAM}"
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", start, self._mark, llvmlite.__version__, *self._target],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )

    def compile(self, text: str) -> bytes:
        """As `loader.load` takes it."""
        jobs, answers, printed = self.process.stdin, self.process.stdout, ""
        assert jobs is not None and answers is not None
        with contextlib.suppress(OSError):  # it has ended, and what it printed says why
            send(jobs, text.encode(), after=self._program)
        self._program = b""
        while (line := answers.readline()) and line.rstrip() != self._mark.encode():
            printed += line.decode(errors="replace")
        if self._target != processor.host() and NO_SUCH_PROCESSOR.search(printed):
            raise processor.unknown_processor(self._target.processor)
        if code := receive(answers):
            # Nothing is recursive, so the frames of all its functions together are enough.
            return loader.with_stack_need(code, sum(map(int, FRAME_SIZE.findall(printed))))
        if OTHER_VERSION in printed:
            raise changed_on_disk(llvmlite.__file__)
        raise CompileError(f"the compiler ended with status {self.process.wait()}:\n{printed}")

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
