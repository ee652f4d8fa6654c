"""What users of MATLAB, numpy and spreadsheets write is read as they mean it, or refused with what to write."""

import numpy as np
import pytest
import scipy.sparse
import yaml

from covctl_cli.problem import ProblemError, load_problem, unused_names
from tests.problem.examples import CLEAN, VECTORS, assert_one_report, edited

GRAVITY, AIR = "[0, -3.7]", "v - wind"


def vectors(*changes):
    return edited(*changes, text=VECTORS)


def with_data(section, value):
    data = yaml.safe_load(CLEAN)
    return load_problem(data | {section: data.get(section, {}) | {"A": value}}).document[section]["A"]


@pytest.mark.parametrize(
    ("old", "new", "line", "cause", "fix"),
    [
        (GRAVITY, "[0 -3.7]", 5, "one entry or more", "a comma"),
        (GRAVITY, "2*[0 -3.7]", 5, "one entry or more", "a comma"),
        (AIR, "[v[0] -v[1]]", 12, "one entry or more", "a comma"),
        ("r: [1, 2]", "r: [1 -2]", 26, "one entry or more", "a comma"),
        (GRAVITY, "[[[1, 2], [3, 4]], [[5, 6], [7, 8]]]", 5, "three or more dimensions", "a matrix"),
        (GRAVITY, "[[zeros(2), eye(2)]]", 5, "square or a column", "zeros(n, n)"),
        (GRAVITY, "2*[eye(2), ones(2)]", 5, "square or a column", "ones(n, n)"),
        (GRAVITY, "[[1 0] [0 1]]", 5, "not valid YAML", "between the rows"),
        (GRAVITY, "[0, -3.7]'", 5, "not valid YAML", "transpose"),
        (GRAVITY, "np.array([0, -3.7])", 5, "'np.array'", "the list alone"),
        (GRAVITY, "zeros((2, 1))", 5, "notation", "zeros(3, 2)"),
        (GRAVITY, "0:0.5:1", 5, "notation", "list the values"),
        (GRAVITY, "gravity.csv", 5, "notation", "{file: "),
        (GRAVITY, "expm(R)", 5, "'expm'", "beforehand"),
        (AIR, "np.linalg.norm(v)", 12, "'np.linalg.norm'", "no prefix"),
        (AIR, "R.T @ v", 12, "'.T'", "transpose(A)"),
        (AIR, "v.*wind", 12, "'.*'", "diag(a) @ b"),
        (AIR, "R\\v", 12, "unexpected", "solve(A, b)"),
        (AIR, "v[1:end]", 12, "'end'", "r[1:]"),
        (AIR, "v if t > 1 else wind", 12, "notation", "if(a < b, c, d)"),
        (AIR, "v.^2", 12, "'.^'", "each component"),
        ("{r: 2, v: 2, mass: 1}", "[r(2), v: 2, mass]", 2, "not a valid name", "{r: 3}"),
        ("max: 8}", "max: 8, min: 1}", 36, "unknown key", "'constraints'"),
        ("engine: {norm: f, max: 8}", "norm: f", 34, "no label", "engine: {norm"),
        ("[-5, [6, 7]]", "[[-1, 1], [-2, 2]]", 35, "not below", "all the lowest"),
    ],
)
def test_a_habit_gets_one_report(refusal, old, new, line, cause, fix):
    assert_one_report(refusal(vectors((old, new))), line, cause, fix)


@pytest.mark.parametrize("written", ["[1 - 3]", "[1-3]", "[(1 -3)]", "[2* -1]", "1 -3", "[1 -3, 0][0]"])
def test_a_plain_difference_is_one_entry(load, written):
    assert list(load(edited(("mass: 10", f"mass: {written}"))).parameters.values())[-1] == -2


def test_a_scalar_row_keeps_its_meaning(load):
    problem = load(edited(("[alpha*u, 0.0001]", "[zeros -1]"), ("alpha: 0.04", "zeros: 3")))
    assert problem.document["diffusion"] == {"omega": ["zeros - 1"]}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("R[0]=7", "a whole row"),
        ("g[0]=[1, 2]", "a single number"),
        ("R[:, 0]=[1, 2]", "a slice of R"),
        ("R(1,2)=3", "R[0, 1]"),
        ("g=[0 -1]", "one entry or more"),
    ],
)
def test_an_override_cannot_change_a_shape_by_a_slip(refusal, change, words):
    message = refusal(VECTORS, [change])
    assert message.startswith("--set") and words in message


