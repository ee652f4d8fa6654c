"""Files as people write them give the same problem as the clean file."""

import codecs
import re

import pytest

from covctl_cli.problem import evaluate
from tests.problem.examples import CLEAN, content, edited

ACCENTED = edited(("A test.", "Pendule à moteur, 30° – réglé"))
PASTED = edited(("0.01*u^2", "0.01·u²"), ("alpha*u", "alpha×u"), ("gravity - ", "gravity – "), text=ACCENTED)
DYNAMICS = "dynamics:\n  theta: omega\n  omega: gravity - 0.5*omega + u/mass"
DIFFUSION = "diffusion:\n  omega: [alpha*u, 0.0001]"
CONSTRAINT = "  - keep: omega <= 5\n    risk: 0.01\n    during: [1, 2]"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(load, refusal, encoding, line_end):
    text = PASTED.replace("\n", line_end)
    assert content(load(text.encode(encoding))) == content(load(ACCENTED))
    assert "case.yaml:17:" in refusal(text.replace("theta^2", "oops").encode(encoding))


@pytest.mark.parametrize(
    ("encoding", "changes"),
    [
        ("cp1253", [("theta", "θ"), ("omega", "ω"), ("-pi", "-π")]),
        ("cp1253", [("-pi", "-π")]),
        ("cp1251", [("A test.", "Раскачка маятника")]),
        ("cp1252", [("mass", "µ")]),
    ],
)
def test_other_windows_code_pages(load, encoding, changes):
    assert content(load(edited(*changes).encode(encoding))) == content(load(edited(*changes)))


@pytest.mark.parametrize(("encoding", "text"), [("cp932", "振り子の表"), ("cp936", "倒立摆"), ("cp1250", "Wahadło")])
def test_the_code_page_of_this_machine(load, monkeypatch, encoding, text):
    monkeypatch.setattr("locale.getencoding", lambda: encoding)
    assert load(edited(("A test.", text)).encode(encoding)).description == text


def test_comments_in_any_encoding_beside_utf8(load):
    data = codecs.BOM_UTF8 + "# 振り子\n".encode("cp932") + PASTED.encode()
    assert content(load(data)) == content(load(ACCENTED))


def test_a_stray_legacy_byte_in_utf8(load):
    assert content(load(PASTED.encode().replace("à".encode(), b"\xe0"))) == content(load(ACCENTED))


FORMS = {
    "tabs": [("\n    ", "\n\t  "), ("\n  ", "\n\t")],
    "tabs throughout": [("\n    ", "\n\t\t"), ("\n  ", "\n\t"), ("- keep", "-\tkeep")],
    "a tab among spaces": [("  mass", "\tmass")],
    "tabs inside lines": [("mass: 10", "mass:\t10\t# kg"), ("theta, omega", "theta,\tomega"), ("\ncost", "\n\t\ncost")],
    "no-break spaces": [(" ", "\xa0")],
    "thin and zero-width spaces": [("0.5*omega", "0.5\u2009*\u200bomega"), ("  mass:", "  mass\u200e:")],
    "exponents": [("0.0001", "1e-4"), ("0.04\n", "4E-2\n"), ("mass: 10", "mass: 1.e+1")],
    "bare points": [("0.5", ".5"), ("horizon: 4", "horizon: +4.")],
    "leading zeros": [("mass: 10", "mass: 010"), ("seed: 3", "seed: 003"), ("<= 5", "<= 05")],
    "quoted": [("0.04\n", "'0.04'\n"), ("[0.1, 0.2]", '["0.1", " 0.2 "]'), ("seed: 3", "'seed': '3'")],
    "pasted signs": [("-pi", "−π"), ("- 0.5*", "− 0.5·"), ("^2", "²"), ("u/mass", "u÷mass"), ("<=", "≤")],
    "pasted exponent and bullet": [("0.0001", "1e−4"), ("- keep", "– keep")],
    "python power": [("^", "**")],
    "a spaced minus": [("[-pi", "[- pi"), ("[-5", "[ - 5")],
    "bare values": [("[u]", "u"), (CONSTRAINT, "  {keep: omega <= 5, risk: 0.01, during: [1, 2]}")],
    "one control": [("{u: [-5, 6]}", "[-5, 6]"), ("{u: 0.5*sin(t)}", "0.5*sin(t)")],
    "lists in control order": [("{u: [-5, 6]}", "[[-5, 6]]"), ("{u: 0.5*sin(t)}", "[0.5*sin(t)]")],
    "dynamics as a list": [(DYNAMICS, "dynamics: [omega, gravity - 0.5*omega + u/mass]")],
    "dynamics in another order": [(DYNAMICS, "dynamics: {omega: gravity - 0.5*omega + u/mass, theta: [omega]}")],
    "diffusion as a list": [(DIFFUSION, "diffusion:\n- [0, 0]\n- [alpha*u, 0.0001]")],
    "a bare zero row": [(DIFFUSION, DIFFUSION + "\n  theta: 0")],
    "moments by name": [("[-pi, 0]", "{omega: 0, theta: -pi}"), ("[0.1, 0.2]", "\n    omega: 0.2\n    theta: 0.1")],
    "letter case": [("states", "States"), ("mean", "MEAN"), ("risk", "Risk"), ("at_most", "At Most"), ("dt", "dT")],
    "letter case of a state as a key": [("  theta: omega", "  Theta: omega"), ("{u: [", "{U: [")],
    "letter case of a function": [("sin", "Sin")],
    "no spaces": [(", ", ","), ("horizon: 4", "horizon:4"), (" + ", "+")],
    "a formula over lines": [(" + u/mass", "\n    + u/mass"), (" - 0.5", "\n    - 0.5")],
    "a block formula": [("running: 0.01", "running: |\n    0.01")],
    "document marks": [("name:", "%YAML 1.1\n---\nname:"), ("seed: 3}\n", "seed: 3}\n...\n---\n\x1a")],
    "aliases": [("alpha: 0.04", "alpha: &a 0.04"), ("[[0.04,", "[[*a,"), ("{seed: 3}", "{<<: {seed: 9}, seed: 3}")],
    "plain tags": [("mass: 10", "mass: !!float 10")],
    "comments with brackets": [("[theta, omega]", "[theta, # (rad\n  omega] # rad/s)")],
}


