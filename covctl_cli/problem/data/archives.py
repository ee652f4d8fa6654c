"""The arrays in numpy's, MATLAB's and Octave's files. No pickle is loaded, and sizes are judged before contents."""

from __future__ import annotations

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from covctl_cli.problem.bounds import MAX_BINARY_DATA_BYTES
from covctl_cli.problem.data import octave
from covctl_cli.problem.data.points import DataError, check_size
from covctl_cli.problem.definition import Array
from covctl_cli.problem.errors import choose_from, excerpt, listed, quoted

_MAT_HEADER, _MAT_COMPRESSED = 128, 15
SAVE_AS_V7 = "save it again with save('data.mat', '-v7')"


class Archive:
    """Raises DataError. A .npy file holds one array, which has no name, or else columns that have."""

    def __init__(self, data: bytes, kind: str) -> None:
        """`kind` is the usual suffix of its format, or "octave" for Octave's text."""
        self._kind = kind
        self._load: Callable[[str], Any]
        self._lines: dict[str, str] = {}
        opener = {".npy": self._open_npy, ".npz": self._open_npz, ".mat": self._open_mat, "octave": self._open_octave}
        with self._reading():
            self.names = opener[kind](data)

    def where(self, name: str | None) -> str:
        """What `array` took, for people."""
        name = name or self.names[0]
        return f"the array {quoted(name)}{self._lines.get(name, '')}" if name else "its array"

    def array(self, name: str | None) -> Array:
        """A dot in `name` leads into a struct."""
        if name is None and len(self.names) != 1:
            fix = f"add 'name: ...', with one of: {listed(self.names)}" if self.names else "save a matrix in it"
            raise DataError(f"the file holds {len(self.names)} arrays", fix)
        first, *fields = [self.names[0]] if name is None else [name] if name in self.names else name.split(".")
        if first not in self.names:
            if inside := [each for each in self.names if each.startswith(f"{first}.")]:  # as Octave's text lists them
                raise DataError(f"{quoted(first)} is a struct", f"name one of its fields: {listed(inside)}")
            fix = choose_from(first, self.names) if any(self.names) else "leave out the name: this file has none"
            raise DataError(f"the file holds no array {quoted(first)}", fix)
        with self._reading():
            value = self._load(first)
            for field in fields:
                if field not in (known := getattr(value.dtype, "names", None) or ()) or value.size != 1:
                    raise DataError(f"{quoted(first)} has no field {quoted(field)}", f"use one of: {listed(known)}")
                value = value[field].item()
            return _numbers(value, quoted(name or first) if name or first else "the array")

    def _open_npy(self, data: bytes) -> list[str]:
        array = _read_npy(data)
        self._load = lambda name: array[name] if name else array
        return list(array.dtype.names or [""])

    def _open_npz(self, data: bytes) -> list[str]:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(member.file_size for member in archive.infolist()) > MAX_BINARY_DATA_BYTES:
            raise too_large_unpacked()
        self._load = lambda name: _read_npy(archive.read(f"{name}.npy"))
        return [name.removesuffix(".npy") for name in archive.namelist()]

    def _open_mat(self, data: bytes) -> list[str]:
        import scipy.io  # slow to import

        _check_unpacked_size(data)
        shapes = {name: shape for name, shape, _ in scipy.io.whosmat(io.BytesIO(data)) if not name.startswith("__")}

        def load(name: str) -> Any:
            check_size(shapes[name], quoted(name))
            return scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name]

        self._load = load
        return list(shapes)

    def _open_octave(self, data: bytes) -> list[str]:
        variables = octave.variables(data.decode())
        self._load = lambda name: variables[name].array()
        self._lines = {name: f" on lines {each.line} to {each.last_line}" for name, each in variables.items()}
        return list(variables)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Each library has many ways to fail on a damaged file."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield
        except Exception as error:
            if isinstance(error, DataError) or (isinstance(error, OSError) and error.errno):
                raise
            raise self._damaged(error) from None

    def _damaged(self, error: Exception) -> DataError:
        cause = f"the file is damaged, or is not a {self._kind} file ({excerpt(str(error))})"
        is_numpy = self._kind in (".npy", ".npz")
        return DataError(cause, "save it again with numpy.save or numpy.savez" if is_numpy else SAVE_AS_V7)


def _read_npy(data: bytes) -> Any:
    file = io.BytesIO(data)
    is_first = np.lib.format.read_magic(file) == (1, 0)
    shape, _, kind = (np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0)(file)
    if kind.hasobject:
        raise DataError("the file holds pickled Python objects, which are never loaded", "save an array of floats")
    check_size(shape, "the array")
    if math.prod(shape) * kind.itemsize > len(data):
        raise ValueError("it ends too soon")
    return np.load(io.BytesIO(data), allow_pickle=False)


def _check_unpacked_size(data: bytes) -> None:
    order = {b"IM": "<", b"MI": ">"}.get(data[_MAT_HEADER - 2 : _MAT_HEADER])
    position, room = _MAT_HEADER, MAX_BINARY_DATA_BYTES
    while order and position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        position += 8 + size
        if kind == _MAT_COMPRESSED:
            room -= len(zlib.decompressobj().decompress(memoryview(data)[position - size : position], room + 1))
            if room < 0:
                raise too_large_unpacked()


def too_large_unpacked() -> DataError:
    cause = f"unpacked, the file is larger than the limit of {MAX_BINARY_DATA_BYTES:,} bytes"
    return DataError(cause, "save only the arrays that the problem needs")


def _numbers(value: Any, what: str) -> Array:
    check_size(value.shape, what)
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if fields := array.dtype.names:
        raise DataError(f"{what} is a struct", f"name one of its fields after a dot: {listed(fields)}")
    if array.dtype.kind == "c" and array.imag.any():
        raise DataError(f"{what} holds numbers that are not real", "save real numbers")
    if array.dtype.kind not in "biufc":
        raise DataError(f"{what} does not hold numbers", "save a plain numeric array")
    if array.ndim > 2 or not array.size:
        raise DataError(f"{what} has the shape {array.shape}", "save a number, a vector or a matrix")
    numbers = array.real.astype(float)
    if not (is_finite := np.isfinite(numbers)).all():
        index = np.unravel_index(np.argmin(is_finite), numbers.shape)
        raise DataError(f"{what} is not finite at {list(map(int, index))}, counted from 0", "give finite numbers")
    return numbers
