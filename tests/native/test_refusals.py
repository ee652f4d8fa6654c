"""What is outside the subset is refused with its file, its line and the cause. `#!` marks that line."""

import re

import pytest

from covctl_cli.native.errors import TranslationError
from covctl_cli.native.translation.module import translate
from covctl_cli.native.translation.sources import source_of
from tests.native.compiling import module_from

RECORDS = """
class Tally(Figures):
    whole: int = 0

class Data(Record):
    out: Matrix
    table: IndexTable
    scale: float
    tally: Tally
    label: str

WEIGHTS, LISTED, SCALE = (1.0, 2.0), [1.0], 2.0

def clear(row):
    pass
"""

STATEMENTS = {
    "n = 0; n = 0.5": "a float does not fit where there is an int",
    "n = (1, 2); n = x": "do not mix",
    "n = [1]": "has no List",
    "n = LISTED * 2": "cannot hold [1.0]",
    "n = missing": "missing has no value",
    "n = math.missing": "math has no missing",
    "n = n + 1": "n is read above",
    "n = clear(data.out)": "cannot hold None",
    "print(1)": "cannot call print",
    "LISTED(1)": "cannot call LISTED",
    "clear(row=data.out)": "by position only",
    "data.scale = 1.0": "only the fields of Figures",
    "data.out[0] = 1.0": "one entry of an array",
    "WEIGHTS[i] = 1.0": "entries of a tuple cannot be assigned",
    "n = WEIGHTS[2]": "a tuple of 2 has no entry 2",
    "n = WEIGHTS.size": "has no field size",
    "n = data.out[0, 0, 0]": "3 indices do not suit",
    "n = data.out[()]": "0 indices do not suit",
    "n = data.out[x > 0]": "an index is an int, and not a bool",
    "n = data.out[x]": "an index is an int, and not a float",
    "n = data.out[:2]": "has a start, and nothing else",
    "n = data.other": "has no field other",
    "n = data.label": "cannot read Data.label",
    "n = data.tally.whole": "Tally.whole must be a float",
    "n = i < 2**63": "9223372036854775808 does not fit an int",
    "n = i & (2**64 - 1)": "does not fit an int",
    "n = x < 2**53 + 1": "no float equals 9007199254740993",
    "n = x * 10**400": "too large for a float",
    "n = as_bits(splat(x)) & -1": "does not fit a pack of bits",
    "n = i // 0": "division by zero",
    "n = 1 / 0": "division by zero",
    "n = i << -1": "negative shift count",
    "n = (data.out[0, 0] > 0) + (x > 0)": "two bools",
    "n = x % 2": "no Mod of a float",
    "n = 1 if splat(1.0) else 2": "neither true nor false",
    "n = min(data.out)": "no min of 1 arguments",
    "n = max(splat(x), 0.0)": "not a pack of floats",
    "n = math.log(x, 2)": "no math.log of 2 arguments",
    "n = select(x, 1.0, 2.0)": "not by a float",
    "n = any_true(splat(x))": "not a pack of floats",
    "n = packed(data.table)": "takes an array of floats",
    "n = one_pack(data.table)": "takes an array of floats",
    "n = one_pack(data.out[0])": "2 or more axes",
    "n = packed(packed(data.out))": "takes an array of floats",
    "call_model(data.out[0], 0, data.out, data.out, data.out, 1)": "holds an int",
    "for n in range(x): pass": "a float does not fit",
    "for n in range(0, 9, 0): pass": "step of a range is zero",
    "for n in range(0, 9, 1, 1): pass": "one, two or three ints",
    "for n in range(9, step=2): pass": "by position",
    "return x": "annotated to return None",
    "f(data, i, x)": "f calls itself",
}

HELPERS = {
    "def g(x, *, SCALE=3.0):  #!\n    return x * SCALE": "only plain parameters",
    "def g(*x):  #!\n    return 1.0": "only plain parameters",
    (
        "def twice(inner):\n    @functools.wraps(inner)  #!\n    def wrapper(x):\n        return 2 * inner(x)\n"
        "    return wrapper\n@twice\ndef g(x):\n    return x"
    ): "wrapper uses inner of the function around it",
    "g = lambda x: x  #!": "plain def",
    "async def g(x):  #!\n    return x": "plain def",
    "def g(x):\n    return x\n    yield  #!": "has no Yield",
    "def g(x):\n    global SCALE  #!\n    SCALE = x\n    return x": "has no Global",
    "def g(x):\n    if x > 0:\n        y = 1.0\n    return y  #!": "y is read where some path has not set it",
    "def g(x):\n    if x > 0:\n        y = 1.0\n    y += 1.0  #!\n    return x": "y is read where",
    "def g(x):\n    for i in range(int(x)):\n        pass\n    return i  #!": "i is read where",
    "def g(x):\n    while True:\n        if x: break\n        y = x\n    return y  #!": "y is read where",
    "def g(x):\n    if x > 0:\n        return x  #!": "ends with no return",
    "def g(x) -> float:\n    while x > 0:\n        return x  #!": "ends with no return",
    "def g(x):\n    if x > 0:\n        return  #!\n    return x": "this returns none",
    "def g(x):\n    if x > 0:\n        return 1\n    return x  #!": "a float does not fit where there is an int",
    "def g(x):\n    return h(x)\ndef h(x):\n    return g(x - 1)  #!": "g calls itself",
    "def h(row):\n    row[0] = 1.0  #!\ndef g(x):\n    h(WEIGHTS)\n    return x": "entries of a tuple",
    "@kernel\ndef g(x) -> float:  #!\n    return 1.0": "x of a kernel must be annotated",
    "@kernel\ndef g(x: float) -> bool:  #!\n    return x > 0": "result of a kernel must be annotated",
}


def assert_refused(text, cause, folder):
    text = RECORDS + text
    module = module_from(text, folder)
    line = 2 + text[: text.index("#!")].count("\n")
    with pytest.raises(TranslationError, match=f"^{re.escape(module.__file__)}, line {line}: .*{re.escape(cause)}"):
        translate(source_of(module.f), "refused")


@pytest.mark.parametrize("statement", STATEMENTS)
def test_a_statement_is_refused(tmp_path, statement):
    assert_refused(
        f"def f(data: Data, i: int, x: float) -> None:\n    {statement}  #!", STATEMENTS[statement], tmp_path
    )


@pytest.mark.parametrize("helper", HELPERS)
def test_a_function_is_refused(tmp_path, helper):
    assert_refused(f"{helper}\ndef f(x: float) -> float:\n    return g(x)", HELPERS[helper], tmp_path)


def test_a_cached_function_is_not_taken_for_the_one_inside(tmp_path):
    text = "@functools.cache\ndef g(x):\n    return x\ndef f(x: float) -> float:\n    return g(x)  #!"
    assert_refused(text, "cannot call g(x)", tmp_path)


def test_a_kernel_that_calls_itself_is_refused(tmp_path):
    module = module_from("@kernel\ndef f(x: float) -> float:\n    return f(x)", tmp_path)
    with pytest.raises(TranslationError, match="line 2: f calls itself"):
        module.f(1.0)
