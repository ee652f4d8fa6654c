"""A fault is reported once, with its file, line, text and fix."""

import pickle
import re

import pytest

from covctl_cli.problem import ProblemError, load_problem, printable
from tests.problem.examples import CLEAN, assert_one_report, edited

COVARIANCE = "[[0.04, 0.01], [0.01, 0.09]]"

# The text replaced, its replacement, the line, and words of the cause and the fix.
FAULTS = [
    ("u/mass", "u/mas", 12, "unknown name 'mas'", "did you mean 'mass'?"),
    ("u/mass", "u/Mass", 12, "unknown name 'Mass'", "'mass'"),
    ("alpha*u", "alphau", 14, "unknown name", "'alpha*u'"),
    ("theta^2", "e^theta", 17, "unknown name 'e'", "exp(1)"),
    ("4*sin", "4*sinus", 9, "unknown function 'sinus'", "'sin'"),
    ("u/mass", "mass(u + 1)", 12, "'mass' is not a function", "mass*("),
    ("dynamics", "dynamcis", 10, "unknown key 'dynamcis'", "'dynamics'"),
    ("parameters", "params", 5, "unknown key", "'parameters'"),
    ("std:", "sigma:", 21, "unknown key", "'std'"),
    ("  match", "match", 25, "unknown key 'match'", "under 'target'"),
    ("  theta: omega", "  thetta: omega", 11, "'thetta' is not a state", "'theta'"),
    ("{u: [-5", "{omega: [-5", 30, "'omega' is not a control", "u"),
    ("at_most", "atmost", 25, "unknown choice", "'at_most'"),
    ("  mass: 10", "  mass: 10\n  mass: 11", 8, "duplicate name 'mass'", "line 7"),
    ("  terminal", "  Running: 1\n  terminal", 17, "duplicate key 'Running'", "line 16"),
    ("  theta: omega", "  theta: omega\n  theta: 0", 12, "duplicate key 'theta'", "line 11"),
    ("solver", "time: {}\nsolver", 32, "duplicate key 'time'", "line 18"),
    ("  mass: 10", "  mass: 10\n  omega: 1", 8, "already a state", "rename"),
    ("  mass: 10", "  mass: 10\n  t: 1", 8, "it is the time", "another name"),
    ("  mass: 10", "  mass: 10\n  a-b: 1", 8, "not a valid name", "underscores"),
    ("[theta, omega]", "theta, omega", 3, "not a valid name", "[theta, omega]"),
    ("0.5*omega", "2omega", 12, "operator is missing in '2omega'", "2*omega"),
    ("0.5*omega", "2(omega)", 12, "operator is missing", "2*("),
    ("-pi", "2π", 20, "operator is missing", "2*π"),
    ("sin(theta)", "sin theta", 9, "parentheses", "sin(theta)"),
    ("sin(theta)", "sin^2(theta)", 9, "parentheses", "sin(x)^2"),
    ("sin(theta)", "sin(theta", 9, "never closed", "')'"),
    ("sin(theta)", "sin(theta))", 9, "has no '('", "remove"),
    ("sin(theta)", "atan2(theta)", 9, "takes 2 arguments, not 1", "atan2(a, b)"),
    ("u/mass", "u/", 12, "value is missing", "add"),
    ("theta^2", "theta < 2", 17, "unexpected '<'", "constraint"),
    ("mass: 10", "mass:", 7, "value is missing", "give a number"),
    ("mass: 10", "mass: 1:30", 7, "unexpected ':'", "line of its own"),
    ("alpha: 0.04", "alpha: 0,04", 6, "decimal comma", "0.04"),
    ("mass: 10", "mass: 1,000", 7, "decimal comma", "1000"),
    ("0.01*u", "0,01*u", 16, "decimal comma", "0.01"),
    ("dt: 0.01", "dt: 0,01", 18, "decimal comma", "0.01"),
    ("[0.1, 0.2]", "[0,1, 0,2]", 21, "decimal comma", "0.1"),
    ("[0.1, 0.2]", "[0,1; 0,2]", 21, "decimal comma", "0.1"),
    ("[-5, 6]", "[-2,5, 6]", 30, "decimal comma", "2.5"),
    ("[alpha*u, 0.0001]", "[0,3]", 14, "decimal comma", "0.3"),
    ("[alpha*u, 0.0001]", "[0,04*u]", 14, "decimal comma", "0.04"),
    ("[alpha*u, 0.0001]", "[1,5, 0]\n  theta: [1, 1, 1]", 14, "decimal comma", "1.5"),
    ("[-pi, 0]", "[-pi, 0, 0]", 20, "expected 2 entries", "[theta, omega]"),
    ("[0.1, 0.2]", "[0.1]", 21, "found 1", "[theta, omega]"),
    ("[0.1, 0.2]", "0,1", 21, "decimal comma", "0.1"),
    ("[-pi, 0]", "nought", 20, "unknown name", ""),
    ("during: [1, 2]", "at: 2", 29, "unknown key 'at'", "'during: [2, 2]'"),
    ("match: at_most", "at: 2", 25, "unknown key 'at'", "'waypoints'"),
    ("[-pi, 0]", "{theta: 1}", 20, "no entry for omega", "each state"),
    ("mean: [0, 1]", "mean: {omega: 1}", 23, "no entry for theta", "states: [omega]"),
    ("  theta: omega\n", "", 10, "no entry for theta", "theta: 0"),
    ("0.0001]", "0.0001]\n  theta: [1]", 15, "has 1 entry, but the row of omega has 2", "every row"),
    ("[0.01, 0.09]", "[0.01]", 24, "expected 2 entries", "[theta, omega]"),
    (COVARIANCE, "[[1, 0]]", 24, "expected 2 entries", "[theta, omega]"),
    ("theta^2", "[1, 2]", 17, "found a list", "a formula"),
    ("{seed: 3}", "[seed]", 32, "expected a mapping", "key: value"),
    (COVARIANCE, "[[1, 0.1], [0.2, 1]]", 24, "not symmetric: (theta, omega) is 0.1", "equal"),
    (COVARIANCE, "[[1, 2], [2, 1]]", 24, "not positive definite", "below 1"),
    (COVARIANCE, "[[1, 1], [1, 1]]", 24, "not positive definite", "smaller"),
    (COVARIANCE, "[1, 0]", 24, "variance of omega is zero", "positive"),
    ("std: [0.1, 0.2]", "covariance: [[0, 1e-30], [1e-30, 1]]", 21, "not positive semidefinite", "below 0"),
    ("std: [0.1, 0.2]", "covariance: [1, -1]", 21, "not positive semidefinite", "positive"),
    ("[0.1, 0.2]", "[-0.1, 0.2]", 21, "deviation of theta is negative", "positive"),
    ("[0.1, 0.2]", "[1e200, 0.2]", 21, "range of a float", "units"),
    ("  match", "  std: [1, 1]\n  match", 24, "both", "one of the two"),
    ("  std: [0.1, 0.2]\n", "", 19, "spread is missing", "std: 0"),
    ("  match", "  states: [theta, theta]\n  match", 25, "duplicate state", "once"),
    ("4*sin(theta)", "a\n  a: b\n  b: gravity", 9, "gravity -> a -> b -> gravity", "without"),
    ("mass: 10", "mass: 2*mass", 7, "circle: mass -> mass", "without"),
    ("dt: 0.01", "dt: 0.03", 18, "does not divide", "steps: 133"),
    ("dt: 0.01", "dt: 9", 18, "does not divide", "steps: 1"),
    ("dt: 0.01", "dt: 0.01, steps: 5", 18, "400 steps", "only two"),
    ("dt: 0.01", "steps: 2.5", 18, "not a whole number", "whole number"),
    ("dt: 0.01", "dt: 0", 18, "not positive", "above zero"),
    (", dt: 0.01", "", 18, "only 'horizon'", "two of"),
    ("mass: 10", "mass: .inf", 7, "not finite", "finite"),
    ("mass: 10", "mass: NaN", 7, "not finite", "finite"),
    ("mass: 10", "mass: 1e999", 7, "not finite", "1e308"),
    ("mass: 10", "mass: 1/0", 7, "not finite", "non-zero"),
    ("mass: 10", "mass: 0", 12, "(mass = 0)", "non-zero"),
    ("u/mass", "1/(u*(mass - 10))", 12, "divides by zero", "non-zero"),
    ("u/mass", "u*log(0)", 12, "log(0) is not finite", "poles"),
    ("u/mass", "u*sqrt(-mass)", 12, "sqrt(-mass) is not a real number (mass = 10)", "domain"),
    ("mass: 10", "mass: (-8)^(1/3)", 7, "not a real number", "domain"),
    ("mass: 10", "mass: 1 + 2j", 7, "not a real number", "real"),
    ("theta^2", "u^2", 17, "control 'u' cannot appear in the terminal cost", "running cost"),
    ("mass: 10", "mass: theta", 7, "state 'theta' cannot appear in a constant", "definitions"),
    ("mass: 10", "mass: gravity", 7, "cannot use the definition", "move"),
    ("mean: [0, 1]", "mean: [t, 1]", 23, "time 't' cannot appear", "parameters"),
    ("0.5*sin(t)", "gravity", 31, "'theta', which the definition 'gravity' uses", "only t"),
    ("0.5*sin(t)", "sqrt(1 - t)", 31, "t = 1.01", "defined"),
    ("omega <= 5", "omega", 27, "not an inequality", "<="),
    ("omega <= 5", "|omega| <= 5", 27, "not valid YAML", "abs(x)"),
    ("omega <= 5", "omega == 5", 27, "unexpected '=='", "<="),
    ("omega <= 5", "-5 <= omega <= 5", 27, "not a chain", "'-5 <= omega' and 'omega <= 5'"),
    ("omega <= 5", "t <= mass", 27, "no state and no control", "policy"),
    ("risk: 0.01", "risk: 0", 28, "not between", "0.01"),
    ("risk: 0.01", "risk: 0.99", 28, "not between", "breaking"),
    ("risk: 0.01", "risk: 1%", 28, "unexpected '%'", "fraction"),
    ("    risk: 0.01\n", "", 27, "risk: this is missing", "risk: 0.01"),
    ("[1, 2]", "[2, 1]", 29, "ends before", "earlier"),
    ("[1, 2]", "[0, 0]", 29, "no time of the grid", "0.01 to 4"),
    ("[-5, 6]", "[6, -5]", 30, "not below", "[lowest, highest]"),
    ("[-5, 6]", "5", 30, "expected 2 entries", "[lowest, highest]"),
    ("[-5, 6]", "[nan, 6]", 30, "not finite", "finite"),
    ("seed: 3", "seed: -1", 32, "not a whole number from 0", "whole number"),
    ("seed: 3", "kappa: 2", 32, "kappa", "0 or 1"),
    ("seed: 3", "tolerance: 5", 32, "at most 1", "fraction"),
    ("u/mass", "u\n    + 1\n    + oops", 14, "unknown name 'oops'", "declare"),
    ("theta^2", ">\n    theta^2\n    + oops", 19, "unknown name 'oops'", "declare"),
    ("0.0001]", "0.0001", 14, "not valid YAML", "close this '['"),
    ("A test.", "'A test.", 2, "not valid YAML", "close the quote"),
    ("A test.", "Test: one", 2, "not valid YAML", "quotes"),
    ("alpha: 0.04", "alpha = 0.04", 6, "not valid YAML", "colon in place of '='"),
    ("mass: 10", "mass:10", 7, "not valid YAML", "space after the colon"),
    ("mass: 10", "mass: *m", 7, "alias '*m'", "anchor"),
    ("mass: 10", "mass: &m [*m]", 7, "alias '*m'", "anchor"),
    ("mass: 10", "[mass]: 10", 7, "a key is a list", "name: value"),
    ("mass: 10", "mass: 1\x000", 7, "U+0000", "remove"),
    ("solver", "---\nsolver", 33, "second YAML document", "---"),
    ("  terminal: theta^2", "  terminal:\n\tx: 1", 18, "width of a tab", "spaces"),
]


