"""A model's machine code, from the cache or else built. Each part is cached too, and outlives an edit of the others."""

import functools
import importlib.metadata
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from covctl_cli.model import parts
from covctl_cli.model.equations import Equations
from covctl_cli.native import cache, loader
from covctl_cli.native.record import Indices

MOST_COMPILERS = 2  # one part is usually half of the work

_loaded: dict[str, tuple[Indices, dict[str, Any]]] = {}


@functools.cache
def _generator() -> str:
    """All that shapes the parts' source besides the equations."""
    here = Path(__file__).parent
    files = [here / f"{name}.py" for name in ("codegen", "derivatives", "derive", "kinks", "machine_code", "parts")]
    sources = (file.read_text(encoding="utf-8") for file in (*files, here.parent / "problem/formulas/symbolic.py"))
    return importlib.metadata.version("sympy") + "".join(sources)


def _symbol(key: str) -> str:
    return key.replace("-", "_")


def _build(equations: Equations, threads: int | None) -> bytes:
    """A line with the pattern, which says where each part is; and then the parts."""
    from covctl_cli.native.building import builder
    from covctl_cli.native.translation.sources import source_in

    with builder(MOST_COMPILERS, threads) as build:
        from covctl_cli.model.codegen import NAMES
        from covctl_cli.model.derive import derive

        sources, pattern = derive(equations)
        keys = {text: cache.key_for("part", text) for text in sorted(sources, key=len, reverse=True)}
        objects = {key: code for key in keys.values() if (code := cache.read(key))}
        # No sampled path calls these.
        seldom = {sources[parts.DYNAMICS + parts.SECOND], sources[parts.DIFFUSION + parts.SECOND]}
        wanted = {key: source_in(text, NAMES, text in seldom) for text, key in keys.items() if key not in objects}
        objects |= build({key: (source, _symbol(key)) for key, source in wanted.items()})
    pattern["symbols"] = [_symbol(keys[text]) for text in sources]
    pattern["sizes"] = {_symbol(key): len(code) for key, code in objects.items()}
    return json.dumps(pattern).encode() + b"\n" + b"".join(objects.values())


def _install(entry: bytes) -> tuple[Indices, dict[str, Any]]:
    line, _, rest = entry.partition(b"\n")
    pattern, objects = json.loads(line), {}
    for symbol, size in pattern["sizes"].items():
        objects[symbol], rest = rest[:size], rest[size:]
    addresses = dict(zip(objects, loader.load(objects), strict=True))
    return np.array([addresses[symbol] for symbol in pattern["symbols"]], dtype=np.int64), pattern


def load_model(
    equations: Equations, before_compiling: Callable[[], None], threads: int | None
) -> tuple[Indices, dict[str, Any]]:
    """The address of each part, and the pattern of what they write."""
    key = cache.key_for("model", _generator() + ascii(equations))
    if key not in _loaded:
        if (entry := cache.read(key)) is None:
            before_compiling()
            with cache.only_builder(key):
                if (entry := cache.read(key)) is None:
                    cache.write(key, entry := _build(equations, threads))
        _loaded[key] = _install(entry)
    return _loaded[key]
