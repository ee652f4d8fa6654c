"""Data files, as people save them, are read rightly or refused with their name and line."""

import gzip
import io
import itertools
import pickle
import warnings
from random import Random

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from covctl_cli.problem import ProblemError, dump_problem, with_overrides
from tests.problem.examples import CLEAN, content

HEIGHTS, DENSITIES = [0, 500, 1500, 12000.5], [1.225, 1.167, 1.058, 0.31]
AIR = "height,density\n0,1.225\n500,1.167\n1500,1.058\n12000.5,0.31\n"
NAMED = {"x": "height", "values": "density"}
MATRIX = [[0.02, -1.5], [0, 1250], [3, 0.125]]

pytestmark = pytest.mark.filterwarnings("error")


def saved(rows, delimiter, decimal, random):
    """With a random choice of all else that differs between programs."""
    style = random.choice(["{:.10g}", "{:.6e}", "{:.3f}", "{:,.3f}", "{:.4f}", "{:+.6E}"])
    quotes = random.choice(["", "", '"'])
    if "," in style and delimiter in ", ":
        quotes = '"'

    def cell(value):
        text = value if isinstance(value, str) else style.format(value).translate(str.maketrans(".,", decimal))
        return f'"{text}"' if quotes or delimiter in text else text

    gap, tail = delimiter + random.choice(["", " "]) * (not quotes), random.choice(["", delimiter]) * (delimiter != " ")
    lines = [gap.join(map(cell, row)) + tail for row in rows]
    for _ in range(random.choice([0, 2])):
        lines.insert(random.randrange(len(lines) + 1), random.choice(["", "  ", delimiter * 2]))
    lines = [*random.choice([[], ["Run 3, of 12 May"], ["# made by hand", ""], [f"Air at 15 °C{tail}"]]), *lines]
    text = random.choice(["\n", "\r\n", "\r"]).join([*lines, *random.choice([[], [""], ["", "Source: tunnel"]])])
    return text.encode(random.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


STYLES = [*itertools.product(";\t ", [".,", ",."]), (",", ".,"), (",", ",."), ("|", ".,")]


@pytest.mark.parametrize(("delimiter", "decimal"), STYLES)
def test_random_ways_of_saving_give_the_same_numbers(read, delimiter, decimal):
    random = Random(delimiter + decimal)
    if delimiter == " ":  # which makes cells of the numbers in a title
        warnings.filterwarnings("ignore", "(?s).*left out as a title.*(Run 3|Air at 15)")
    for _ in range(25):
        columns = [("height", *HEIGHTS), (random.choice(["density", "Density", "density (kg/m³)"]), *DENSITIES)]
        columns += random.choice([[], [("note", "a", "b c", "d", "e")], [("", 0, 1, 2, 3)] * (delimiter != " ")])
        heading, *rows = zip(*random.sample(columns, len(columns)), strict=True)
        data = saved([heading, *random.sample(rows, len(rows))], delimiter, decimal, random)
        assert read(data, "tables", **NAMED) == [HEIGHTS, DENSITIES], data
        data = saved([*random.choice([[], [("a", "b")]]), *MATRIX], delimiter, decimal, random)
        assert read(data, "parameters") == MATRIX, data


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (AIR, {}),
        (AIR.partition("\n")[2], {}),
        (AIR.partition("\n")[2], {"x": 0, "values": 1}),
        ("# " + AIR, NAMED),
        ("sep=;\n" + AIR.replace(",", ";"), NAMED),
        (AIR.replace("density\n", "density\nm,kg/m3\n"), NAMED),
        (AIR.replace("density\n", "density\n[m],-\n"), {}),
        (AIR.replace("height,density", '"height\n[m]","density\n[kg/m3]"'), NAMED),
        (AIR.replace("1500,", "height,density\n500,1.167\n1500,"), NAMED),
        ("# 4 rows\n" + AIR, NAMED),
        (",,\n," + AIR.replace("\n", "\n,"), {}),
        ("height;density\n0;1,225\n500;1,167\n1 500;1,058\n12\u202f000,5;0,31", NAMED),
        ("height;density\n0;1,225\n500;1,167\n1.500;1,058\n12.000,5;0,31", NAMED),
        ("height   density\n  0.0D0  1.225\n  5.0D2  1.167\n 1500\t1.058\n12000.5   .31", NAMED),
    ],
)
def test_other_layouts_of_a_table(read, text, keys):
    assert read(text, "tables", **keys) == [HEIGHTS, DENSITIES]


