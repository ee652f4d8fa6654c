"""Finds and reads the data files of one problem. The document holds their numbers, and so needs them no more."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

import numpy as np

from covctl_cli.problem.bounds import MAX_BINARY_DATA_BYTES, MAX_DATA_VALUES, MAX_TEXT_DATA_BYTES
from covctl_cli.problem.data.archives import Archive
from covctl_cli.problem.data.headings import are_positions
from covctl_cli.problem.data.numerals import Decimal
from covctl_cli.problem.data.opening import BINARY_SUFFIXES, TEXT_SUFFIXES, open_data
from covctl_cli.problem.data.points import DataError, on_grid
from covctl_cli.problem.data.sheets import Sheet, Taken
from covctl_cli.problem.definition import Array, DataSource
from covctl_cli.problem.document.lookup import gives
from covctl_cli.problem.document.nodes import Node, Scalar
from covctl_cli.problem.document.python_data import from_data
from covctl_cli.problem.errors import Fault, Place, ProblemError, excerpt, listed, nearest, quoted, refusal
from covctl_cli.problem.formulas.notation import described
from covctl_cli.problem.layout import FILE_KEYS, TABLE_COLUMNS
from covctl_cli.problem.sections.fields import Field


def names_a_file(node: Node) -> bool:
    return gives(node, "file")


class DataFiles:
    """A method returns None after a fault, which is then already reported."""

    def __init__(self, folder: Path, source: str, used: dict[str, DataSource]) -> None:
        """`folder` is that of the problem file, whose nodes come from `source`. What is read is noted in `used`."""
        self._folder, self._source, self._used = folder, source, used
        self._taken = 0

    def array(self, field: Field) -> Array | None:
        section = field.keyed("parameters")
        if stray := [key for key, each in section.items() if each.given and key not in FILE_KEYS]:
            fix = "remove it; one part can come from a file, as in {mean: {file: a.csv}, std: 0.1}"
            section[stray[0]].fail(f"'{stray[0]}' does not go with 'file'", fix)
            return None
        name = section["name"].text("a name") if section["name"].given else None
        if (path := self._path(section["file"])) is None:
            return None
        with self._blaming(path, field):
            with _opened(path, section) as file:
                if isinstance(file, Archive):
                    taken = _array_in(file, name)
                else:
                    taken = file.matrix() if name is None else file.column(name.strip())
            array = self._take(taken, path, field)["values"]
            return array.reshape(()) if array.size == 1 else array
        return None

    def table(self, section: Mapping[str, Field]) -> dict[str, Array] | None:
        given = {key: section[key] for key in TABLE_COLUMNS if section[key].given}
        if any(not isinstance(each.node, Scalar) for each in given.values()):
            fix = "set the whole table, as in {file: aero.csv, x: mach, values: cd}"
            section["file"].fail("with 'file', the inputs and the values are names of columns, and not lists", fix)
            return None
        names = {key: each.name for key, each in given.items()}
        if names and not (section["x"].require("mach") & section["values"].require("cd")):
            return None
        if len(set(names.values())) < len(names):
            section["values"].fail(
                "one column is named twice", "name a column for each input, and another for the values"
            )
            return None
        if (path := self._path(section["file"])) is None:
            return None
        with self._blaming(path, section["file"]):
            with _opened(path, section) as file:
                taken = _table_in(file, names) if isinstance(file, Archive) else file.table(names)
            return self._take(taken, path, section["file"])
        return None

    def check_room_in(self, document: Mapping[str, Any], place: Place) -> None:
        """A run folder keeps the document, and has to be able to read it again."""
        try:
            if self._taken:
                from_data(document, place)
        except ProblemError:
            cause = "with the numbers of its data files written out, the problem is past the limit on its size"
            raise refusal(Fault(place, "", cause, "use smaller arrays and coarser tables, or fewer digits")) from None

    def _path(self, field: Field) -> Path | None:
        if (text := field.text("the path of a file")) is None:
            return None
        written = Path(text.strip().replace("\\", "/"))
        if written.suffix.lower() not in TEXT_SUFFIXES + BINARY_SUFFIXES:
            fix = f"save it as one of {listed(TEXT_SUFFIXES + BINARY_SUFFIXES)}"
            field.fail(f"{quoted(written.name)} is not a kind of data file that can be read", fix)
            return None
        # A path that is typed in an override may well start from where the command is run.
        paths = [self._folder / written, *([written] if field.node.place.source != self._source else [])]
        fix = "check the path, which starts from the problem file's folder"
        with suppress(OSError, ValueError):
            if found := next(filter(Path.is_file, paths), None):
                return found if _is_small_enough(found, field) else None
            if match := nearest(written.name, (each.name for each in paths[0].parent.glob(f"*{written.suffix}"))):
                fix = f"did you mean '{written.with_name(match).as_posix()}'?"
        field.fail(f"there is no file {quoted(str(paths[0]))}", fix)
        return None

    def _take(self, taken: Taken, path: Path, field: Field) -> dict[str, Array]:
        count = sum(array.size for array in taken.arrays.values())
        if self._taken + count > MAX_DATA_VALUES:
            cause = (
                f"the problem takes {self._taken + count:,} numbers from files, above the limit of {MAX_DATA_VALUES:,}"
            )
            raise DataError(cause, "use smaller arrays and coarser tables")
        self._taken += count
        key, warnings = field.path.removesuffix(".file"), (str(_fault(each, path, field)) for each in taken.doubts)
        self._used[key] = DataSource(key, str(path), taken.where, tuple(warnings))
        return taken.arrays

    @contextmanager
    def _blaming(self, path: Path, field: Field) -> Iterator[None]:
        try:
            yield
        except ProblemError as error:
            field.faults.absorb(error)
        except (DataError, OSError) as error:
            if isinstance(error, OSError):
                error = DataError(f"cannot read the file: {error.strerror or error}", "check its permissions")
            field.faults.add(_fault(error, path, field))


def _fault(error: DataError, path: Path, field: Field) -> Fault:
    key = field.path.removesuffix(".file")
    return Fault(Place(str(path), error.line), key, error.cause, error.fix, excerpt(error.text))


@contextmanager
def _opened(path: Path, section: Mapping[str, Field]) -> Iterator[Archive | Sheet]:
    decimal = section["decimal"].choice()
    file = open_data(path, None if decimal == "auto" else cast(Decimal, decimal))
    try:
        yield file
    except DataError as error:
        if isinstance(file, Sheet) and path.suffix.lower() == ".mat":
            error.cause += " (this file is plain text, as from save -ascii, which keeps no names of variables)"
            error.fix += "; or save it with -v7"
        raise


def _is_small_enough(path: Path, field: Field) -> bool:
    most = MAX_BINARY_DATA_BYTES if path.suffix.lower() in BINARY_SUFFIXES else MAX_TEXT_DATA_BYTES
    if (size := path.stat().st_size) > most:
        field.fail(
            f"{quoted(str(path))} is larger than the limit of {most:,} bytes", "save only what the problem needs"
        )
    return size <= most


def _array_in(archive: Archive, name: str | None) -> Taken:
    if name and are_positions([name]) and len(archive.names) == 1 and name not in archive.names:
        matrix = archive.array(None)
        if matrix.ndim < 2 or int(name) >= matrix.shape[1]:
            raise DataError(f"there is no column {name} in {described(matrix.shape)}", "count the columns from 0")
        return Taken({"values": np.array(matrix[:, int(name)])}, f"{archive.where(None)}; values from column {name}")
    return Taken({"values": archive.array(name)}, archive.where(name))


def _table_in(archive: Archive, names: Mapping[str, str]) -> Taken:
    if not are_positions(list(names.values())):
        arrays = on_grid({key: archive.array(name) for key, name in names.items()})
        return Taken(arrays, ", ".join(f"{key} from {archive.where(name)}" for key, name in names.items()))
    if len(archive.names) > 1:
        raise DataError(f"the file holds the arrays {listed(archive.names)}", "name them, as in 'x: mach, values: cd'")
    matrix = archive.array(None)
    positions = {key: int(name) for key, name in names.items()} or {"x": 0, "values": 1}
    if matrix.ndim < 2 or max(positions.values()) >= matrix.shape[1] or (not names and matrix.shape[1] > 2):
        fix = "save a row for each point, and give the columns' positions from 0, as in 'x: 0, values: 1'"
        raise DataError(f"the file holds {described(matrix.shape)}", fix)
    arrays = on_grid({key: np.array(matrix[:, position]) for key, position in positions.items()})
    columns = ", ".join(f"{key} from column {position}" for key, position in positions.items())
    return Taken(arrays, f"{archive.where(None)}; {columns}")