@pytest.mark.parametrize("form", FORMS)
def test_same_as_the_clean_file(load, form):
    assert content(load(edited(*FORMS[form]))) == content(load(CLEAN))


def test_the_comparison_sees_one_bit(load):
    assert content(load(edited(("0.09", "0.09000000000000001")))) != content(load(CLEAN))


@pytest.mark.parametrize(
    "name",
    [
        *("lambda", "gamma", "beta", "N", "S", "I", "E", "O", "Q", "e", "on", "no", "y", "true", "null", "None", "inf"),
        *("nan", "if", "min", "sign", "name", "mean", "__class__", "θ", "Δv", "ω₁", "θ̇", "скорость", "速度"),
    ],
)
@pytest.mark.parametrize("replaced", ["omega", "u", "alpha", "gravity"])
def test_any_name_in_any_role(load, name, replaced):
    renamed = content(load(re.sub(rf"\b{replaced}\b", name, CLEAN)))
    assert repr(renamed) == re.sub(rf"\b{replaced}\b", name, repr(content(load(CLEAN))))


def test_look_alike_letters_are_one_name_unless_both_are_declared(load):
    micro, mu = "\u00b5", "\u03bc"
    problem = load(edited(("mass: 10", f"{micro}: 10"), ("u/mass", f"u/{mu}")))
    assert content(problem) == content(load(edited(("mass", micro))))
    problem = load(edited(("mass: 10", "mass: 10\n  ϕ: 1\n  φ: 2"), ("mean: [0, 1]", "mean: [ϕ, φ]")))
    assert problem.target.mean.tolist() == [1, 2]


def test_commas_of_calls_inside_brackets_and_braces(load):
    problem = load(
        edited(
            ("[alpha*u, 0.0001]", "[atan2(0, omega), max(1,min(u, 7),\n    - 2)]"),
            (CONSTRAINT, "  - {keep: max(theta, omega) <= 5, risk: min(0.1, 0.2)}"),
            ("A test.", "Kept (as, typed), with, - this"),
        )
    )
    assert [evaluate(entry, {"omega": 1, "u": 3}) for entry in problem.diffusion[1]] == [0, 3]
    assert (problem.constraints[0].text, problem.constraints[0].risk) == ("max(theta, omega) <= 5", 0.1)
    assert problem.description == "Kept (as, typed), with, - this"


@pytest.mark.parametrize(
    ("diffusion", "matrix"),
    [
        ("{omega: 3}", [[0], [3]]),
        ("[2, 3]", [[2], [3]]),
        ("[[1,0],[0,1]]", [[1, 0], [0, 1]]),
        ("{omega: [0,0.5]}", [[0, 0], [0, 0.5]]),
        ("{omega: [0, 3]}", [[0, 0], [0, 3]]),
    ],
)
def test_diffusion_shapes(load, diffusion, matrix):
    problem = load(edited((DIFFUSION, f"diffusion: {diffusion}")))
    assert [[entry.value for entry in row] for row in problem.diffusion] == matrix


@pytest.mark.parametrize("number", ["0.5", "alpha/2"])
@pytest.mark.parametrize("key", ["initial.mean", "initial.std", "target.mean", "target.std", "target.covariance"])
def test_one_number_stands_for_every_state(load, key, number):
    single, listed = (load(CLEAN, [f"{key}={value}"]) for value in (number, f"[{number}, {number}]"))
    assert content(single) == content(listed)
    assert single.document == listed.document  # so a run folder keeps its format


@pytest.mark.parametrize(("number", "value"), [("2", 2), ("mass", 10), ("pi/pi", 1)])
def test_one_state_of_a_shared_number_can_be_set(load, number, value):
    problem = load(edited(("[-pi, 0]", number)), ["initial.mean.omega=3"])
    assert problem.initial_mean.tolist() == [value, 3]