GRID = [[0.5, 2], [0, 5, 10], [[1, 2, 3], [4, 5, 6.5]]]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (
            "cd,alpha,mach\n6.5,10,2\n1,0,0.5\n4,0,2\n2,5,0.5\n3,10,0.5\n5,5,2",
            {"x": "mach", "y": "alpha", "values": "cd"},
        ),
        (",0,5,10\n0.5,1,2,3\n2,4,5,6.5", {}),
        ("Drag\nmach \\ alpha;10;5;0\n2;6,5;5;4\n0,5;3;2;1", {}),
    ],
)
def test_two_inputs(read, text, keys):
    read.uses["tables"] = "data(u, theta)"
    assert read(text, "tables", **keys) == GRID


@pytest.mark.parametrize(
    ("text", "keys", "value"),
    [
        ("1,0\n0,1", {}, [[1, 0], [0, 1]]),
        ("0,5\n0,05", {}, [[0.5], [0.05]]),
        ("1,5\n2", {}, [[1.5], [2]]),
        ("gain\n1,5\n2,5", {"decimal": "point"}, [[1, 5], [2, 5]]),
        ('gain\n"1,5"\n"2,5"', {}, [[1.5], [2.5]]),
        (",0,1\nx,1.5,2\nv,3,4", {}, [[1.5, 2], [3, 4]]),
        (",0\n0,1.5\n1,3", {}, [[1.5], [3]]),
        ("1,5\n2,5", {"decimal": "comma"}, [[1.5], [2.5]]),
        ("1.5,−2,3\n", {}, [[1.5, -2, 3]]),
        ("7\n", {}, 7),
        (",0,1\n0,1.5,2\n1,3,4", {}, [[1.5, 2], [3, 4]]),
        (",a,b\n0,1.5,2\n1,3,4", {}, [[1.5, 2], [3, 4]]),
        ("state,u1,u2\nx,1.5,2\nv,3,4", {}, [[1.5, 2], [3, 4]]),
        ("1,234\t2\n3\t4", {"decimal": "point"}, [[1234, 2], [3, 4]]),
        (AIR, {"name": "density"}, DENSITIES),
    ],
)
def test_arrays_from_text(read, text, keys, value):
    assert read(text, "parameters", **keys) == value


@pytest.mark.parametrize(
    ("text", "keys", "line", "words"),
    [
        (AIR.replace("1.167", ""), NAMED, 3, "a cell is empty"),
        (AIR.replace("1.167", "n/a"), NAMED, 3, "'n/a' is not a number"),
        (AIR.replace("0,1.225", "NaN,NaN"), NAMED, 2, "'NaN' is not a number"),
        (AIR.replace("0.31", "0.31 kg"), NAMED, 5, "no unit"),
        (AIR.replace("500,1.167", "part two,"), NAMED, 3, "is not a number"),
        (AIR.replace("1.167", "1,167"), NAMED, 3, "3 cells, but the headings on line 1 have 2"),
        (AIR.replace(".", ","), NAMED, 2, "put semicolons"),
        (AIR.replace("500,1.167", "500"), NAMED, 3, "1 cell"),
        (AIR.replace("1500", "500"), NAMED, 4, "x = 500 has two values: 1.167 on line 3, and 1.058"),
        (AIR + "mean,0.9", NAMED, 6, "'mean' is not a number"),
        (AIR.replace("density", "dens"), NAMED, 1, "did you mean 'dens'"),
        (AIR.replace("density", "density,density"), NAMED, 1, "two columns"),
        (AIR.partition("\n")[2], NAMED, 1, "no headings"),
        ("a,b,c\n1,2,3\n4,5,6", {}, 1, "name the columns"),
        ("height\tdensity\n0\t1\n1,500\t2", NAMED, 3, "could be 1.500 or 1500"),
        ("height;density\n0;1\n1.500;2", NAMED, 3, "'decimal: point' or 'decimal: comma'"),
        ("height;density\n0,5;1.225\n1,5;1.112\n2,5;1.007", NAMED, 2, "could be 1.225 or 1225"),
        ("a,b,c\n0,0,1\n0,1,2\n1,0,3", {"x": "a", "y": "b", "values": "c"}, 0, "no value at x = 1 and y = 1"),
        ("", {}, 0, "no numbers"),
        ("PK\x03\x04\x00\x00\x00\x001", {}, 0, "not text"),
    ],
)
def test_faulty_tables(read, text, keys, line, words):
    with pytest.raises(ProblemError, match=rf"^\S*data\.csv{f':{line}' * bool(line)}: tables.data: ") as caught:
        read(text, "tables", **keys)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        *{"0.O2,0\n1,2\n3,4": 1, "x,0\n1,2\n3,4": 1, ",5\n1,2\n3,4": 1, "1.5,2\n3\n4,5": 2, "1,2\n3,4\n,5": 3}.items(),
        *{
            "1.5,2\n3,4,5": 1,
            "1,2\n\nB\n3,4": 3,
            "gain\n1,5\n2,5": 2,
            "1,2\n3,#DIV/0!": 2,
            "#N/A,1\n2,3": 1,
            "1,2\n3,4\nsum,6": 3,
        }.items(),
        *{",0\n0,0.02\n0.2,0": 1, "0.5 kg\n1.5\n2.5": 1, "0.5\n1.5\n~2.5": 3}.items(),
    ],
)
def test_no_row_of_a_matrix_is_dropped_in_silence(read, text, line):
    with pytest.raises(ProblemError, match=rf"^\S*data\.csv:{line}: parameters.data: "):
        read(text, "parameters")


