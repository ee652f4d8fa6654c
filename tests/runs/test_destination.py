"""A run folder appears whole or not at all, and replaces only what it may."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from covctl_cli import RunError, load_run, save_run
from covctl_cli.runs import atomic
from covctl_cli.runs.destination import Destination
from covctl_cli.runs.saving import run_files
from tests.fixtures import chain_problem, contents, made_up_run

OLD, NEW = (run_files(made_up_run(chain_problem(), seed), {"figure.png": bytes([seed])}) for seed in (1, 2))
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and permissions")

# Saves the run in `new` again and again, each time in a process that kills itself one file operation later.
KILL_AT_EVERY_STEP = """
import itertools, os, shutil, signal, sys
from pathlib import Path
from covctl_cli.runs.destination import Destination

files = {str(file.relative_to("new")): file.read_bytes() for file in Path("new").rglob("*") if file.is_file()}
for step in itertools.count():
    folder = Path("trials", str(step), "run")
    if Path("old").exists():
        shutil.copytree("old", folder)
    if os.fork() == 0:
        events = itertools.count()
        def kill(event, _):
            if event.startswith(("open", "os.", "shutil.", "ctypes.")) and next(events) == step:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(kill)
        Destination(folder, force=True).write(files)
        os._exit(0)
    if not os.WIFSIGNALED(os.wait()[1]):
        break
"""


@pytest.fixture
def old(here):
    return Destination(Path("run")).write(OLD)


@posix
@pytest.mark.parametrize("replacing", [False, True])
def test_kill_9_at_any_moment_leaves_one_whole_run_or_none(here, replacing):
    Destination(Path("new")).write(NEW)
    if replacing:
        Destination(Path("old")).write(OLD)
    subprocess.run([sys.executable, "-c", KILL_AT_EVERY_STEP], check=True)
    trials = list(Path("trials").iterdir())
    found = [contents(trial / "run") if (trial / "run").exists() else None for trial in trials]
    before = OLD if replacing else None
    assert len(trials) > len(NEW) and before in found and NEW in found
    assert all(state in (before, NEW) for state in found)
    assert all(entry.name == "run" or entry.name[0] == "." for trial in trials for entry in trial.iterdir())


@pytest.mark.parametrize("files_that_fit", range(len(NEW)))
def test_a_full_disk_keeps_the_old_run_and_leaves_no_litter(here, old, monkeypatch, files_that_fit):
    room = iter(range(files_that_fit))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(RunError, match="cannot write the run folder run: No space left"):
        Destination(old, force=True).write(NEW)
    assert contents(old) == OLD
    assert os.listdir(here) == ["run"]


@pytest.mark.parametrize("in_one_step", [True, False])
def test_a_run_is_replaced_only_with_force(here, old, monkeypatch, in_one_step):
    if not in_one_step:
        monkeypatch.setattr(atomic, "_swap_in_one_step", lambda *_: False)
    for attempt in (Destination(old).check, lambda: Destination(old).write(NEW)):
        with pytest.raises(RunError, match="--force"):
            attempt()
    assert contents(old) == OLD
    (old / "plots/stale.pdf").write_text("of the old run")
    Destination(old, force=True).write(NEW)
    assert contents(old) == NEW
    assert os.listdir(here) == ["run"]


@pytest.mark.parametrize(
    "files",
    [
        {"thesis.tex": b"mine"},
        {"problem.yaml": b"mine"},
        dict.fromkeys(["log.csv", "history.csv", "gains.csv", "trajectory.csv"], b"mine"),
        {"summary.json": b'{"format": 1, "status": "solved"}', "data.csv": b"mine"},
        {"summary.json": b"[]", "policy.npz": b"mine"},
        {**OLD, **{f"variant/{name}": content for name, content in OLD.items()}},
    ],
)
def test_force_replaces_nothing_but_one_run(here, files):
    folder = Destination(Path("mine")).write(files)
    for attempt in (Destination(folder, force=True).check, lambda: Destination(folder, force=True).write(NEW)):
        with pytest.raises(RunError, match=r"not a covctl run|another run inside"):
            attempt()
    assert contents(folder) == files


def test_force_replaces_a_damaged_run(old):
    (old / "summary.json").write_text("{")
    assert contents(Destination(old, force=True).write(NEW)) == NEW


def test_an_empty_folder_and_missing_parents_are_fine(here):
    Path("empty").mkdir()
    for name in ("empty", "a/b/c"):
        Destination(Path(name)).check()
        assert not Path("a").exists()
        assert contents(Destination(Path(name)).write(NEW)) == NEW


@posix
def test_a_link_to_a_run_stays_a_link(old):
    Path("latest").symlink_to(old)
    Destination(Path("latest"), force=True).write(NEW)
    assert Path("latest").is_symlink() and contents(old) == NEW


@pytest.mark.parametrize("path", ["file", "file/run", "x" * 300, ".", "..", "/"])
def test_a_path_that_cannot_work_is_refused_in_advance(here, path):
    Path("file").write_text("mine")
    with pytest.raises(RunError, match="-o"):
        Destination(Path(path), force=True).check()
    assert contents(here) == {"file": b"mine"}


def test_the_working_directory_is_never_replaced(old, monkeypatch):
    monkeypatch.chdir(old)
    with pytest.raises(RunError, match="working directory"):
        Destination(Path("."), force=True).check()


@pytest.mark.skipif(os.name != "posix" or os.geteuid() == 0, reason="root may write anywhere")
def test_a_read_only_parent_is_refused_in_advance(here):
    Path("locked").mkdir(mode=0o555)
    with pytest.raises(RunError, match="Permission denied"):
        Destination(Path("locked/run")).check()


def test_runs_saved_in_the_same_second_are_numbered(here):
    destination = Destination.timestamped("cart")
    first, second, third = (destination.write(files) for files in (OLD, NEW, NEW))
    assert (second.name, third.name) == (f"{first.name}-2", f"{first.name}-3")
    assert contents(first) == OLD


def test_only_long_abandoned_partial_folders_are_cleared(here):
    stale, busy = (here / f"{atomic.PARTIAL}{name}" for name in "ab")
    stale.mkdir(), busy.mkdir()
    os.utime(stale, (0, 0))
    Destination(Path("run")).write(NEW)
    assert busy.exists() and not stale.exists()


@posix
def test_ctrl_c_while_writing_waits_for_the_folder(here, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            save_run(made_up_run(chain_problem()), "run", plots=False)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert load_run("run").solved
