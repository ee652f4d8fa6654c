"""What users of MATLAB and numpy write out of habit, and what to write here."""

from __future__ import annotations

import re
from collections.abc import Iterable

from covctl_cli.problem.errors import quoted
from covctl_cli.problem.formulas.expression import Expression, Operation
from covctl_cli.problem.formulas.notation import Shape, is_vector
from covctl_cli.problem.formulas.tokens import Token, tokenize

_LONGEST = 2000  # characters of a formula that is searched for habits
_CHOICE = "write if(a < b, c, d); for two conditions, put one 'if' inside another"
_FROM_A_FILE = "work it out beforehand, and give it as a list or as {file: ...}"

# The first that covers the place of an error explains it.
_FOREIGN = {
    r"\b(?:np|numpy)\.(?:as)?array\b|\barray(?=\()": "write the list alone, as [1, 2] or [[1, 0], [0, 1]]",
    r"\b(?:np|numpy|scipy|math)(?:\.linalg)?\.\w+": "write the name with no prefix, as sin(x), norm(v) or pi",
    r"^\S+\.(?:csv|tsv|txt|dat|npy|npz|mat)$": "read a data file into a parameter, as A: {file: plant.csv}",
    r"\.T\b|\.'": "write transpose(A)",
    r"\.dot\b": "write A @ b",
    r"\.\*": "write * with a scalar, or diag(a) @ b to multiply component by component",
    r"\./": "write / with a scalar, or diag(1/b) @ a to divide component by component",
    r"\.\^": "write ^, which acts on each component",
    r"\.\.\.": "write every entry out",
    r"\bend\b": "write r[-1] for the last component, and r[1:] for all but the first",
    r"\baxis *=": "write A @ ones(n) for the sums of the rows, or take a slice such as A[:, 0]",
    r"\b(?:zeros|ones)\(\([^()]*\)\)": "give the sizes with no brackets of their own, as zeros(3, 2)",
    r"\|\|[^|]+\|\||‖[^‖]+‖": "write norm(v)",
    r"\bif\b(?! *\().*\belse\b|\bwhere\(.*|\b(?:and|or)\b.*|&&?|\|\|": _CHOICE,
    r"\b(?:[Hh]eaviside|step)(?=\()": "write if(x > 0, 1, 0)",
    r"\b(?:linspace|arange)(?=\()|^[-\d.]+:[-\w.]+:[-\w.]+$": "list the values; an even grid takes 'steps'",
    r"\b(?:expm|logm|sqrtm|chol|cholesky|pinv|eig|det|kron)(?=\()": _FROM_A_FILE,
    r"\b(?:blkdiag|block_diag)(?=\()": "write the blocks out, as [[A, zeros(2, 3)], [zeros(3, 2), B]]",
    r"\b(?:hstack|vstack|horzcat|vertcat|concatenate)(?=\()": "write concat(a, b), or blocks as [[A, B], [C, D]]",
    r"\b(?:skew|hat)(?=\()": "write cross(w, v) for the product with a vector",
}


def foreign_notation(text: str, position: int) -> tuple[str, str, int] | None:
    """The cause, the fix and the start, if the error at `position` lies in another language's notation."""
    for pattern, fix in _FOREIGN.items() if len(text) <= _LONGEST else ():
        for match in re.finditer(pattern, text):
            if match.start() <= position < match.end():
                return f"{quoted(match[0])} is not part of covctl's notation", fix, match.start()
    return None


def lost_comma(entry: str) -> tuple[str, str] | None:
    """The cause and the fix, if the only entry of a list is two to MATLAB, as in [0 -9.81]."""
    tokens = list(tokenize(entry)) if len(entry) <= _LONGEST else []
    depth = 0
    for before, token, after in zip(tokens, tokens[1:], tokens[2:], strict=False):
        depth += (before.text in ("(", "[")) - (before.text in (")", "]"))
        is_unary = token.text in ("+", "-") and before.end < token.start and token.end == after.start
        if is_unary and depth == 0 and _ends_a_value(before):
            fix = f"put a comma before the '{token.text}' for two entries, or a space after it for one"
            return f"{quoted(f'[{entry}]')} could be one entry or more", fix
    return None


def unclear_block(entries: Iterable[Expression], shapes: Iterable[Shape]) -> tuple[str, str] | None:
    """The cause and the fix, if zeros(n) stands beside a matrix: MATLAB's is square, and numpy's a vector."""
    if all(map(is_vector, shapes)):
        return None
    for entry in entries:
        if isinstance(entry, Operation) and entry.operator in ("zeros", "ones") and len(entry.operands) == 1:
            name = entry.operator
            return f"{name}(n) beside a matrix could be square or a column", f"write {name}(n, n) or {name}(n, 1)"
    return None


def _ends_a_value(token: Token) -> bool:
    return token.kind != "sign" or token.text in (")", "]", "°")
