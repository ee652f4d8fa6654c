"""A model's parts as Python functions, for debugging. Nothing is compiled or cached."""

import linecache
from typing import Any

import numpy as np

from covctl_cli.model.equations import Equations
from covctl_cli.model.library import NAMES
from covctl_cli.native import simd
from covctl_cli.native.record import Indices


def _address_of(text: str, part: int) -> int:
    file, names = f"<model part {part}, at {len(simd.python_parts)}>", dict(NAMES)
    linecache.cache[file] = len(text), None, text.splitlines(keepends=True), file  # for tracebacks and debuggers
    exec(compile(text, file, "exec"), names)
    simd.python_parts.append(names["part"])
    return ~simd.python_parts.index(names["part"])


def python_model(equations: Equations) -> tuple[Indices, dict[str, Any]]:
    """As `load_model` gives it."""
    from covctl_cli.model.derive import derive

    sources, pattern = derive(equations)
    addresses = [_address_of(text, part) for part, text in enumerate(sources)]
    return np.array(addresses, dtype=np.int64), pattern
