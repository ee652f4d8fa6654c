"""No number of a text file is dropped, and no label is read as data, without an error or a warning that names it."""

import re
from contextlib import suppress
from random import Random

import pytest

from covctl_cli.problem import ProblemError
from covctl_cli.problem.data.points import DataError
from covctl_cli.problem.data.sheets import Sheet
from tests.problem.examples import CLEAN

pytestmark = pytest.mark.filterwarnings("error")

NAMED = {"x": "mach", "values": "cd"}
AERO, DRAG = "\n0.5 0.3 0.02\n1.0 0.35 0.03", [[0.5, 1], [0.02, 0.03]]
SQUARE = [[1.5, 2.5], [3.5, 4.5]]
SPELLINGS = [
    *("1/2", "-1/3", "½", "1½", "2×10^-6", "2·10⁻⁶", "2x10^3", "10**3", "1.000E+00-2.000E+00", "1.0-100", "=1/3"),
    *("5%", "12.5‰", "2kg", "30°", "3m/s", "1.5e3Pa", "$5", "5€", "(2.5)", "[1]", "2.5-", "~3", "<0.1", "1±0.1"),
    "1+2j",
    *("sqrt(2)", "pi/2", "-π", "2pi", "∞", "np.float64(1.5)", "x=1.5", "0x1F", "1_000", "٣", "1:30", "O.5", "#DIV/0!"),
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_number_in_any_spelling_and_any_place_is_named(spelling):
    random = Random(spelling)
    for _ in range(60):
        height, width = random.randint(1, 4), random.randint(1, 4)
        rows = [[f"{random.uniform(-9, 9):.2f}" for _ in range(width)] for _ in range(height)]
        i, j = random.randrange(height), random.randrange(width)
        shapes = [[(i, j)], [(i, each) for each in range(width)], [(each, j) for each in range(height)]]
        for i, j in (places := random.choice(shapes)):
            rows[i][j] = spelling
        if random.random() < 0.3:
            rows = [[f"x{i}", *row] for i, row in enumerate(rows)]
        heading = random.choice([[], [list("abcde"[: len(rows[0])])]])
        delimiter = random.choice(",;\t ")
        text = "\n".join(delimiter.join(row) for row in heading + rows)
        try:
            said = Sheet(text, None).matrix().doubts
        except DataError as error:
            said = [error]
        assert {each.line for each in said} & {i + 1 + len(heading) for i, _ in places}, text


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("0,1/2,1\n1,1/3,2", 1, "'1/2' is not a number"),
        ("1,0\n0,1\n1/2,1/3", 3, "'1/2' is not a number"),
        ("1;2 m\n0;1 m", 1, "'2 m' is not a number"),
        ("1,0\n0,1\n3 kg,4 kg", 3, "'3 kg' is not a number"),
        ("1.000E+00-2.000E+00  3.000E+00\n" * 2, 1, "'1.000E+00-2.000E+00' is several numbers"),
        ("1.000E+00-2.000E+00\n" * 2, 1, "put a space"),
        ("1,2×10^-6\n2,3×10^-6", 1, "such as 0.5 or 2e-6"),
        ("a,1,2\n#1,3,4\n#2,5,6\nb,7,8", 2, "'#1' could be the label"),
        ("#1,3,4\n#2,5,6", 1, "'#1' could be the label"),
        ("gain\n#DIV/0!\n0.5\n1.5", 2, "'#DIV/0!' is not a number"),
        ("0.5,about 2\n3,4", 1, "'about 2' is not a number"),
        ("about 0.5,2\n3,4", 1, "'about 0.5' is not a number"),
    ],
)
def test_matrices_that_are_refused(read, text, line, words):
    with pytest.raises(ProblemError, match=rf"(?s)^\S*data\.csv:{line}: parameters.data: .*{re.escape(words)}"):
        read(text, "parameters")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ('"V1" "V2"\n"1" 1.5 2.5\n"2" 3.5 4.5', SQUARE),
        ('"V1";"V2"\n"7";1,5;2,5\n"3";3,5;4,5', SQUARE),
        ('"","V1","V2"\n"1",1.5,2.5\n"2",3.5,4.5', SQUARE),
        ("     [,1] [,2]\n[1,]  1.5  2.5\n[2,]  3.5  4.5", SQUARE),
        ('"Gains"\n"1.5","2.5"\n"3.5","4.5"', SQUARE),
        ("Run 3\n,u1,u2\n,1/s,kg/m3\nr[0],1.5,2.5\nrow 2,3.5,4.5\n# 12 May 2024", SQUARE),
        ("1.5D0 25.0d-1\n３.５ +4.5", SQUARE),
        ("0,1\n−2.5,−0.3", [[0, 1], [-2.5, -0.3]]),
        ("Input matrix\n1 0 0\n0 1 0", [[1, 0, 0], [0, 1, 0]]),
        ("0.0,1,2\n1,5,6\n2,7,8", [[0, 1, 2], [1, 5, 6], [2, 7, 8]]),
    ],
)
def test_matrices_that_earn_no_warning(read, text, value):
    assert read(text, "parameters") == value


