from collections import Counter

from tests.problem.fuzz import run_case


def test_a_short_seeded_run(tmp_path):
    outcomes = Counter(run_case(seed, tmp_path) for seed in range(600))
    assert outcomes["read"] > 20
    assert outcomes["refused"] > 20
