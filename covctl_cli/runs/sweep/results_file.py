"""Where a sweep's table goes: results.csv, or a file beside it while a spreadsheet holds that one open."""

from __future__ import annotations

import warnings
from contextlib import suppress
from pathlib import Path

from covctl_cli.runs.atomic import write_file
from covctl_cli.runs.errors import RunError, cause_of
from covctl_cli.runs.locks import is_lock

RESULTS = "results.csv"
SPARES = ("results.latest.csv", *(f"results.latest-{number}.csv" for number in range(2, 10)))  # they get opened too


def refuse_foreign_results(folder: Path) -> None:
    file = folder / RESULTS
    with suppress(OSError):  # it is looked at again before it is replaced
        if _is_foreign(file):
            raise RunError(f"{file} already exists and is not from a sweep. Move it, or name another folder with -o.")


def update_results(folder: Path, table: bytes) -> None:
    """While the sweep runs, which neither waits nor stops for this."""
    with suppress(RunError):
        _write(folder, table, wait=False)


def finish_results(folder: Path, table: bytes) -> None:
    file = _write(folder, table, wait=True)
    if file.name != RESULTS:
        warnings.warn(
            f"{folder / RESULTS} cannot be replaced, perhaps as it is open in another program. The results are in "
            f"{file}. To bring {RESULTS} up to date, close it and run the sweep again: no finished case is redone.",
            stacklevel=4,
        )


def latest_results(folder: Path) -> Path:
    """The file that the last sweep into `folder` wrote."""
    ages = {}
    for name in (*SPARES, RESULTS):
        with suppress(OSError):
            if not _is_foreign(folder / name):
                ages[name] = (folder / name).stat().st_mtime_ns
    return folder / max(ages, key=ages.__getitem__, default=RESULTS)


def _write(folder: Path, table: bytes, wait: bool) -> Path:
    cause = "it is not from a sweep"
    for name in (RESULTS, *SPARES):
        try:
            if _is_foreign(folder / name):
                continue
            write_file(folder / name, table, wait=wait)
        except (OSError, RunError) as error:
            failure = error.__cause__ or error
            cause = cause_of(failure)
            if not is_lock(failure):
                break
        else:
            _remove_spares(folder, but=name)
            return folder / name
    raise RunError(
        f"cannot write {folder / RESULTS}: {cause}. The finished cases are saved; run the command again for the table."
    )


def _remove_spares(folder: Path, but: str) -> None:
    for name in SPARES:
        with suppress(OSError):  # one that is open goes at a later writing
            if name != but and not _is_foreign(folder / name):
                (folder / name).unlink()


def _is_foreign(file: Path) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as stream:
        header = stream.readline(100_000)
    return bool(header) and not (b"problem" in header and b"cost_sampling_error" in header)
