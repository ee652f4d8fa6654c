"""Kernels run by Python, for debugging.

Python and the machine differ on numbers in two ways that kernels rely on. A float that divides by zero or leaves a
function's domain must give inf or NaN, and not raise. And an array's entry must be a plain number, not NumPy's, whose
ints and bools follow other rules. So each function is made again with those operations wrapped. It keeps its file and
its lines, for tracebacks and breakpoints.
"""

import ast
import copy
import functools
import math
from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from covctl_cli.native.reach import annotations_of, is_primitive
from covctl_cli.native.translation.sources import tree_of


def _number(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _float_divisor(value: Any) -> Any:
    return value if isinstance(value, np.ndarray) else np.float64(value)


def _int_divisor(value: Any) -> Any:
    if value == 0:
        raise ZeroDivisionError("integer division by zero")
    return value


def _never_raising(function: Callable[[float], float], in_numpy: np.ufunc) -> Callable[[float], float]:
    def at(x: float) -> float:
        try:
            return function(x)  # the C library's, as in compiled code
        except (ValueError, OverflowError):
            return float(in_numpy(float(x)))

    return at


def _nearest_int(x: float) -> int:
    return int(min(max(x, -(2**63)), 2**63 - 1)) if x == x else 0


STAND_INS: dict[Any, Any] = {
    int: _nearest_int,
    math.sqrt: _never_raising(math.sqrt, np.sqrt),
    math.exp: _never_raising(math.exp, np.exp),
    math.log: _never_raising(math.log, np.log),
}
PREFIX = "_covctl"  # keeps the wrappers apart from a module's own names
DIVISORS = {ast.Div: _float_divisor, ast.FloorDiv: _int_divisor, ast.Mod: _int_divisor}


def _wrapped(wrapper: str, node: ast.expr) -> ast.expr:
    return ast.copy_location(ast.Call(ast.Name(PREFIX + wrapper, ast.Load()), [node], []), node)


class _Wrapping(ast.NodeTransformer):
    def visit(self, node: Any) -> Any:
        self.generic_visit(node)
        if isinstance(node, ast.BinOp | ast.AugAssign) and (divisor := DIVISORS.get(type(node.op))):
            side = "right" if isinstance(node, ast.BinOp) else "value"
            setattr(node, side, _wrapped(divisor.__name__, getattr(node, side)))
        if isinstance(node, ast.Call):
            node.func = _wrapped("_callee", node.func)
        reads = isinstance(node, ast.Subscript | ast.Attribute) and isinstance(node.ctx, ast.Load)
        return _wrapped(_number.__name__, node) if reads or isinstance(node, ast.Compare) else node


@functools.cache
def _remade(function: FunctionType) -> Callable[..., Any]:
    packages = {name.partition(".")[0] for name in (function.__module__, __name__)}

    def _callee(called: Any) -> Any:
        if isinstance(called, FunctionType) and not is_primitive(called) and called.__closure__ is None:
            return _remade(called) if called.__module__.partition(".")[0] in packages else called
        return STAND_INS.get(called, called)

    wrappers = {PREFIX + each.__name__: each for each in (_number, _float_divisor, _int_divisor, _callee)}
    tree = copy.deepcopy(tree_of(function))
    tree.body, tree.decorator_list, tree.returns = list(map(_Wrapping().visit, tree.body)), [], None
    for argument in ast.walk(tree.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    # An outer function hands it the wrappers, so that its globals stay its module's own.
    module: Any = ast.parse(f"def outer({', '.join(wrappers)}):\n    return {tree.name}")
    module.body[0].body.insert(0, tree)
    code = compile(ast.fix_missing_locations(module), function.__code__.co_filename, "exec", dont_inherit=True)
    [outer] = (each for each in code.co_consts if isinstance(each, CodeType))
    remade: Callable[..., Any] = FunctionType(outer, function.__globals__)(**wrappers)
    return remade


def run_as_python(function: FunctionType, *arguments: Any) -> Any:
    """Numbers go in and come out as the annotations say, as they do through ctypes."""
    kinds = annotations_of(function).values()

    def converted(value: Any, kind: Any) -> Any:
        return kind(value) if kind in (int, float) else value

    with np.errstate(all="ignore"):
        result = _remade(function)(*map(converted, arguments, kinds))
    return converted(result, annotations_of(function).get("return"))
