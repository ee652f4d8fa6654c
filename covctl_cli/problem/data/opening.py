"""Tells what a data file is by its content: MATLAB and Octave save every format under any name."""

from __future__ import annotations

import gzip
import io
import zlib
from pathlib import Path

from covctl_cli.problem.bounds import MAX_BINARY_DATA_BYTES, MAX_TEXT_DATA_BYTES
from covctl_cli.problem.data.archives import SAVE_AS_V7, Archive, too_large_unpacked
from covctl_cli.problem.data.numerals import Decimal
from covctl_cli.problem.data.octave import is_octave_text
from covctl_cli.problem.data.points import DataError
from covctl_cli.problem.data.sheets import Sheet
from covctl_cli.problem.document.decoding import decode
from covctl_cli.problem.document.yaml_repairs import tidied

TEXT_SUFFIXES, BINARY_SUFFIXES = (".csv", ".tsv", ".txt", ".dat"), (".npy", ".npz", ".mat")

_NOT_READ = {
    b"MATLAB 7.3": "MATLAB's HDF5 format, 7.3",
    b"\x89HDF": "the HDF5 format, as from Octave's save -hdf5",
    b"Octave-1-": "Octave's own binary format, as from save -binary",
}
_MAT_HEADER = 128  # bytes, among which every binary MAT-file has a zero


def open_data(path: Path, decimal: Decimal | None) -> Archive | Sheet:
    """Raises DataError, OSError, or ProblemError for an encoding."""
    data, suffix = _unzipped(path.read_bytes()), path.suffix.lower()
    for start, name in _NOT_READ.items():
        if data.startswith(start):
            raise DataError(f"the file is in {name}, which is not read", SAVE_AS_V7)
    if data.startswith(b"MATLAB 5.0 MAT-file") or (suffix == ".mat" and b"\0" in data[:_MAT_HEADER]):
        return Archive(data, ".mat")
    if suffix in (".npy", ".npz"):
        return Archive(data, suffix)
    if len(data) > MAX_TEXT_DATA_BYTES:
        cause = f"the file is text, and larger than the limit of {MAX_TEXT_DATA_BYTES:,} bytes"
        raise DataError(cause, "save only what the problem needs")
    text = tidied(decode(data, path))
    return Archive(text.encode(), "octave") if is_octave_text(text) else Sheet(text, decimal)


def _unzipped(data: bytes) -> bytes:
    """Octave's save -zip writes gzip, in several parts after -append."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.open(io.BytesIO(data)) as file:
            unpacked = file.read(MAX_BINARY_DATA_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise DataError("the file is packed with gzip, and is damaged", "save it again") from None
    if len(unpacked) > MAX_BINARY_DATA_BYTES:
        raise too_large_unpacked()
    return unpacked
