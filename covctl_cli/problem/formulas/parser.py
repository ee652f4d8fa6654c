"""Formula text -> Expression, by recursive descent. Nothing is evaluated as Python.

sum     = product {("+" | "-") product}
product = signed {("*" | "/" | "@") signed}
signed  = {"+" | "-"} power
power   = atom {"[" place {"," place} "]"} [superscript | "°"] ["^" signed]
place   = sum | [sum] ":" [sum] [":" [sum]]
atom    = number | name | function "(" sums ")" | "if(" sum relation sums ")" | "(" sum ")" | "[" sums "]" | "√" signed
sums    = sum {"," sum}
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from itertools import islice
from typing import NamedTuple

from covctl_cli.problem.bounds import MAX_DEPTH, MAX_TOKENS
from covctl_cli.problem.errors import counted, excerpt, nearest, quoted
from covctl_cli.problem.formulas.expression import FUNCTIONS, ZERO, Expression, Name, Number, Operation
from covctl_cli.problem.formulas.habits import lost_comma
from covctl_cli.problem.formulas.notation import ARRAY_FUNCTIONS, OPEN_END, RELATIONS
from covctl_cli.problem.formulas.spellings import ARGUMENT_COUNTS, call, fewest_arguments
from covctl_cli.problem.formulas.tokens import Token, lookalike, tokenize

TOO_DEEP = f"the expression is nested more than {MAX_DEPTH} levels deep, which is the limit"

_SIGN_FIXES = {
    "=": "write only the right-hand side; a constraint takes <= or >=",
    "==": "noise breaks any equality; a constraint takes <= or >=",
    "|": "write abs(x) for |x|",
    "%": "write a fraction, such as 0.05 for 5%",
    ".": "write functions and names with no prefix, as sin(x)",
    "'": "give a derivative a state of its own, write transpose(A) for a transpose, and remove any quotes",
    "#": "put a space before a comment",
    "\\": "write solve(A, b) for MATLAB's A\\b, and plain text for LaTeX, as alpha*sin(theta)",
    ":": "put each 'key: value' on a line of its own, with a space after the colon",
    ";": "separate values with commas, and write a matrix as [[1, 0], [0, 1]]",
    **dict.fromkeys('"“”‘’', "remove the quotes"),
    "∞": "use a finite number",
    **dict.fromkeys("{}", "group with round brackets"),
    "]": "remove it, or add the missing '['",
    **dict.fromkeys(RELATIONS, "compare only in a constraint's 'keep', or once in if(a < b, c, d)"),
}


class FormulaError(Exception):
    def __init__(self, cause: str, fix: str, position: int = 0) -> None:
        self.cause, self.fix, self.position = cause, fix, position


class TooManyTokens(Exception):
    """The formulas of one problem are, together, longer than the limit."""


class Formula(NamedTuple):
    sides: list[Expression]  # one, unless it is an inequality; none after a syntax error
    relations: list[str]  # between the sides
    names: dict[str, int]  # each name that was read, declared or not, with its first position
    errors: list[FormulaError]


class Parser:
    """Reads the formulas of one problem, in which the names `declared` hide any built-in constant."""

    def __init__(
        self, declared: Iterable[str] = (), tables: Collection[str] = (), arrays: Collection[str] = ()
    ) -> None:
        """`tables` and `arrays` are among those declared."""
        self._declared, self._tables, self._arrays = dict.fromkeys(declared), tables, arrays
        self._lookalikes: dict[str, list[str]] = {}
        for name in self._declared:
            self._lookalikes.setdefault(lookalike(name), []).append(name)
        self._tokens_left = MAX_TOKENS

    def parse(self, text: str, *, inequality: bool = False) -> Formula:
        self._text, self._index, self._depth = text, 0, 0
        self._tokens = list(islice(tokenize(text), self._tokens_left + 2))
        self._tokens_left -= len(self._tokens) - 1
        if self._tokens_left < 0:
            raise TooManyTokens
        self._formula = formula = Formula([], [], {}, [])
        try:
            formula.sides.append(self._sum())
            while inequality and (relation := self._take(*RELATIONS)):
                formula.relations.append(relation)
                formula.sides.append(self._sum())
            if self._next.kind != "end":
                raise self._unexpected()
        except FormulaError as error:
            formula.errors.append(error)
        if formula.errors:
            formula.sides.clear()
        return formula

    def resolve(self, name: str) -> str:
        """The declared spelling of `name`."""
        if name in self._declared or name in ("pi", "t"):
            return name
        matches = self._lookalikes.get(lookalike(name), ())
        if len(matches) == 1:
            return matches[0]
        return "pi" if lookalike(name) == "π" else name

    @property
    def _next(self) -> Token:
        return self._tokens[self._index]

    def _take(self, *signs: str) -> str | None:
        token = self._tokens[self._index]
        if token.kind == "sign" and token.text in signs:
            self._index += 1
            return token.text
        return None

    def _sum(self) -> Expression:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            term = self._product()
            terms.append(term if sign == "+" else Operation("neg", (term,)))
        return _joined("add", terms)

    def _product(self) -> Expression:
        factors = [self._signed()]
        while sign := self._take("*", "/", "@") or self._implied_product():
            if sign == "*":
                factors.append(self._signed())
            else:
                factors = [Operation("div" if sign == "/" else "matmul", (_joined("mul", factors), self._signed()))]
        return _joined("mul", factors)

    def _implied_product(self) -> str | None:
        """Notes two values side by side, as in 2x, and reads on as if they were multiplied."""
        before, token = self._tokens[self._index - 1], self._next
        if token.kind not in ("name", "number") and token.text not in ("(", "√"):
            return None
        left, right = (excerpt(self._text[each.start : each.end]) for each in (before, token))
        written = quoted(self._text[before.start : token.end])
        if before.kind == "number" and right in ("i", "j") and right not in self._declared:
            raise FormulaError(f"{written} is not a real number", "use a real number", token.start)
        fix = f"write {left}*{right}{'...)' if right == '(' else ''} to multiply"
        if before.kind == token.kind == "number":
            fix = "separate the values of a list with commas, and write a number with no spaces and one point"
        self._note(f"an operator is missing in {written}", fix, token)
        return "*"

    def _signed(self) -> Expression:
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise FormulaError(TOO_DEEP, "write it with fewer brackets and powers inside each other", self._next.start)
        value = self._atom()
        while self._next.text == "[":
            value = self._index_into(value)
        if self._next.kind == "superscript":
            value = Operation("pow", (value, self._superscript()))
        elif self._take("°"):
            value = call("radians", value)
        if self._take("^"):
            value = Operation("pow", (value, self._signed()))
        self._depth -= 1
        return Operation("neg", (value,)) if negative else value

    def _index_into(self, array: Expression) -> Expression:
        opening = self._next
        self._index += 1
        places = [self._place()]
        while self._take(","):
            places.append(self._place())
        self._close(opening, "[]")
        return Operation("index", (array, *places))

    def _place(self) -> Expression:
        def end() -> Expression:
            return OPEN_END if self._next.text in (":", ",", "]") else self._sum()

        ends = [OPEN_END if self._next.text == ":" else self._sum()]
        while len(ends) < 3 and self._take(":"):
            ends.append(end())
        return ends[0] if len(ends) == 1 else Operation("slice", tuple(ends))

    def _sums(self) -> list[Expression]:
        values = [self._sum()]
        while self._take(","):
            values.append(self._sum())
        return values

    def _superscript(self) -> Expression:
        token = self._next
        self._index += 1
        size = self._number(token._replace(text=token.text.lstrip("+-")))
        return Operation("neg", (size,)) if token.text.startswith("-") else size

    def _atom(self) -> Expression:
        token = self._next
        if token.kind == "number":
            self._index += 1
            return self._number(token)
        if token.kind == "name":
            self._index += 1
            return self._call(token) if self._take("(") else self._name(token)
        if self._take("("):
            inner = self._sum()
            self._close(token)
            return inner
        if self._take("["):
            entries = self._sums()
            closing = self._next
            self._close(token, "[]")
            if len(entries) == 1 and (slip := lost_comma(self._text[token.end : closing.start])):
                self._note(*slip, token)
            return Operation("list", tuple(entries))
        if self._take("√"):
            return Operation("sqrt", (self._signed(),))
        raise self._missing_value()

    def _number(self, token: Token) -> Number:
        value = float(token.text)
        if math.isinf(value):
            self._note(f"{quoted(token.text)} is not finite as a float", "use a number below 1e308", token)
        return Number(value)

    def _name(self, token: Token) -> Expression:
        name = self.resolve(token.text)
        if name not in self._declared:
            if name == "pi":
                return Number(math.pi)
            if name.lower() in ARGUMENT_COUNTS:
                return self._call_without_brackets(token)
        self._formula.names.setdefault(name, token.start)
        return Name(name)

    def _call(self, function: Token) -> Expression:
        name, spelling = function.text, lookalike(function.text).lower()
        is_value = self.resolve(name) in self._declared or self.resolve(name) in ("pi", "t")
        if spelling == "if" and (name == spelling or not is_value):
            return self._choice(function)
        arguments = [] if self._next.text == ")" else self._sums()
        self._close(function)
        if (table := self.resolve(name)) in self._tables:
            self._formula.names.setdefault(table, function.start)
            return Operation("call", (Name(table), *arguments))
        if spelling in ARRAY_FUNCTIONS and (name == spelling or not is_value):
            fewest, most, example = ARRAY_FUNCTIONS[spelling]
            if not fewest <= len(arguments) <= most:
                self._note(f"{name} cannot take {counted(len(arguments), 'argument')}", f"write {example}", function)
            return Operation(spelling, tuple(arguments))
        if spelling not in ARGUMENT_COUNTS or (is_value and name != spelling):
            self._note_unknown_function(function, is_value)
            return ZERO
        wanted, fewest = ARGUMENT_COUNTS[spelling], fewest_arguments(spelling)
        if len(arguments) == wanted or (wanted is None and len(arguments) >= fewest):
            return call(spelling, *arguments)
        takes = counted(wanted, "argument") if wanted else f"{fewest} or more arguments"
        example = f"{name}({', '.join('abc'[: wanted or 2])})"
        fix = {"atan": "write atan(a) or atan2(y, x)", "log": "write log(a), or log(a)/log(base)"}.get(spelling)
        if wanted and len(arguments) > wanted:
            fix = f"{fix or 'write ' + example}; a decimal number takes a point, not a comma"
        self._note(f"{name} takes {takes}, not {len(arguments)}", fix or f"write {example}", function)
        return ZERO

    def _choice(self, function: Token) -> Expression:
        left, relation = self._sum(), self._take(*RELATIONS)
        if relation is None and self._next.text not in (",", ")", "==", "=", "!="):
            self._close(function)
        arguments = self._sums() if relation else []
        if relation is None or len(arguments) != 3:
            fix = "write if(a < b, c, d), with one of < <= > >=; for two conditions, put one 'if' inside another"
            raise FormulaError("'if' takes one comparison and two values", fix, function.start)
        self._close(function)
        return Operation("if", (Operation(relation, (left, arguments[0])), *arguments[1:]))

    def _close(self, opening: Token, pair: str = "()") -> None:
        if self._take(pair[1]):
            return
        if self._next.kind == "end" or self._next.text in (")", "]"):
            raise FormulaError(f"a '{pair[0]}' is never closed", f"add the missing '{pair[1]}'", opening.start)
        raise self._unexpected()

    def _note(self, cause: str, fix: str, token: Token) -> None:
        """Records an error after which the rest of the formula can still be read."""
        self._formula.errors.append(FormulaError(cause, fix, token.start))
        if len(self._formula.errors) > 10:
            raise self._formula.errors.pop()

    def _note_unknown_function(self, function: Token, is_value: bool) -> None:
        name = excerpt(function.text)
        if is_value:
            other = f"index it from 0 in square brackets, as {name}[0]" if name in self._arrays else f"{name} alone"
            self._note(f"'{name}' is not a function", f"write {name}*(...) to multiply, or {other}", function)
        else:
            match = nearest(name, [*ARGUMENT_COUNTS, *ARRAY_FUNCTIONS, *self._tables])
            known = ", ".join(sorted([*FUNCTIONS, *ARRAY_FUNCTIONS]))
            fix = f"did you mean '{match}'?" if match else f"use one of: {known}"
            self._note(f"unknown function '{name}'", fix, function)

    def _call_without_brackets(self, function: Token) -> Expression:
        name, following = function.text, self._next
        if following.kind == "superscript" or following.text == "^":
            fix = f"put the power after the argument, as {name}(x)^2"
        else:
            fix = f"write {name}({excerpt(following.text) if following.kind in ('name', 'number') else '...'})"
        error = FormulaError(f"the function {name} needs its argument in parentheses", fix, function.start)
        if following.kind not in ("name", "number"):
            raise error
        self._note(error.cause, fix, function)
        return self._signed()

    def _missing_value(self) -> FormulaError:
        token = self._next
        if token.kind != "end" and token.text not in ("*", "/", "@", "^", ")", "]", ","):
            return self._unexpected_sign()
        where = "at the end" if token.kind == "end" else f"before '{token.text}'"
        return FormulaError(f"a value is missing {where}", "add a number or a name, or remove the sign", token.start)

    def _unexpected(self) -> FormulaError:
        """The error for a token that follows a complete value."""
        before, token = self._tokens[self._index - 1], self._next
        if token.text == ",":
            after = self._tokens[self._index + 1]
            if before.kind == after.kind == "number" and before.end + 1 == after.start:
                return FormulaError(*decimal_comma(before.text, after.text), token.start)
            return FormulaError("unexpected ','", "give one value here; a list goes in [square brackets]", token.start)
        if token.text == ")":
            return FormulaError("a ')' has no '(' before it", "remove it, or add the missing '('", token.start)
        return self._unexpected_sign()

    def _unexpected_sign(self) -> FormulaError:
        token = self._next
        fix = _SIGN_FIXES.get(token.text, "use only numbers, names, functions, brackets and + - * / @ ^")
        return FormulaError(f"unexpected {quoted(self._text[token.start : token.end])}", fix, token.start)


def decimal_comma(whole: str, fraction: str) -> tuple[str, str]:
    """The cause and the fix for a number that was written `whole,fraction`."""
    whole, fraction = excerpt(whole), excerpt(fraction)
    fix = f"write {whole}.{fraction}, with a decimal point"
    if len(fraction) == 3 and fraction.isdigit() and whole.lstrip("-+") != "0":
        fix += f", or {whole}{fraction} if the comma marks thousands"
    return f"'{whole},{fraction}' has a decimal comma", fix


def _joined(operator: str, operands: list[Expression]) -> Expression:
    return operands[0] if len(operands) == 1 else Operation(operator, tuple(operands))
