"""The paths through a function: each must set a variable before it reads it, and all must return alike.

Any test may go either way and any loop may run no times, except that `while True` ends only at a `break`.
"""

import ast

from covctl_cli.native.translation.sources import Source

Assigned = set[str] | None  # the variables that every path to a place has set; None if no path leads there


def _meeting(*paths: Assigned) -> Assigned:
    reaching = [each for each in paths if each is not None]
    return set.intersection(*reaching) if reaching else None


def returned_value(node: ast.Return) -> ast.expr | None:
    return None if isinstance(node.value, ast.Constant) and node.value.value is None else node.value


def local_names(tree: ast.FunctionDef) -> set[str]:
    stored = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    return stored | {argument.arg for argument in tree.args.args}


class _Paths:
    def __init__(self, source: Source) -> None:
        self.source, self.local = source, local_names(source.tree)
        self.returns: list[ast.Return] = []
        self._breaks: list[list[Assigned]] = []

    def through(self, statements: list[ast.stmt], assigned: Assigned) -> Assigned:
        """It may change the set that it is given."""
        for statement in statements:
            if assigned is not None:
                assigned = self._after(statement, assigned)
        return assigned

    def _after(self, node: ast.stmt, assigned: set[str]) -> Assigned:
        match node:
            case ast.If():
                self._read(node.test, assigned)
                return _meeting(self.through(node.body, set(assigned)), self.through(node.orelse, assigned))
            case ast.While() | ast.For():
                return self._after_loop(node, assigned)
            case ast.Assign():
                self._read(node.value, assigned)
                for target in node.targets:
                    self._write(target, assigned)
            case ast.Break():
                self._breaks[-1].append(assigned)
            case ast.Return():
                self.returns.append(node)
                self._read(node, assigned)
            case ast.AugAssign() | ast.Expr():
                self._read(node, assigned)
        return None if isinstance(node, ast.Break | ast.Continue | ast.Return) else assigned

    def _after_loop(self, node: ast.While | ast.For, assigned: set[str]) -> Assigned:
        head, inside = node.test if isinstance(node, ast.While) else node.iter, set(assigned)
        self._read(head, assigned)
        if isinstance(node, ast.For):
            self._write(node.target, inside)
        self._breaks.append([])
        self.through(node.body, inside)
        endless = isinstance(head, ast.Constant) and head.value
        return _meeting(None if endless else assigned, *self._breaks.pop())

    def _read(self, node: ast.AST, assigned: set[str]) -> None:
        for name in ast.walk(node):
            if isinstance(name, ast.Name) and name.id in self.local and name.id not in assigned:
                raise self.source.refusal(f"{name.id} is read where some path has not set it", name.lineno)

    def _write(self, target: ast.expr, assigned: set[str]) -> None:
        if isinstance(target, ast.Name):
            assigned.add(target.id)
        elif isinstance(target, ast.Tuple):
            for each in target.elts:
                self._write(each, assigned)
        else:
            self._read(target, assigned)


def check_paths(source: Source) -> None:
    """For a function whose statements have all been translated."""
    tree, paths = source.tree, _Paths(source)
    falls_off = paths.through(tree.body, {argument.arg for argument in tree.args.args}) is not None
    has_result = source.kind_of("return") is not None or any(map(returned_value, paths.returns))
    if has_result and falls_off:
        raise source.refusal(f"a path through {tree.name} ends with no return", tree.end_lineno)
    for node in paths.returns:
        if has_result and returned_value(node) is None:
            raise source.refusal(f"{tree.name} has a result, but this returns none", node.lineno)