@pytest.mark.parametrize(("old", "new", "line", "cause", "fix"), FAULTS, ids=[fault[1] or fault[3] for fault in FAULTS])
def test_one_fault_gives_one_report(refusal, old, new, line, cause, fix):
    assert_one_report(refusal(edited((old, new))), line, cause, fix)


def test_a_report_in_full(refusal, tmp_path):
    assert refusal(edited(("u/mass", "u/mas"))) == (
        f"{tmp_path / 'case.yaml'}:12: dynamics.omega: unknown name 'mas'\n"
        "    in:  gravity - 0.5*omega + u/mas\n"
        "    fix: did you mean 'mass'?"
    )


def test_all_faults_are_reported_at_once_in_line_order(refusal):
    text = edited(
        ("description", "descripton"),
        ("alpha: 0.04", "alpha: 0,04"),
        ("0.5*omega + u/mass", "2omega + cos theta + u/mas"),
        ("theta^2", "u^2"),
        ("dt: 0.01", "dt: 0.03, scheme: rk4"),
        ("[-pi, 0]", "[1]"),
        (COVARIANCE, "[[1, 2], [2, 1]]"),
        ("risk: 0.01", "risk: 2"),
    )
    message = refusal(text, ["limits.u=[1", "solver.seed=-1"])
    assert re.findall(r"yaml:(\d+):", message) == ["2", "6", "12", "12", "12", "17", "18", "18", "20", "24", "28"]
    assert message.count("\n--set ") == 2


