"""The ways of Windows, played by mocks: files that other programs hold, and the limits of its Python."""

import errno
import multiprocessing
import os
import tempfile
from collections import Counter
from pathlib import Path

import pytest

from covctl_cli import RunError, export, load_run, plot, save_run, sweep
from covctl_cli.plots.sheet import Sheet
from covctl_cli.runs import atomic, locks
from covctl_cli.runs.sweep import driver, local
from covctl_cli.runs.sweep.job import do_job
from tests.fixtures import WALK, chain_problem, contents, made_up_run, table


@pytest.fixture
def refuse(here, monkeypatch):
    """Makes every rename and deletion fail for which `rule(function, *names)` holds."""
    monkeypatch.setattr(locks, "PAUSES", [0] * len(locks.PAUSES))
    monkeypatch.setattr(atomic, "_swap_in_one_step", lambda *_: False)

    def refuse(rule):
        def guarded(function):
            def call(*paths, **options):
                if rule(function.__name__, *(Path(path).name for path in paths)):
                    raise PermissionError(errno.EACCES, "Access is denied")
                return function(*paths, **options)

            return call

        for name in ("rename", "replace", "unlink", "rmdir"):
            monkeypatch.setattr(os, name, guarded(getattr(os, name)))

    return refuse


@pytest.fixture
def in_excel(refuse, monkeypatch):
    """The names of the files that are open. Sweeps solve in this process, and write their table after each case."""
    names = set()
    refuse(lambda _, *touched: names.intersection(touched))
    monkeypatch.setattr(driver, "RESULTS_INTERVAL", -1)
    monkeypatch.setattr(driver, "run_locally", lambda jobs, _: ((job, do_job(job, 1)) for job in jobs))
    monkeypatch.setattr("covctl_cli.api._draw_sweep", lambda _, folder: (folder / "cost.png").touch())
    return names


def goals(file):
    return [row["goal"] for row in table(file) if row["status"] == "solved"]


def test_a_sweep_goes_on_while_its_table_is_open_and_says_where_the_results_are(covctl, in_excel):
    covctl("sweep", WALK, "--vary", "goal=1", "-o", "study")
    in_excel.add("results.csv")
    result = covctl("sweep", WALK, "--vary", "goal=1,2,3", "-o", "study")
    assert "results.latest.csv" in result.stdout and result.stderr.count("open in another program") == 1
    assert (goals("study/results.csv"), goals("study/results.latest.csv")) == (["1"], ["1", "2", "3"])

    in_excel.add("results.latest.csv")
    Path("study/results.latest-2.csv").write_text("my,notes\n")
    with pytest.warns(UserWarning, match=r"results\.latest-3\.csv"):
        sweep(WALK, "study", vary={"goal": [3, 2]})
    assert goals("study/results.latest-3.csv") == ["3", "2"]

    in_excel.clear()
    assert covctl("sweep", WALK, "--vary", "goal=1,2,3", "-o", "study").stdout.strip().endswith("results.csv")
    assert goals("study/results.csv") == ["1", "2", "3"]
    assert {file.name for file in Path("study").glob("*.csv")} == {"results.csv", "results.latest-2.csv"}
    assert not list(Path("study").glob(".*"))


def test_a_table_that_cannot_even_be_read_is_left_alone(in_excel, monkeypatch):
    def open_unless_held(path, *arguments, open=Path.open, **options):
        if path.name == "results.csv":
            raise PermissionError(errno.EACCES, "Permission denied")
        return open(path, *arguments, **options)

    Path("results.csv").write_text("my,data\n")
    monkeypatch.setattr(Path, "open", open_unless_held)
    with pytest.warns(UserWarning, match=r"results\.latest\.csv"):
        sweep(WALK, ".", vary={"goal": [1]})
    assert goals("results.latest.csv") == ["1"] and table("results.csv") == []


def test_a_scanner_that_holds_every_file_for_a_moment_changes_nothing(here, refuse, monkeypatch):
    def at_first(*call):
        attempts[call] += 1
        return attempts[call] == 1 and (call[0] in ("rename", "replace") or len(attempts) % 4 == 0)

    attempts = Counter()
    monkeypatch.setattr("covctl_cli.plots.figures.sheets_of", lambda *_: [("states", Sheet(1))])
    refuse(at_first)
    save_run(made_up_run(chain_problem(), seed=1), "run")
    run = save_run(made_up_run(chain_problem(), seed=2), "run", force=True)
    files = [*plot(run), export(run, "policy.h"), export(run, "policy.h")]
    assert {call[0] for call, count in attempts.items() if count > 1} >= {"rename", "replace", "unlink"}
    assert load_run("run").message == run.message and all(file.stat().st_size for file in files)
    assert sorted(os.listdir()) == ["policy.h", "run"] and not os.listdir(tempfile.gettempdir())


def test_a_run_or_an_export_that_stays_open_is_kept_and_the_cause_is_named(here, in_excel):
    run = save_run(made_up_run(chain_problem()), "run", plots=False)
    export(run, "policy.h")
    before, other = contents(here), made_up_run(chain_problem(), seed=1)
    in_excel.update(["run", "policy.h"])
    with pytest.raises(RunError, match="open in another program"):
        save_run(other, "run", force=True, plots=False)
    with pytest.raises(RunError, match="open in another program"):
        export(other, "policy.h")
    assert contents(here) == before


def test_an_old_run_that_cannot_be_cleared_away_does_not_fail_the_new_one(refuse):
    save_run(made_up_run(chain_problem()), "run", plots=False)
    refuse(lambda _, first, *__: first.startswith(".covctl-replaced-"))
    run = save_run(made_up_run(chain_problem(), seed=1), "run", force=True, plots=False)
    assert load_run("run").message == run.message


def test_a_temporary_folder_that_denies_writing_is_tried_once(here, monkeypatch):
    def mkdir(path, *arguments, mkdir=os.mkdir):
        if Path(path).parent == temporary:
            denied.append(path)
            raise PermissionError(errno.EACCES, "Access is denied")
        mkdir(path, *arguments)

    temporary, denied = Path(tempfile.gettempdir()), []
    monkeypatch.setattr(os, "mkdir", mkdir)
    monkeypatch.setattr(tempfile, "mkdtemp", lambda *_, **__: pytest.fail("on Windows, this tries 2^31 names"))
    with pytest.warns(UserWarning, match="without figures.*Access is denied"):
        assert load_run(save_run(made_up_run(chain_problem()), "run").path).solved
    assert len(denied) == 1


@pytest.mark.parametrize("speaker", [0, 63, 99])
def test_more_workers_than_one_wait_can_hold_are_all_heard(monkeypatch, speaker):
    def wait(connections, timeout=None, wait=local.wait):
        assert len(connections) <= 63
        return wait(connections, timeout)

    monkeypatch.setattr(local, "wait", wait)
    ours, theirs = zip(*(multiprocessing.Pipe() for _ in range(100)), strict=True)
    theirs[speaker].send("done")
    assert local.wait_for_any(ours) == [ours[speaker]]
