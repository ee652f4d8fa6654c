"""Generated source is compiled, so none of the user's text may get into it."""

from covctl_cli.model.derive import derive
from covctl_cli.model.equations import equations_of
from tests.model.models import problem_with

PLAIN = ("zebra", "yak", "walrus", "quokka", "okapi")


def source_with(state, other, control, parameter, definition, value=1.2345):
    problem = problem_with(
        {state: f"{other}*{definition}", other: f"{control} - {parameter}*{state}"},
        name="narwhal",
        description="ocelot",
        controls=[control],
        parameters={parameter: value},
        definitions={definition: f"sin({state})*{parameter}"},
        diffusion={other: [f"{parameter}*{control}"]},
        cost={"running": f"{control}^2", "terminal": f"{state}^2"},
        constraints=[{"keep": f"{definition} <= {other}", "risk": 0.1}],
        limits={control: [-value, value]},
    )
    return "\n".join(derive(equations_of(problem)[0])[0])


def test_no_name_of_the_users_appears_in_the_source():
    source = source_with(*PLAIN)
    assert "sin(" in source
    assert [name for name in (*PLAIN, "narwhal", "ocelot") if name in source] == []


def test_names_that_python_or_the_generator_use_give_the_same_source():
    expected = source_with(*PLAIN)
    assert source_with("z1", "z0", "v0", "stride", "p0") == expected
    assert source_with("lambda", "θ", "__import__", "load", "out") == expected


def test_the_values_of_parameters_and_limits_stay_out_of_the_source():
    assert source_with(*PLAIN, value=6.789) == source_with(*PLAIN)
