"""A model's machine code, from the cache or else built. Each part is cached too, and outlives an edit of the others."""

import functools
import importlib.metadata
import json
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from covctl_cli.model import GENERATOR, parts
from covctl_cli.model.equations import Equations
from covctl_cli.model.library import NAMES
from covctl_cli.model.python_code import python_model
from covctl_cli.native import TOOLCHAIN, cache, loader, stack, switches
from covctl_cli.native.reach import Reach
from covctl_cli.native.record import Indices
from covctl_cli.problem.formulas.evaluation import apply_operator, walk

MOST_COMPILERS = 2  # one part is usually half of the work

_loaded: dict[str, tuple[Indices, dict[str, Any]]] = {}


@functools.cache
def _installed_sympy() -> str:
    return importlib.metadata.version("sympy")


def _generator() -> str:
    """All that shapes a model's code besides its equations."""
    GENERATOR.check_imported()
    sympy = getattr(sys.modules.get("sympy"), "__version__", None) or _installed_sympy()
    # These functions may have been imported before any snapshot was taken, so they are described from memory.
    return GENERATOR.digest + sympy + Reach((NAMES, apply_operator, walk)).text


def _key(equations: str) -> str:
    return cache.key_for("model", _generator() + equations)


def _symbol(key: str) -> str:
    return key.replace("-", "_")


def _build(equations: Equations, threads: int | None) -> bytes:
    """A line with the pattern, which says where each part is; and then the parts."""
    TOOLCHAIN.import_all()
    from covctl_cli.native.building import builder
    from covctl_cli.native.translation.sources import source_in

    with builder(MOST_COMPILERS, threads) as build:
        GENERATOR.import_all()
        from covctl_cli.model.derive import derive

        sources, pattern = derive(equations)
        library = Reach(NAMES).text
        keys = {text: cache.key_for("part", library + text) for text in sorted(sources, key=len, reverse=True)}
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
    stack.allow_for_model(max(map(loader.stack_need, objects.values())))
    addresses = dict(zip(objects, loader.load(objects), strict=True))
    return np.array([addresses[symbol] for symbol in pattern["symbols"]], dtype=np.int64), pattern


def load_model(
    equations: Equations, before_compiling: Callable[[], None], threads: int | None
) -> tuple[Indices, dict[str, Any]]:
    """The address of each part, and the pattern of what they write."""
    written = ascii(equations)
    if written not in _loaded:
        if switches.PLAIN_PYTHON:
            _loaded[written] = python_model(equations)
            return _loaded[written]
        if (entry := cache.read(key := _key(written))) is None:
            before_compiling()
            with cache.only_builder(key):
                if (entry := cache.read(key)) is None:
                    entry = stack.with_room_to_translate(_build, equations, threads)
                    cache.write(_key(written), entry)  # anew, now that it is known which sympy did the work
        _loaded[written] = _install(entry)
    return _loaded[written]
