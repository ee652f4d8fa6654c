"""One more primitive, which only tables need: a load from another place for each number of a pack."""

from typing import Any

import numpy as np

from covctl_cli.native.simd import PACK, Pack, load
from covctl_cli.native.translation.emitter import Emitter
from covctl_cli.native.translation.primitives import PRIMITIVES
from covctl_cli.native.translation.values import FLOAT, FLOATS, INT, Value


def gather(address: int, indices: Pack) -> Pack:
    """For each of `indices`, which are whole floats, the first number of that pack of raw memory."""
    return np.array([load(address, int(index))[0] for index in indices])


def _emit_gather(emit: Emitter, address: Any, indices: Value) -> Value:
    start, result = emit.name(f"inttoptr {emit.widened(address, INT).typed} to ptr"), indices
    for lane in range(PACK):
        index = emit.name(f"fptosi {FLOAT} {emit.name(f'extractelement {indices.typed}, i32 {lane}')} to {INT}")
        entry = emit.name(f"load {FLOAT}, ptr {emit.name(f'getelementptr {FLOATS}, ptr {start}, {INT} {index}')}")
        result = emit.value(FLOATS, f"insertelement {result.typed}, {FLOAT} {entry}, i32 {lane}")
    return result


PRIMITIVES[gather] = _emit_gather