def test_a_control_cannot_reach_the_terminal_cost_through_definitions(refusal):
    text = edited(("gravity: 4", "a: u\n  b: a + 1\n  gravity: 4"), ("theta^2", "b"))
    assert "the control 'u', which the definition 'b' uses, cannot appear in the terminal cost" in refusal(text)


def test_indefiniteness_that_no_pair_shows(refusal):
    changes = {
        "states": ["theta", "omega", "z"],
        "dynamics.z": 0,
        "target.states": ["theta", "omega"],
        "initial": {"mean": [0, 0, 0], "covariance": [[1, -0.6, -0.6], [-0.6, 1, -0.6], [-0.6, -0.6, 1]]},
    }
    assert "a combination of theta, omega, z has a negative variance" in refusal(CLEAN, changes)


@pytest.mark.parametrize(
    "code", ["__import__('pathlib').Path('{}').touch()", "!!python/object/apply:os.mkdir ['{}']", "open('{}', 'w')"]
)
def test_nothing_is_run(refusal, tmp_path, code):
    assert "case.yaml:7:" in refusal(edited(("mass: 10", "mass: " + code.format(tmp_path / "made"))))
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"# only this\n", "empty"),
        (b"- a\n", "not a mapping"),
        (b"PK\x03\x04\x14\x00\xff", "not text"),
        (CLEAN.encode("utf-16")[:-1], "damaged"),
    ],
)
def test_files_that_hold_no_problem(refusal, data, cause):
    assert cause in refusal(data)


def test_paths_that_cannot_be_read(tmp_path):
    (tmp_path / "swing.yaml").write_text(CLEAN)
    for source, words in [
        (tmp_path / "swnig.yaml", "did you mean .*swing.yaml"),
        (tmp_path / "none" / "a.yaml", "no such file"),
        (tmp_path, "a folder"),
        (tmp_path / ("a" * 5000), "cannot read"),
        (3, "path of a file, or a dict"),
    ]:
        with pytest.raises(ProblemError, match=words):
            load_problem(source)


def test_messages_hold_no_control_characters(refusal):
    message = refusal(edited(("mass: 10", 'mass: "\\e[2J\\u202e"\n  "a\\nb": 1')))
    assert "\\x1b" in message
    assert all(line.isprintable() for line in message.split("\n"))
    assert printable("θ\x1b[0m\r\n\u202e\udc80") == "θ\\x1b[0m\\r\n\\u202e\\udc80"


def test_the_error_crosses_between_processes(load):
    with pytest.raises(ValueError, match="unknown name") as caught:
        load(CLEAN, ["mass=oops"])
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
