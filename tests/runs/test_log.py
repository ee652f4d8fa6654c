"""The solver's log in a run folder."""

from dataclasses import replace

import pytest

from covctl_cli import LogEntry, RunError, load_run, save_run
from tests.fixtures import HOSTILE_TEXTS, LOG, chain_problem, made_up_run, table


def saved_with(log, **options):
    run = made_up_run(chain_problem())
    return save_run(replace(run, solution=replace(run.solution, log=log)), "run", plots=False, **options).path


def test_it_is_a_plain_table_that_loads_back(here):
    assert (saved_with(LOG) / "log.csv").read_text("utf-8").splitlines() == [
        "stage,event,name,detail",
        'nominal,stop,converged,"cost 1.5, 12 iterations"',
        """steering,note,active constraint,"'-θ <= 1;' -0.5 at ""t = 2\"\"\"""",
        "refinement,fallback,covariance regularisation,weight 0.1",
        "validation,stop,holds,",
    ]
    assert load_run("run").solution.log == LOG


@pytest.mark.parametrize("text", [*HOSTILE_TEXTS, "\x1b" * 200_000], ids=lambda text: ascii(text[:12]))
def test_any_detail_stays_one_cell_of_text(here, text):
    (row,) = table(saved_with((LogEntry("nominal", "note", "quoted", text),)) / "log.csv")
    assert row["detail"].isprintable() and row["detail"][0] not in "=+-@"
    assert [entry.name for entry in load_run("run").solution.log] == ["quoted"]


def test_a_folder_without_it_loads_and_can_be_replaced(here):
    (saved_with(LOG) / "log.csv").unlink()
    assert load_run("run").solution.log == ()
    saved_with(LOG[:1], force=True)
    assert load_run("run").solution.log == LOG[:1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [("", "the column 'stage' is missing"), ("stage,event,name,detail\nnominal,st", "line 2 has too few cells")],
)
def test_a_damaged_one_is_named(here, content, cause):
    (saved_with(LOG) / "log.csv").write_text(content)
    with pytest.raises(RunError, match=f"the run run is damaged. log.csv: {cause}"):
        load_run("run")