@pytest.mark.parametrize(
    ("change", "name", "written"),
    [
        ("g=2", "g", [2, 2]),
        ("wind=0", "wind", [0, 0]),
        ("wind.std=0.3", "wind", {"mean": 0, "std": [0.3, 0.3]}),
        ("beacon.max=7", "beacon", {"min": [0, 1], "max": 7}),
    ],
)
def test_a_number_set_for_a_vector_stands_for_each_component(load, change, name, written):
    problem = load(VECTORS, [change])
    assert (problem.document["parameters"][name], problem.shapes[name]) == (written, (2,))


@pytest.mark.parametrize(("change", "fix"), [("wind[0]=3", r"wind.mean\[0\]"), ("beacon[1]=3", r"beacon.min\[1\]")])
def test_a_component_of_an_uncertain_or_free_vector_must_say_which_figure(load, change, fix):
    with pytest.raises(ProblemError, match=fix):
        load(VECTORS, [change])


def test_a_number_stands_for_each_of_some_chosen_components(load):
    problem = load(VECTORS, ["target={states: ['r[0]', 'v[1]'], mean: 2, std: 0.5}"])
    assert (problem.target.mean.tolist(), problem.target.covariance.diagonal().tolist()) == ([2, 2], [0.25, 0.25])


@pytest.mark.parametrize("convert", [scipy.sparse.csr_array, lambda a: a > 0, lambda a: a + 0j, np.ma.array])
def test_arrays_of_other_kinds(convert):
    assert with_data("parameters", convert(np.array([[1.0, 1], [0, 1]]))) == [[1, 1], [0, 1]]


@pytest.mark.parametrize(
    ("array", "words"),
    [(np.ma.masked_less([1.0, -999], 0), "masked"), (np.ones((2, 2, 2)), "dimensions"), (np.eye(201), "201 by 201")],
)
def test_arrays_that_would_be_misread(array, words):
    with pytest.raises(ProblemError, match=words):
        with_data("parameters", array)


@pytest.mark.parametrize("text", ["1,2,3\n", "1\n2\n3\n"])
def test_the_last_entry_of_a_file_can_be_set(load, tmp_path, text):
    (tmp_path / "w.csv").write_text(text)
    problem = load(edited(("mass: 10", "mass: 10\n  w: {file: w.csv}")), ["w[-1]=7"])
    assert np.ravel(problem.document["parameters"]["w"]).tolist() == [1, 2, 7]


def test_a_matrix_file_loses_no_column(tmp_path):
    path = tmp_path / "A.txt"
    path.write_text("1 2;\n3 4;\n")
    assert with_data("parameters", {"file": path}) == [[1, 2], [3, 4]]
    for text in ("[1, 2, 3]\n", "1.5,2 m\n3.5,4 m\n"):
        path.write_text(text)
        with pytest.raises(ProblemError, match=r"A\.txt:1: .* is not a number"):
            with_data("parameters", {"file": path})


@pytest.mark.parametrize("names", [{}, {"x": "mach", "values": "cd"}])
@pytest.mark.parametrize("text", ["mach,0.5,2\ncd,0.25,4\n", "Mach;-;2;0,5\nCD [-];-;4;0,25\n"])
def test_a_table_on_its_side(tmp_path, text, names):
    (tmp_path / "A.csv").write_text(text)
    assert with_data("tables", {"file": tmp_path / "A.csv"} | names) == {"x": [0.5, 2], "values": [0.25, 4]}


@pytest.mark.parametrize(
    ("old", "doubtful", "sound", "words"),
    [
        ("v: [0.01*f, 0.2]", "r: 0.2", "r: 0.2*f", "shares one noise"),
        ("[-5, [6, 7]]", "[[-1, 1], [0, 5]]", "[[-1, 1], [1, 5]]", "1 <= f[1] <= 5"),
    ],
)
def test_a_likely_misreading_earns_a_warning(load, old, doubtful, sound, words):
    (warning,) = unused_names(load(vectors((old, doubtful))))
    assert words in warning
    assert unused_names(load(vectors((old, sound)))) == []