@pytest.mark.parametrize(
    ("text", "value", "line", "words"),
    [
        ("mass,12,kg\na,b\n1.5,2.5\n3.5,4.5\n", SQUARE, 1, "holds '12'"),
        ("10 kg,20 kg\n1.5,2.5\n3.5,4.5", SQUARE, 1, "holds '10 kg'"),
        ("1.5,2.5\n# 8,9\n3.5,4.5\n#6,7", SQUARE, 2, "looks like a row of data; also left out: line 4"),
        ("1st,1.5,2.5\n2nd,3.5,4.5", SQUARE, 1, "column 0, counted from 0, is left out as labels, but holds '1st'"),
        ("1.5,one,2.5\n3.5,two,4.5", SQUARE, 1, "holds 'one'"),
        ("1.5 2.5 %\n3.5 4.5 %", SQUARE, 1, "holds '%'"),
        (",a,b\n0.5,1.5,2.5\n0.7,3.5,4.5", SQUARE, 2, "holds '0.5'"),
        ("a,b,c\n1.5,2.5,\n3.5,4.5,", SQUARE, 1, "'c' is left out, as it is empty"),
        ('gain\n""\n0.5\n7', [[0.5], [7]], 2, "its cell is empty"),
        ("0,1.5,2.5\n1,3.5,4.5", [[0, 1.5, 2.5], [1, 3.5, 4.5]], 1, "may only number the rows: 0, 1"),
        ("1,7\n2,5\n3,9", [[1, 7], [2, 5], [3, 9]], 1, "write its first cell as 1.0"),
        ("   a  b\n3  7  5\n8  6  2", [[3, 7, 5], [8, 6, 2]], 2, "may only number the rows"),
        ("id,a\n17,7\n4,5", [[17, 7], [4, 5]], 2, "may only number the rows"),
        ("#,a\n1,7\n2,5", [[1, 7], [2, 5]], 2, "may only number the rows"),
        ("0,1,2\n7,5,9", [[0, 1, 2], [7, 5, 9]], 1, "may only number the columns"),
        ("0,1\n1.5,2.5\n3.5,4.5", [[0, 1], *SQUARE], 1, "may only number the columns"),
        ("x,1.5,2.5\nv,3.5,4.5\nMean,2.5,3.5", [*SQUARE, [2.5, 3.5]], 3, "'Mean' is read as data"),
        ("x,1.5,2.5\nv,3.5,4.5\nSumme,5,7", [*SQUARE, [5, 7]], 3, "'Summe' is read as data"),
        ("a,Total\n1.5,2.5\n3.5,4.5", SQUARE, 1, "'Total' is read as data"),
        ("7\t2.500\n0\t-1", [[7, 2.5], [0, -1]], 1, "'2.500' is read with a decimal point, but could be 2500"),
    ],
)
def test_matrices_that_earn_a_warning(read, text, value, line, words):
    with pytest.warns(UserWarning, match=rf"(?s)data\.csv:{line}: parameters.data: .*{re.escape(words)}") as caught:
        assert read(text, "parameters") == value
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("text", "keys", "where"),
    [
        (
            "# cd vs mach\nmach cl cd" + AERO,
            NAMED,
            "lines 3 to 4; x from column 0 ('mach'), values from column 2 ('cd')",
        ),
        ("# cd cl mach\nmach cl cd" + AERO, NAMED, "lines 3 to 4; x from column 0"),
        ("cd vs mach\nmach cl cd" + AERO, NAMED, "lines 3 to 4; x from column 0"),
        (
            "# 1 is cl, 2 cd, 0 mach" + AERO,
            {"x": 0, "values": 2},
            "lines 2 to 3; x from column 0, values from column 2",
        ),
        ("# mach cd\n0.5 0.02\n1 0.03", NAMED, "lines 2 to 3"),
        ("mach,vs,cd\n0.5,1/2,0.02\n1,1/3,0.03\n,7,", NAMED, "lines 2 to 3"),
        ('"mach" "cd"\n"1" 0.5 0.02\n"2" 1 0.03', NAMED, "x from column 1 ('mach')"),
        ("mach,0.5,1\ncl,3,4\ncd,0.02,0.03", NAMED, "columns 1 to 2; x from line 1, values from line 3"),
    ],
)
def test_tables_that_earn_no_warning(read, text, keys, where):
    assert read(text, "tables", **keys) == DRAG
    assert where in read.source.where


