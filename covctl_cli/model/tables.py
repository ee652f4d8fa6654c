"""Tables reach the compiled model behind its parameters, so that other numbers compile nothing."""

from collections.abc import Iterable, Mapping

from covctl_cli.problem.formulas.interpolation import LookupTable


def start_of(table: LookupTable) -> str:
    """The name of the parameter that says where its numbers begin."""
    return f"table {table.name}"  # no user's name has a space


def with_tables(parameters: Mapping[str, float], tables: Iterable[LookupTable]) -> tuple[tuple[str, ...], list[float]]:
    """The names of the parameters; and their values, followed by the tables as `native/tables.py` reads them."""
    tables, named, numbers = list(tables), dict(parameters), list[float]()
    for table in tables:
        named[start_of(table)] = len(parameters) + len(tables) + len(numbers)
        numbers += [*map(len, table.axes), 0][:2]
        for array in (*table.axes, table.nodes):
            numbers += array.ravel().tolist()
    return tuple(named), [*named.values(), *numbers]
