"""The text of the files that hold kernels and their helpers, kept from the time of their import."""

import contextlib
import linecache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

_kept: dict[str, bytes] = {}


def keep(names: dict[str, Any]) -> None:
    """The file of the module with these globals, and those of its package that it takes functions from."""
    file, package = names.get("__file__"), str(names.get("__name__")).partition(".")[0]
    if file is None or file in _kept:
        return
    _kept[file] = b""
    with contextlib.suppress(OSError):
        _kept[file] = Path(file).read_bytes()
    for value in list(names.values()):
        if isinstance(value, FunctionType) and str(value.__module__).startswith(package):
            keep(value.__globals__)


def texts_of(function: FunctionType) -> list[bytes | str]:
    """Those that it may have been made from: the kept one, and the present one, in case of a reload."""
    file = function.__code__.co_filename
    linecache.checkcache(file)
    return [text for text in (_kept.get(file), "".join(linecache.getlines(file, function.__globals__))) if text]


def without_positions(code: CodeType) -> CodeType:
    """For telling whether a text made this code. The positions in it vary with Python's release and options."""
    constants = (without_positions(each) if isinstance(each, CodeType) else each for each in code.co_consts)
    return code.replace(co_linetable=b"", co_consts=tuple(constants))