@pytest.mark.parametrize(
    ("text", "keys", "value", "line", "words"),
    [
        ("# mach cl cd" + AERO, NAMED, DRAG, 1, "this comment is taken as the headings, so 'mach' is column 0"),
        ("# cd,mach\n0.02,0.5\n0.03,1", NAMED, DRAG, 1, "'mach' is column 1 and 'cd' is column 0"),
        ("# 1,k,0\n0.02,9,0.5\n0.03,9,1", {"x": 0, "values": 1}, DRAG, 1, "meant as positions"),
        ("cd über mach\nmach cl cd" + AERO, NAMED, DRAG, 2, "line 1 has them in other places"),
        ("cd über mach\nM CL CW" + AERO, NAMED, DRAG[::-1], 1, "if it is a title"),
        ("mach,cd\n1kg,2kg\n0.5,0.02\n1,0.03", NAMED, DRAG, 2, "holds '1kg'"),
        ("mach,0.5,1\ncd,0.02,0.03\n,0.04,0.05", NAMED, DRAG, 3, "holds '0.04'"),
        (",cd\n0,0.5\n1,0.7", {}, [[0, 1], [0.5, 0.7]], 2, "may only number the rows"),
        ("0,1\n0.5,0.2\n1.0,0.3", {}, [[0, 0.5, 1], [1, 0.2, 0.3]], 1, "may only number the columns"),
        ("rho,h\n1.2,0\n0.3,900", {}, [[0.3, 1.2], [900, 0]], 1, "'x: 1, values: 0'"),
    ],
)
def test_tables_that_earn_a_warning(read, text, keys, value, line, words):
    with pytest.warns(UserWarning, match=rf"(?s)data\.csv:{line}: tables.data: .*{re.escape(words)}") as caught:
        assert read(text, "tables", **keys) == value
    assert len(caught) == 1


@pytest.mark.parametrize(("top", "words"), [("# cd vs mach", "no headings"), ("# cd vs mach\nM CL CW", "among M, CL")])
def test_a_title_is_never_the_heading(read, top, words):
    with pytest.raises(ProblemError, match=words):
        read(top + AERO, "tables", **NAMED)


def test_the_warning_comes_also_with_the_fault_that_it_explains(load, tmp_path):
    (tmp_path / "start.csv").write_text("0,1.5,2.5\n1,3.5,4.5")
    with pytest.warns(UserWarning, match="number the rows"), pytest.raises(ProblemError, match="2 by 3"):
        load(CLEAN, ["parameters.P={file: start.csv}", "target.covariance=P"])


def test_any_text_is_read_or_refused_with_a_cause():
    random = Random(0)
    cells = [
        *SPELLINGS,
        *["0", "1", "2", "1.5", "1,5", "2.500", "", "mach", "cd"] * 9,
        '"1"',
        '""',
        "#",
        "#1",
        "-",
        "vs",
    ]
    count = 0
    for _ in range(1500):
        width, delimiter = random.randint(1, 3), random.choice(",;\t ")
        text = "\n".join(delimiter.join(random.choices(cells, k=width + (random.random() < 0.1))) for _ in range(3))
        for names in (None, {}, NAMED, {"x": "0", "values": "1"}):
            with suppress(DataError):
                sheet = Sheet(text, None)
                count += bool((sheet.matrix() if names is None else sheet.table(names)).where)
    assert count > 100
