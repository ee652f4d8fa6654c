"""The JSON Schema and the manual agree with the reader."""

import json
import re

import jsonschema
import pytest
import yaml

from covctl_cli.problem import ProblemError, dump_problem, load_problem, problem_schema
from covctl_cli.problem.layout import KEYS
from tests.problem.examples import CLEAN, MANUAL, MISSION, ROOT, SHIPPED, VECTORS

VALIDATOR = jsonschema.Draft7Validator(problem_schema())
ABSENT = object()


ENTRIES = {
    **{"constraints": "constraints.0", "waypoints": "waypoints.0", "sensors": "sensors.range"},
    **{"parameters": "parameters.T", "limits": "limits.engine", "tables": "tables.drag"},
}


def changed(path, value, text=CLEAN):
    data = section = yaml.safe_load(text)
    *above, key = path.split(".")
    for part in above:
        section = section[0 if part == "0" else part]
    if value is ABSENT:
        section.pop(key, None)
    else:
        section[key] = value
    return data


def is_read(data):
    try:
        load_problem(data)
    except ProblemError:
        return False
    return True


def path_to(section, key):
    return f"{ENTRIES.get(section, section)}.{key}".lstrip(".")


def test_the_committed_schema_is_current():
    jsonschema.Draft7Validator.check_schema(problem_schema())
    assert json.loads((ROOT / "docs" / "problem.schema.json").read_text(encoding="utf-8")) == problem_schema()


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_shipped_problems_and_their_dumps_are_valid(path):
    VALIDATOR.validate(yaml.safe_load(path.read_text(encoding="utf-8")))
    VALIDATOR.validate(yaml.safe_load(dump_problem(load_problem(path))))


@pytest.mark.parametrize(
    ("section", "text"),
    [
        *((section, MISSION) for section in KEYS if section not in ("solver", "tables")),
        *((section, CLEAN) for section in ("", "cost", "time", "target", "solver")),
        ("tables", VECTORS.replace("abs(r) <= [8, 9]", "r <= 8")),
    ],
    ids=lambda value: value[:11],
)
def test_both_need_the_same_keys_and_refuse_others(section, text):
    for key in set(KEYS[section]) - {"parameters", "definitions"}:  # the formulas need those two
        data = changed(path_to(section, key), ABSENT, text)
        if (section, key) != ("waypoints", "states"):  # the lengths would then be those of other states
            assert VALIDATOR.is_valid(data) == is_read(data), key
    data = changed(path_to(section, "extra"), 1, text)
    assert not VALIDATOR.is_valid(data)
    assert not is_read(data)