def written_by(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def test_arrays_from_numpy_and_matlab(read):
    matrix = np.array(MATRIX)
    variables = {"B": matrix, "sparse": scipy.sparse.csc_array(matrix), "plant": {"B": matrix}, "k": 2, "words": "abc"}
    mat = written_by(scipy.io.savemat, variables, do_compression=True)
    for data, file, keys in [
        (written_by(np.save, np.asfortranarray(matrix.astype(">f8"))), "a.npy", {}),
        (written_by(np.savez_compressed, A=np.eye(2), B=matrix), "a.npz", {"name": "B"}),
        (written_by(scipy.io.savemat, {"B": matrix}, format="4"), "A.MAT", {}),
        (written_by(scipy.io.savemat, {"B": matrix}), "a.dat", {}),
        (written_by(np.savetxt, matrix, "%16.7e", ""), "ascii.mat", {}),
        (gzip.compress(written_by(scipy.io.savemat, {"B": matrix})), "a.mat", {}),
        *((mat, "a.mat", {"name": name}) for name in ("B", "sparse", "plant.B")),
    ]:
        assert read(data, "parameters", file, **keys) == MATRIX
    assert read(mat, "parameters", "a.mat", name="k") == 2


def test_tables_from_numpy_and_matlab(read):
    columns = {"height": HEIGHTS, "density": DENSITIES}
    assert read(written_by(scipy.io.savemat, columns), "tables", "a.mat", **NAMED) == [HEIGHTS, DENSITIES]
    assert read(written_by(np.save, np.transpose([HEIGHTS, DENSITIES])), "tables", "a.npy") == [HEIGHTS, DENSITIES]
    records = np.genfromtxt(io.StringIO(AIR), delimiter=",", names=True)
    assert read(written_by(np.save, records), "tables", "a.npy", **NAMED) == [HEIGHTS, DENSITIES]
    read.uses["tables"] = "data(u, theta)"
    for arrays in (GRID, [*np.meshgrid(*GRID[:2]), np.transpose(GRID[2])]):
        mat = written_by(scipy.io.savemat, dict(zip("abc", arrays, strict=True)))
        assert read(mat, "tables", "a.mat", x="a", y="b", values="c") == GRID


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def npy_header(shape):
    return written_by(np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": shape})


@pytest.mark.parametrize(
    ("make", "file", "words"),
    [
        (lambda: written_by(np.save, np.array([Trap()])), "a.npy", "never loaded"),
        (lambda: written_by(np.savez, a=np.array([Trap()])), "a.npz", "never loaded"),
        (lambda: pickle.dumps(Trap()), "a.npy", "not a .npy file"),
        (lambda: pickle.dumps(Trap()), "a.pkl", "not a kind of data file"),
        (lambda: npy_header((10**6, 10**6)), "a.npy", "limit of 50,000"),
        (lambda: npy_header((3, 3)), "a.npy", "damaged"),
        (lambda: written_by(np.save, np.zeros((2, 2, 2))), "a.npy", "shape (2, 2, 2)"),
        (lambda: written_by(np.save, [[1, np.nan]]), "a.npy", "not finite at [0, 1]"),
        (lambda: written_by(np.save, [1j]), "a.npy", "not real"),
        (lambda: written_by(scipy.io.savemat, {"A": 1, "B": 2}), "a.mat", "one of: A, B"),
        (lambda: written_by(scipy.io.savemat, {"A": {"b": 1}}), "a.mat", "is a struct"),
        (lambda: written_by(scipy.io.savemat, {"A": "text"}), "a.mat", "does not hold numbers"),
        (lambda: written_by(scipy.io.savemat, {"A": np.eye(3)})[:-9], "a.mat", "damaged"),
        (lambda: written_by(scipy.io.savemat, {"A": scipy.sparse.eye(10**4)}), "a.mat", "limit of 50,000"),
        (lambda: b"MATLAB 7.3 MAT-file", "a.mat", "-v7"),
        (lambda: b"Octave-1-L\0\1\0\0\0A", "a.mat", "Octave's own binary format"),
        (lambda: gzip.compress(b"Octave-1-L\0\1\0\0\0A"), "a.dat", "Octave's own binary format"),
        (lambda: b"\x89HDF\r\n\x1a\n\0", "a.mat", "HDF5 format, as from Octave"),
        (lambda: gzip.compress(b"1 2\n3 4\n")[:-9], "a.mat", "gzip, and is damaged"),
        (lambda: b" 1.0e+00 2.0e+00\n 3.0e+00\n", "a.mat", "save -ascii"),
        (lambda: gzip.compress(b"1,2\n" * 1_300_000), "a.mat", "limit of 5,000,000 bytes"),
        (lambda: b"1,2\n" * 1_300_000, "a.csv", "limit of 5,000,000 bytes"),
        (lambda: b"1,2\n" * 200_001, "a.csv", "limit of 200,000"),
        (lambda: (b"1," * 250 + b"1\n") * 200, "a.csv", "limit of 50,000"),
    ],
)
def test_files_that_are_refused(read, make, file, words):
    with pytest.raises(ProblemError) as caught:
        read(make(), "parameters", file)
    assert file in str(caught.value).split("\n")[0] and words in str(caught.value)


@pytest.mark.parametrize(("save", "file"), [(np.savez_compressed, "a.npz"), (scipy.io.savemat, "a.mat")])
def test_a_small_file_that_unpacks_to_too_much(read, monkeypatch, save, file):
    monkeypatch.setattr("covctl_cli.problem.data.archives.MAX_BINARY_DATA_BYTES", 10_000)
    arguments = {"a": np.zeros(5000)} if file == "a.npz" else {"mdict": {"a": np.zeros(5000)}, "do_compression": True}
    with pytest.raises(ProblemError, match="unpacked, the file is larger than the limit"):
        read(written_by(save, **arguments), "parameters", file)


def test_a_problem_needs_its_files_only_once(tmp_path, monkeypatch, load):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/air.csv").write_text(AIR)
    (tmp_path / "data/start.csv").write_text("3,4")
    (tmp_path / "data/other.csv").write_text("5\n6")
    text = CLEAN.replace("mass: 10", "mass: air(500)\n  x0: {file: data\\start.csv}").replace("[-pi, 0]", "x0")
    text += "tables: {air: {file: data/air.csv}}"
    monkeypatch.chdir(tmp_path / "data")
    problem = load(text)
    assert (problem.parameters["mass"], problem.initial_mean.tolist()) == (1.167, [3, 4])
    assert load(text, ["x0[1]=9"]).initial_mean.tolist() == [3, 9]
    assert load(text, ["x0.file=other.csv"]).initial_mean.tolist() == [5, 6]
    assert with_overrides(problem, ["x0.file=other.csv", "x0[1]=9"]).initial_mean.tolist() == [5, 9]
    for name in ("air", "start"):
        (tmp_path / f"data/{name}.csv").rename(tmp_path / f"data/{name}2.csv")
    assert content(load(dump_problem(problem))) == content(problem)
    with pytest.raises(ProblemError, match=r"(?s)case.yaml:8: parameters.x0.file: there is no file.*'data/start2.csv'"):
        load(text)
