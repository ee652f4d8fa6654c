"""How compiled code reports what Python would raise.

It returns at once, and leaves a text at the address that is its last argument. So each call has its own, on any thread.
"""

import builtins
import ctypes

Fault = ctypes.c_char_p
FAULT_ARGUMENT = ctypes.POINTER(Fault)


def fault_text(error: type[Exception], cause: str, function: str) -> str:
    """It names no line, since code is not compiled again when its lines only move."""
    return f"{error.__name__}:{cause} in {function}"


def error_from(text: bytes, caller: str) -> Exception:
    name, _, cause = text.decode().partition(":")
    error: Exception = getattr(builtins, name)(f"{cause}, while running {caller}")
    return error
