"""Room on the stack for compiled code.

A large model keeps its intermediate values in one frame, which can be larger than a thread's whole stack. A call that
may not fit is made on a thread of its own, while the caller waits.
"""

import contextlib
import ctypes
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from covctl_cli.native.errors import SetupError

Result = TypeVar("Result")

KB, MB = 2**10, 2**20
SMALLEST_STACK = 128 * KB  # that of a thread under musl; assumed where the system does not say
OTHER_NEEDS = 16 * KB  # ctypes, the C maths library, and a signal handler
OWN_STACK = 16 * MB  # at least. Only the pages that get used take memory.
TRANSLATING = 1 * MB  # what Python's own recursion may need, in sympy and in the translator

_starting = threading.Lock()
_largest_model = 0


def _stack_size() -> int:
    """Of the calling thread."""
    size = ctypes.c_size_t()
    with contextlib.suppress(OSError, AttributeError):
        if sys.platform == "win32":
            low, high = ctypes.c_size_t(), ctypes.c_size_t()
            ctypes.WinDLL("kernel32").GetCurrentThreadStackLimits(ctypes.byref(low), ctypes.byref(high))
            return high.value - low.value
        system = ctypes.CDLL(None)
        system.pthread_self.restype = ctypes.c_void_p
        thread = ctypes.c_void_p(system.pthread_self())
        if sys.platform == "darwin":
            system.pthread_get_stacksize_np.restype = ctypes.c_size_t
            return int(system.pthread_get_stacksize_np(thread))
        attributes = (ctypes.c_int64 * 32)()  # larger than any system's pthread_attr_t
        if system.pthread_getattr_np(thread, attributes) == 0:
            system.pthread_attr_getstacksize(attributes, ctypes.byref(size))
            system.pthread_attr_destroy(attributes)
    return size.value or SMALLEST_STACK


class _ThisThread(threading.local):
    def __init__(self) -> None:
        self.room = _stack_size() // 2 - OTHER_NEEDS  # half is left to whatever has called us


_this_thread = _ThisThread()


def allow_for_model(need: int) -> None:
    """Any kernel may call any model that is loaded."""
    global _largest_model
    with _starting:
        _largest_model = max(_largest_model, need)


def with_room(need: int, function: Callable[..., Result], *arguments: Any) -> Result:
    """Calls a function that needs this many bytes of stack, besides those of a model."""
    if need + _largest_model <= _this_thread.room:
        return function(*arguments)
    return _on_own_thread(need + _largest_model, lambda: function(*arguments))


def with_room_to_translate(function: Callable[..., Result], *arguments: Any) -> Result:
    """The main thread keeps such work, so that Ctrl-C can stop it."""
    if threading.current_thread() is threading.main_thread():
        return function(*arguments)
    return with_room(TRANSLATING, function, *arguments)


def _on_own_thread(need: int, function: Callable[[], Result]) -> Result:
    results: list[Result] = []
    errors: list[BaseException] = []
    done = threading.Event()

    def run() -> None:
        try:
            results.append(function())
        except BaseException as error:
            errors.append(error)
        finally:
            done.set()

    _start(threading.Thread(target=run, name="covctl large stack"), need)
    while not done.is_set():
        try:
            done.wait()
        except KeyboardInterrupt as interrupt:  # it must wait, as on any thread: the code is still writing its arrays
            errors.append(interrupt)
    if errors:
        raise errors[0]
    return results[0]


def _start(thread: threading.Thread, need: int) -> None:
    size = OWN_STACK + 2 * need // MB * MB
    with _starting:  # the size is a setting of the whole process
        try:
            usual = threading.stack_size(size)
            try:
                thread.start()
            finally:
                threading.stack_size(usual)
        except (RuntimeError, ValueError, OverflowError) as error:
            raise SetupError(
                f"the compiled model needs {need // KB:,} KB of stack, and this system will not start a thread with "
                f"room for that ({error}). Raise its limits on memory and threads (ulimit -v, ulimit -u), or make the "
                "formulas smaller."
            ) from None
