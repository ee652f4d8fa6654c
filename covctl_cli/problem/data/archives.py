"""The arrays in numpy's and MATLAB's files. No pickle is ever loaded, and sizes are judged before contents."""

from __future__ import annotations

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from covctl_cli.problem.bounds import MAX_BINARY_DATA_BYTES, MAX_DATA_VALUES
from covctl_cli.problem.data.points import DataError
from covctl_cli.problem.definition import Array
from covctl_cli.problem.errors import choose_from, excerpt, listed, quoted

_MAT_HEADER, _MAT_COMPRESSED = 128, 15
_SAVE_AS_V7 = "save it again with save('data.mat', '-v7')"


class Archive:
    """Raises DataError. A .npy file holds one array, which has no name, or else columns that have."""

    def __init__(self, path: Path) -> None:
        self._suffix = path.suffix.lower()
        self._load: Callable[[str], Any]
        with self._reading():
            self.names = {".npy": self._open_npy, ".npz": self._open_npz, ".mat": self._open_mat}[self._suffix](path)

    def array(self, name: str | None) -> Array:
        """A dot in `name` leads into a struct."""
        if name is None and len(self.names) != 1:
            fix = f"add 'name: ...', with one of: {listed(self.names)}" if self.names else "save a matrix in it"
            raise DataError(f"the file holds {len(self.names)} arrays", fix)
        first, *fields = [self.names[0]] if name is None else [name] if name in self.names else name.split(".")
        if first not in self.names:
            fix = choose_from(first, self.names) if any(self.names) else "leave out the name: this file has none"
            raise DataError(f"the file holds no array {quoted(first)}", fix)
        with self._reading():
            value = self._load(first)
            for field in fields:
                if field not in (known := getattr(value.dtype, "names", None) or ()) or value.size != 1:
                    raise DataError(f"{quoted(first)} has no field {quoted(field)}", f"use one of: {listed(known)}")
                value = value[field].item()
            return _numbers(value, quoted(name or first) if name or first else "the array")

    def _open_npy(self, path: Path) -> list[str]:
        array = _read_npy(path.read_bytes())
        self._load = lambda name: array[name] if name else array
        return list(array.dtype.names or [""])

    def _open_npz(self, path: Path) -> list[str]:
        archive = zipfile.ZipFile(io.BytesIO(path.read_bytes()))
        if sum(member.file_size for member in archive.infolist()) > MAX_BINARY_DATA_BYTES:
            raise _too_large_unpacked()
        self._load = lambda name: _read_npy(archive.read(f"{name}.npy"))
        return [name.removesuffix(".npy") for name in archive.namelist()]

    def _open_mat(self, path: Path) -> list[str]:
        import scipy.io  # slow to import

        data = path.read_bytes()
        if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
            raise DataError("the file is in MATLAB's HDF5 format, 7.3", _SAVE_AS_V7)
        if data.startswith(b"#"):
            raise DataError("the file is in Octave's text format", _SAVE_AS_V7)
        _check_unpacked_size(data)
        shapes = {name: shape for name, shape, _ in scipy.io.whosmat(io.BytesIO(data)) if not name.startswith("__")}

        def load(name: str) -> Any:
            _check_size(shapes[name], quoted(name))
            return scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name]

        self._load = load
        return list(shapes)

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
        cause = f"the file is damaged, or is not a {self._suffix} file ({excerpt(str(error))})"
        return DataError(
            cause, _SAVE_AS_V7 if self._suffix == ".mat" else "save it again with numpy.save or numpy.savez"
        )


def _read_npy(data: bytes) -> Any:
    file = io.BytesIO(data)
    is_first = np.lib.format.read_magic(file) == (1, 0)
    shape, _, kind = (np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0)(file)
    if kind.hasobject:
        raise DataError("the file holds pickled Python objects, which are never loaded", "save an array of floats")
    _check_size(shape, "the array")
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
                raise _too_large_unpacked()


def _too_large_unpacked() -> DataError:
    cause = f"unpacked, the file is larger than the limit of {MAX_BINARY_DATA_BYTES:,} bytes"
    return DataError(cause, "save only the arrays that the problem needs")


def _check_size(shape: tuple[int, ...], what: str) -> None:
    if math.prod(shape) > MAX_DATA_VALUES:
        cause = f"{what} has {math.prod(shape):,} numbers, above the limit of {MAX_DATA_VALUES:,}"
        raise DataError(cause, "save a smaller array, or a coarser table")


def _numbers(value: Any, what: str) -> Array:
    _check_size(value.shape, what)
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
