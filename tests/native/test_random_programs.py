"""Seeded random programs, compiled and run by Python."""

import math

import numpy as np
import pytest

from covctl_cli.native import switches
from covctl_cli.native.plain import run_as_python
from covctl_cli.native.translation import operators
from tests.native.compiling import UNFUSED, compiled, module_from, outcome
from tests.native.programs import COLUMNS, ROWS, program


def effects(module, function, case):
    rng = np.random.default_rng(case)
    m, table = rng.normal(size=(ROWS, COLUMNS)), rng.integers(-9, 10, size=(ROWS, COLUMNS))
    data = module.Data(m=m, table=table, tally=module.Tally(x=0.5), flag=bool(case % 2))
    ints, floats = rng.integers(-9, 10, 2), rng.choice([0.0, 0.1, -1.3, 3.0, 1e300, math.nan, 2.5], 2)
    result = outcome(function, data, *ints.tolist(), *floats.tolist())
    return result, m, table, data.tally.x


@pytest.mark.parametrize("seed", range(36))
def test_a_random_program_does_what_python_does(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(operators, "BINARY", UNFUSED)
    monkeypatch.setattr(switches, "CHECK_BOUNDS", seed % 4 == 3)
    module = module_from(text := program(seed), tmp_path)
    function = compiled(module.f)
    for case in range(20):
        pythons = effects(module, lambda *arguments: run_as_python(module.f, *arguments), case)
        np.testing.assert_equal(effects(module, function, case), pythons, f"case {case} of {text}")
