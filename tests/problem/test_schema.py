"""The JSON Schema and the manual agree with the reader."""

import json
import re

import jsonschema
import pytest
import yaml

from covctl_cli.problem import ProblemError, dump_problem, load_problem, problem_schema
from covctl_cli.problem.layout import KEYS
from tests.problem.examples import CLEAN, ROOT, SHIPPED

VALIDATOR = jsonschema.Draft7Validator(problem_schema())
MANUAL = ROOT / "docs" / "problem-file.md"
ABSENT = object()


def changed(path, value):
    data = section = yaml.safe_load(CLEAN)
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
    return f"{section.replace('constraints', 'constraints.0')}.{key}".lstrip(".")


def test_the_committed_schema_is_current():
    jsonschema.Draft7Validator.check_schema(problem_schema())
    assert json.loads((ROOT / "docs" / "problem.schema.json").read_text(encoding="utf-8")) == problem_schema()


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_shipped_problems_and_their_dumps_are_valid(path):
    VALIDATOR.validate(yaml.safe_load(path.read_text(encoding="utf-8")))
    VALIDATOR.validate(yaml.safe_load(dump_problem(load_problem(path))))


@pytest.mark.parametrize("section", KEYS)
def test_both_need_the_same_keys_and_refuse_others(section):
    for key in set(KEYS[section]) - {"parameters", "definitions"}:  # the formulas need those two
        data = changed(path_to(section, key), ABSENT)
        assert VALIDATOR.is_valid(data) == is_read(data), key
    data = changed(path_to(section, "extra"), 1)
    assert not VALIDATOR.is_valid(data)
    assert not is_read(data)


@pytest.mark.parametrize(
    ("path", "good", "bad"),
    [
        ("name", ["a", 7], [["a"], "a" * 1001]),
        ("controls", ["u", ["u", "ω_1"]], [[], ["u", "u"], ["u", "t"], ["u", "2a"], ["u", "a b"], {"u": 1}]),
        ("dynamics", [["omega", 1]], [[], {"theta": {}, "omega": 1}, {"theta": "", "omega": 1}]),
        ("diffusion", [None, {}, [0, "u"], [[1, 2], [3, 4]], {"omega": 1}], [{"omega": [[1, 2]]}]),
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
        ("guess", [None, 1, ["t"], {"theta": "t", "u": 1}], [{"u": [1, 2]}]),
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


def test_the_manual_example_is_valid_and_every_key_is_described(load):
    manual = MANUAL.read_text(encoding="utf-8")
    example = re.search(r"```yaml\n(.*?)```", manual, re.DOTALL)[1]
    VALIDATOR.validate(yaml.safe_load(example))
    assert load(example).constraints
    assert [key for keys in KEYS.values() for key in keys if f"`{key}`" not in manual] == []
    for override in re.findall(r"`--set '?([^`']+=[^`']+)'?`", manual.replace("KEY=VALUE", "")):
        assert load(example, [override]).document != load(example).document
