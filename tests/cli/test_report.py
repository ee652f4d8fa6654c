"""The bar of a long simulation, and the report on one whose paths ran away."""

import re

from covctl_cli.cli.terminal import PathBar
from covctl_cli.solver import Progress
from tests.fixtures import WALK


def at(done, total):
    return Progress(stage="check", detail="", done=done, total=total)


def test_the_bar_gives_the_paths_done_and_the_time_left_at_the_pace_so_far():
    bar = PathBar()
    assert bar.words(at(1000, 10_000), now=50.0).endswith(" 1,000 of 10,000 paths")
    assert bar.words(at(4000, 10_000), now=53.0).endswith(" 4,000 of 10,000 paths, 6 s left")
    assert bar.words(at(1000, 10_000), now=99.0).endswith(" paths")


def test_paths_that_run_away_give_no_absurd_figure(covctl):
    covctl("solve", WALK, "-o", "run", "--no-plots")
    shown = covctl("verify", "run", "--set", "dynamics.x=60*x + u", status=1).output
    assert "run away" in shown and not re.search(r"e\+\d", shown)
