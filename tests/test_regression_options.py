"""How `python -m benchmarks.regression` runs its solves: several at once, within a time, and on another checkout."""

import os
import signal
import time
from pathlib import Path

import pytest

from benchmarks.regression import solving
from benchmarks.regression.command import main
from benchmarks.regression.rows import Rows
from benchmarks.regression.solving import Outcome, Request, Setup, solve_all
from covctl_cli.native.cores import count_threads


def sleep_if_slow(request):
    time.sleep(600 * (request.file.stem == "slow"))
    return Outcome("solved", "", cost=1.0)


def meet_the_other(request):
    """Ends only if both requests are under way at once."""
    request.file.touch()
    while len(list(request.file.parent.iterdir())) < 2:
        time.sleep(0.01)
    return Outcome("solved", f"{count_threads()} {os.environ['OPENBLAS_NUM_THREADS']}")


def test_jobs_run_at_once_on_one_thread_each(tmp_path, monkeypatch):
    monkeypatch.setenv("COVCTL_THREADS", "3")
    monkeypatch.setattr(solving, "solve_file", meet_the_other)
    outcomes = solve_all([Request(tmp_path / "a"), Request(tmp_path / "b")], Setup(jobs=2, time_limit=120))
    assert [outcome.message for _, outcome in outcomes] == ["1 1", "1 1"]


def test_a_solve_is_stopped_at_the_time_limit_and_the_next_is_still_tried(monkeypatch, capsys):
    monkeypatch.setattr(solving, "solve_file", sleep_if_slow)
    clock = iter([0, 1000])  # the first solve starts, and is then found to be late
    monkeypatch.setattr(solving, "monotonic", lambda: next(clock, 1000))
    assert main(["slow.yaml", "quick.yaml", "--time-limit", "50"]) == 1
    printed = capsys.readouterr().out
    assert "timed_out" in printed and "(no answer in 50 s)" in printed
    assert printed.endswith("1 of 2 passed.\nNot solved: slow\n")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_gives_its_count(monkeypatch, capsys, number):
    monkeypatch.setattr(solving, "solve_file", sleep_if_slow)
    monkeypatch.setattr(Rows, "add", lambda *_: signal.raise_signal(number))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        assert main(["slow.yaml", "quick.yaml", "--jobs", "2"]) == 130
    finally:
        signal.signal(signal.SIGINT, before)
    printed = capsys.readouterr()
    assert printed.out.endswith("1 of 1 passed.\n") and "the 1 that had not ended" in printed.err


def test_another_checkout_does_the_solving(here, capsys):
    own = Path(solving.covctl_cli.__file__).parent
    Path("other/covctl_cli").mkdir(parents=True)
    Path("other/covctl_cli/__init__.py").write_text(
        f"__path__ = [{str(own)!r}]\n{(own / '__init__.py').read_text()}\n"
        "def solve(*_, **__):\n    raise RuntimeError('the other solver')\n"
    )
    assert main(["any.yaml", "--checkout", "other"]) == 1
    assert "RuntimeError: the other solver" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--jobs", "0"], "--jobs must be 1 or more"),
        (["--time-limit", "nan"], "--time-limit must be above 0"),
        (["--checkout", "."], ". is not a checkout of covctl"),
    ],
)
def test_bad_options_are_refused(here, capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        main(["any.yaml", *arguments])
    assert message in capsys.readouterr().err
