"""Finds the kinks in the equations (`abs`, `min`, `max` and norms), and gives each a width to be smoothed over.

A kink |a| becomes √(|a|² + width²) - drop. Both numbers are inputs of the compiled model, so one model serves the
planner, which needs second derivatives, and the sampler, for which both are zero. A definition that holds a kink is
copied for the costs, the dynamics and the constraints, since each smooths it by its own amount. The diffusion is exact.
"""

from dataclasses import dataclass, replace
from typing import Literal

from covctl_cli.model.equations import Equations
from covctl_cli.problem.formulas.evaluation import walk
from covctl_cli.problem.formulas.expression import Expression, Name, Number, Operation

Role = Literal["cost", "dynamics", "constraints"]


@dataclass(frozen=True)
class Kink:
    width: str  # the names of its two inputs
    drop: str
    arguments: tuple[Expression, ...]  # it lies where they are all zero
    priced: bool  # in a cost, or on a control in the dynamics, as a fuel flow is: the optimum may well sit on it


def _negated(expression: Expression) -> Expression:
    return Operation("neg", (expression,))


def _sum(*terms: Expression) -> Expression:
    return Operation("add", terms)


def _square(expression: Expression) -> Expression:
    return Operation("pow", (expression, Number(2.0)))


class _Smoother:
    def __init__(self, equations: Equations) -> None:
        self.kinks: list[Kink] = []
        self.definitions = dict(equations.definitions)
        self._original = equations.definitions
        self._controlled, self._varying = set(equations.controls), {*equations.states, *equations.controls}
        for name, definition in equations.definitions:
            for names in (self._controlled, self._varying):
                if self._names_any(definition, names):
                    names.add(name)

    @staticmethod
    def _names_any(expression: Expression, names: set[str]) -> bool:
        return any(isinstance(node, Name) and node.name in names for node in walk(expression))

    def smoothed(self, role: Role, expressions: tuple[Expression, ...]) -> tuple[Expression, ...]:
        needed = {node.name for each in expressions for node in walk(each) if isinstance(node, Name)}
        for name, definition in reversed(self._original):
            if name in needed:
                needed |= {node.name for node in walk(definition) if isinstance(node, Name)}
        copies: dict[Expression, Expression] = {}
        for name, definition in self._original:
            if name in needed and (copy := self._rewritten(definition, role, copies)) is not definition:
                copies[Name(name)] = Name(f"{name} in {role}")  # no user's name has a space
                self.definitions[f"{name} in {role}"] = copy
        return tuple(self._rewritten(each, role, copies) for each in expressions)

    def _rewritten(self, node: Expression, role: Role, copies: dict[Expression, Expression]) -> Expression:
        """`node` itself if it holds no kink. `copies` keeps a kink that is written twice from being counted twice."""
        if not isinstance(node, Operation):
            return copies.get(node, node)
        operands = tuple(self._rewritten(operand, role, copies) for operand in node.operands)
        same = all(new is old for new, old in zip(operands, node.operands, strict=True))
        plain = node if same else replace(node, operands=operands)
        is_root = node.operator == "sqrt" or (node.operator == "pow" and node.operands[1] in _HALVES)
        if not ((is_root or node.operator in _KINKED) and self._names_any(node, self._varying)):
            return plain
        if node not in copies:
            priced = role == "cost" or (role == "dynamics" and self._names_any(node, self._controlled))
            copies[node] = self._smooth_form(node, operands, priced) or plain
        return copies[node] if copies[node] != node else node

    def _smooth_form(self, node: Operation, operands: tuple[Expression, ...], priced: bool) -> Expression | None:
        if node.operator == "abs" or (node.operator == "norm" and len(operands) == 1):
            kink = self._new_kink(node.operands, priced)
            return _sum(Operation("smooth_abs", (*operands, Name(kink.width))), _negated(Name(kink.drop)))
        if node.operator in ("min", "max"):
            return self._extreme(node, operands, priced)
        components = node.operands if node.operator == "norm" else self._components(node.operands[0])
        # A distance between states is seldom zero, unless a cost draws it there.
        if not components or not (priced or self._names_any(node, self._controlled)):
            return None
        kink = self._new_kink(components, priced)
        squares = map(_square, operands) if node.operator == "norm" else operands[:1]
        return _sum(Operation("sqrt", (_sum(*squares, _square(Name(kink.width))),)), _negated(Name(kink.drop)))

    def _extreme(self, node: Operation, operands: tuple[Expression, ...], priced: bool) -> Expression:
        oriented = _negated if node.operator == "min" else lambda expression: expression
        largest = oriented(operands[0])
        for count in range(1, len(operands)):
            before = Operation(node.operator, node.operands[:count]) if count > 1 else node.operands[0]
            kink = self._new_kink((_sum(before, _negated(node.operands[count])),), priced)
            smooth = Operation("smooth_max", (largest, oriented(operands[count]), Name(kink.width)))
            name = f"after {kink.width}"  # a definition, so that a long list does not make a deep tree
            self.definitions[name] = _sum(smooth, Operation("mul", (Number(-0.5), Name(kink.drop))))
            largest = Name(name)
        return oriented(largest)

    def _components(self, radicand: Expression) -> tuple[Expression, ...]:
        """The a_i of a radicand c + Σ c_i a_i², each times √c_i; none if it has another form."""
        components, pending = [], [radicand]
        while pending:
            term = pending.pop()
            if not self._names_any(term, self._varying):
                continue
            if isinstance(term, Name) and term.name in self.definitions:
                pending.append(self.definitions[term.name])
            elif isinstance(term, Operation) and term.operator == "add":
                pending += reversed(term.operands)
            elif component := self._root_of(term):
                components.append(component)
            else:
                return ()
        return tuple(components)

    def _root_of(self, term: Expression) -> Expression | None:
        factors = term.operands if isinstance(term, Operation) and term.operator == "mul" else (term,)
        varying = [factor for factor in factors if self._names_any(factor, self._varying)]
        roots = [Operation("sqrt", (Operation("abs", (each,)),)) for each in factors if each not in varying]
        match varying:
            case [Operation("pow", (base, Number(2.0)))]:
                roots.append(base)  # type: ignore[arg-type]
            case [base, twin] if base == twin:
                roots.append(base)  # type: ignore[arg-type]
            case _:
                return None
        return Operation("mul", tuple(roots)) if len(roots) > 1 else roots[0]

    def _new_kink(self, arguments: tuple[Expression, ...], priced: bool) -> Kink:
        number = len(self.kinks)
        self.kinks.append(Kink(width=f"width {number}", drop=f"drop {number}", arguments=arguments, priced=priced))
        return self.kinks[-1]


_KINKED = ("abs", "min", "max", "norm")
_HALVES = (Number(0.5), Operation("div", (Number(1.0), Number(2.0))))


def with_smoothing(equations: Equations) -> tuple[Equations, list[Kink]]:
    smoother = _Smoother(equations)
    running_cost, terminal_cost = smoother.smoothed("cost", (equations.running_cost, equations.terminal_cost))
    smoothed = replace(
        equations,
        drift=smoother.smoothed("dynamics", equations.drift),
        running_cost=running_cost,
        terminal_cost=terminal_cost,
        constraints=smoother.smoothed("constraints", equations.constraints),
        definitions=tuple(smoother.definitions.items()),
    )
    return smoothed, smoother.kinks