@pytest.mark.parametrize(
    ("path", "good", "bad"),
    [
        ("name", ["a", 7], [["a"], "a" * 1001]),
        ("controls", ["u", ["u", "ω_1"], {"u": 1}], [[], ["u", "u"], ["u", "t"], ["u", "2a"], ["u", "a b"], {"u": 0}]),
        ("dynamics", [["omega", 1]], [[], {"theta": {}, "omega": 1}, {"theta": "", "omega": 1}]),
        ("diffusion", [None, {}, [0, "u"], [[1, 2], [3, 4]], {"omega": 1}], [{"omega": [{}]}]),
        ("cost", ["u^2", {"terminal": 1}], [{}, [1, 2]]),
        ("time", [{"steps": 5, "scheme": "discrete"}, {"steps": 9, "dt": "1/2"}], [{"steps": 5}, 4]),
        ("time.dt", [0.5], [0, -1]),
        ("time.scheme", ["sde", "euler", "discrete"], ["rk4"]),
        ("initial.std", [0, {"theta": 1, "omega": 0}], [[], True]),
        ("initial.covariance", [], [[1, 1]]),
        ("target.covariance", [[1, 2], {"theta": 1, "omega": 2}], [[]]),
        ("target.match", ["equal"], ["less"]),
        ("constraints", [None, [], {"keep": "u ≤ 1", "risk": 0.1}], [["u <= 1"]]),
        ("constraints.0.keep", ["u > 1"], ["u", 1]),
        ("constraints.0.risk", [0.5, 1e-15, "alpha"], [0, 0.51]),
        ("constraints.0.during", [[1, None]], [[1], [1, 2, 3], 1]),
        ("limits", [None, [0, 1], [[0, 1]], {"u": [None, "mass"]}], [{"u": 1}, {"u": [1, 2, 3]}]),
        ("guess", [None, 1, ["t"], {"theta": "t", "u": 1}], [{"u": {"a": 1}}]),
        ("solver.method", ["newton", "gradient"], ["bfgs"]),
        ("solver.moments", ["sampled", "analytic"], ["exact"]),
        ("solver.kappa", [0, 1], [2, 0.5]),
        ("solver.tolerance", [1, 1e-6], [0, 2]),
        ("solver.seed", [0, 2**63 - 1], [-1, 2**63]),
        ("solver.samples", [None, 100, 10**8], [99, 10**8 + 1]),
    ],
)
def test_both_judge_values_alike(path, good, bad):
    for values, verdict in ((good, True), (bad, False)):
        for value in values:
            data = changed(path, value)
            assert (VALIDATOR.is_valid(data), is_read(data)) == (verdict, verdict), value


@pytest.mark.parametrize(
    ("path", "good", "bad"),
    [
        ("parameters.mass", [2, {"mean": "g", "std": 0}], [{}, {"mean": 1}, {"mean": 1, "std": 1, "max": 2}]),
        ("parameters.mass.std", [0], [-1, []]),
        ("sensors", [None, {}, {"star tracker": {"measures": "x", "std": 0}}], [["x"], {"a": "x"}]),
        ("sensors.range.every", [1], [0, 1.5]),
        ("impulses", [None, {"cost": "dv^2"}, {"jump": [0, "dv"]}], [{}, {"at": [0]}, 1]),
        ("impulses.at", [0, [1, 0]], [[], [-1]]),
        ("cost", [{}, {"quantile": 0.5}], [{"quantile": 1}, {"quantile": 0.49}]),
        ("time.steps", [], [5]),
        ("initial.error_covariance", [], [[0, 0]]),
        ("waypoints", [None, [], {"at": 1, "std": [1, 1]}], [[1], {"at": 1}, {"at": 0, "std": [1, 1]}]),
        ("target", [None, {"mean": [0, 0]}], [{}, {"states": ["x"]}]),
        ("constraints.0.keep", [["x < 1"]], [[], ["x"]]),
        ("constraints.0.over", ["step"], ["all"]),
        ("limits.engine", [{"norm": "b", "max": "g"}], [{"norm": [], "max": 1}, {"norm": ["a"], "max": 0}]),
    ],
)
def test_both_judge_a_mission_alike(path, good, bad):
    for values, verdict in ((good, True), (bad, False)):
        for value in values:
            data = changed(path, value, MISSION)
            assert (VALIDATOR.is_valid(data), is_read(data)) == (verdict, verdict), value


def test_a_problem_in_vectors_is_valid(load):
    VALIDATOR.validate(yaml.safe_load(dump_problem(load(VECTORS))))


def test_the_manual_example_is_valid_and_every_key_is_described(load):
    manual = MANUAL
    examples = re.findall(r"```yaml\n(name: .*?)```", manual, re.DOTALL)
    for example in examples:
        VALIDATOR.validate(yaml.safe_load(example))
        assert load(example).constraints
    assert [key for keys in KEYS.values() for key in keys if f"`{key}`" not in manual] == []
    for example, table in zip(examples, manual.split("| Example | Changes |")[1:], strict=True):
        overrides = re.findall(r"`--set '?([^`']+=[^`']+)'?`", table)
        assert overrides
        for override in overrides:
            assert load(example, [override]).document != load(example).document
