"""`python -m benchmarks.generated`. Policies are judged by the NumPy simulation, which shares no code with it."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path
from random import Random

import numpy as np
import pytest
import yaml

from benchmarks.generated import easier, planting
from benchmarks.generated.cases import KINDS, as_yaml
from benchmarks.generated.command import main, recorded_files
from benchmarks.generated.sources import Declined, Source
from benchmarks.generated.units import draw_units
from benchmarks.regression import solving
from covctl_cli import Verification, load_problem, load_run, save_run, solve
from covctl_cli.problem import evaluate
from covctl_cli.runs.noiseless import Formulas
from covctl_cli.solver.solution import Estimate
from tests.fixtures import CART, MISSION, WALK, contents, made_up_run
from tests.solver.reference import simulate

# Whole formulas stand for all states here, where most files have a mapping.
ARRAYS = {
    "states": {"r": 2, "w": 1},
    "controls": {"a": 2},
    "parameters": {"A": [[0, 1, 0], [-1, 0, 0.5], [0, 0, -1]], "T": {"min": 1, "max": 3}},
    "dynamics": "A @ concat(r, w) + [0, a]",
    "diffusion": "0.1*eye(3)",
    "noise": "0.01*[r, t]",
    "impulses": {"at": [0], "jump": ["a", "r[0]"], "noise": 0.01, "cost": "a @ a"},
    "cost": {"running": "a @ a + t*w^2", "terminal": "norm(r)"},
    "time": {"grid": "T*[0, 0.25, 1]"},
    "initial": {"mean": {"r": 1, "w": 0}, "covariance": {"r": [[0.02, 0.01], [0.01, 0.02]], "w": 0.01}},
    "target": {"mean": 0, "std": 0.1, "match": "at_most"},
    "constraints": [{"keep": "a <= 2", "risk": 0.1}],
    "limits": {"a": [-3, [3, None]]},
    "guess": "t*[1, 2]",
}
SOURCES = [*recorded_files(), MISSION, ARRAYS]


def made_up(given):
    problem = load_problem(given)
    return Source("made_up", problem, 1.0, lambda: made_up_run(problem))


def loaded(case):
    return load_problem(yaml.safe_load(as_yaml(case, "case")))


def varied(kind, source, seed=0):
    return loaded(KINDS[kind](source, Random(seed)))


def cart(**sections):
    return {**load_problem(CART).document, **sections}


@cache
def solved_cart():
    run = solve(CART)
    return Source("cart", run.problem, run.cost, lambda: run)


def values(problem, expressions, x, u, t):
    return Formulas(problem, expressions)(x, u, t)


def points(problem, count=3):
    """States near the start, and controls near zero within their limits."""
    rng = np.random.default_rng(0)
    x = problem.initial_mean + np.sqrt(problem.initial_covariance.diagonal()) * rng.normal(size=(count, 1))
    return x, rng.normal(size=(count, len(problem.controls))).clip(problem.lower, problem.upper)


def passing_simulation(source, document, random):
    """Stands in for the simulation, so that nothing is compiled."""
    run = made_up_run(load_problem(document))
    check, small = run.solution.check, Estimate(1e-16, 0.0)
    check = replace(
        check,
        certified=True,
        mean_error=small,
        covariance_error=small,
        cost=small,
        cost_quantiles=dict.fromkeys(check.cost_quantiles, small),
        risks=tuple(replace(report, worst=small) for report in check.risks),
        reached=tuple(replace(each, covariance=each.covariance @ each.covariance.T) for each in check.reached),
    )
    return Verification(run.problem, check)


def assert_same_in_other_units(old, new, units):
    of_x, of_u, (x, u), t = units.of_each(old.states), units.of_each(old.controls), points(old), 0.3 * old.horizon

    def same(part, factors):
        before, after = values(old, part(old), x, u, t), values(new, part(new), x * of_x, u * of_u, t * units.time)
        scale = np.nan_to_num(abs(before)).max(initial=0)  # terms that cancel leave rounding errors
        np.testing.assert_allclose(after / factors, before, rtol=1e-6, atol=1e-9 * scale + 1e-12)

    def flat(rows):
        return [entry for row in rows for entry in row]

    same(lambda p: p.drift, of_x / units.time)
    same(lambda p: flat(p.diffusion), np.repeat(of_x, len(old.diffusion[0])) / units.time**0.5)
    same(lambda p: [p.running_cost, p.terminal_cost], np.array([1 / units.time, 1]) * units.cost)
    same(lambda p: [each.excess for each in p.constraints], 1)
    if "sensors" in old.document:
        same(lambda p: flat((each.measures, each.std) for each in p.sensors), 1)
    if old.impulses:
        same(lambda p: [*p.impulses.jump, p.impulses.cost], np.append(of_x, units.cost))
        same(lambda p: flat(p.impulses.diffusion), np.repeat(of_x, len(old.impulses.diffusion[0])))
        assert new.impulses.steps == old.impulses.steps
    assert [each.steps for each in new.constraints + new.sensors] == [
        each.steps for each in old.constraints + old.sensors
    ]
    pairs = [(new.times, old.times * units.time), (new.lower, old.lower * of_u), (new.upper, old.upper * of_u)]
    pairs += [(new.initial_mean, old.initial_mean * of_x)]
    pairs += [(new.initial_covariance, old.initial_covariance * np.outer(of_x, of_x))]
    for a, b in zip(new.norm_limits, old.norm_limits, strict=True):
        pairs += [(a.most / of_u[list(b.controls)], b.most)]
    for after, expected in pairs:
        np.testing.assert_allclose(after, expected, rtol=1e-9)


@pytest.mark.parametrize("given", SOURCES, ids=lambda given: getattr(given, "stem", "arrays"))
def test_every_kind_of_case_loads(given, monkeypatch):
    for module in (easier, planting):
        monkeypatch.setattr(module, "simulate", passing_simulation)
    source, made, seed = made_up(given), {}, SOURCES.index(given)
    old = source.problem
    for kind in KINDS:
        try:
            made[kind] = load_problem(KINDS[kind](source, Random(seed)).document)
        except Declined:
            assert kind not in ("seed", "slack")
    assert all(new.document != old.document for new in made.values())
    if new := made.get("units"):
        assert_same_in_other_units(old, new, draw_units(old, Random(seed)))
    if new := made.get("finer"):
        parts = new.steps // old.steps
        assert parts > 1 and np.allclose(new.times[::parts], old.times)
        for before, after in zip(old.sensors, new.sensors, strict=True):
            assert {parts * step for step in before.steps} <= set(after.steps)
    if new := made.get("weak_state"):
        assert len(new.states) == len(old.states) + 1 and len(new.diffusion[0]) == len(old.diffusion[0])
        assert [[new.outputs[i] for i in each.states] for each in new.targets] == [
            [old.outputs[i] for i in each.states] for each in old.targets
        ]
    if given is ARRAYS:
        assert made.keys() == KINDS.keys()


def figures(problem, policy, paths=4000, **options):
    """The cost, the target's mean error, its largest and least variance ratios, and each worst rate over its risk."""
    x, u, cost = simulate(problem, policy, paths, **options)
    target = problem.target
    errors = np.linalg.solve(np.linalg.cholesky(target.covariance), x[-1, target.states, :] - target.mean[:, None])
    ratios = np.linalg.eigvalsh(np.atleast_2d(np.cov(errors)))
    rates = [
        max(
            (values(problem, [each.excess], x[k].T, u[min(k, len(u) - 1)].T, problem.times[k]) > 0).mean()
            for k in each.steps
        )
        / each.risk
        for each in problem.constraints
    ]
    return np.array([cost.mean(), np.linalg.norm(errors.mean(axis=1)), ratios[-1], ratios[0], *rates])


def assert_met(problem, policy, bound):
    """On 100,000 paths, each margin is the tolerance and over five standard errors."""
    cost, mean_error, most, least, *rates = figures(problem, policy, 100_000)
    assert cost <= 1.01 * bound and mean_error < 0.04 and most < 1.05 and max(rates) < 1.2
    return cost, least


@pytest.mark.parametrize("seed", range(3))
def test_the_converted_policy_has_the_same_figures_in_other_units(seed):
    source = solved_cart()
    units, policy = draw_units(source.problem, Random(seed)), source.run.policy
    of_x, of_u = units.of_each(source.problem.states), units.of_each(source.problem.controls)
    policy = replace(policy, x_ref=policy.x_ref * of_x, u_ref=policy.u_ref * of_u, K=policy.K * of_u[:, None] / of_x)
    case = KINDS["units"](source, Random(seed))
    assert case.bound == pytest.approx(source.recorded * units.cost)
    assert assert_met(loaded(case), policy, case.bound)[0] == pytest.approx(case.bound, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_policy_that_ignores_the_added_state_has_the_same_figures(seed):
    source = solved_cart()
    problem, policy = varied("weak_state", source, seed), source.run.policy
    policy = replace(policy, x_ref=np.pad(policy.x_ref, ((0, 0), (0, 1))), K=np.pad(policy.K, ((0, 0), (0, 0), (0, 1))))
    assert assert_met(problem, policy, source.recorded)[0] == pytest.approx(source.recorded, rel=0.01)
    x, u = np.array([[0.3, 0.2, 0.0], [0.3, 0.2, 1.0]]), np.ones((2, 1))
    push = abs(np.diff(values(problem, problem.drift[:2], x, u, 0.0), axis=0)).max()
    assert 0 < push * problem.horizon <= 1.01e-6 * 0.1


@pytest.mark.parametrize("kind", ["looser", "seed", "slack", "spelling"])
def test_the_policy_fares_no_worse_on_the_same_noise(kind):
    source = solved_cart()
    before = figures(source.problem, source.run.policy)
    for seed in range(8):
        after = figures(varied(kind, source, seed), source.run.policy)
        assert after[0] == before[0] and not after[len(before) :].any()
        if kind == "looser":
            assert (after[1:] < before[1:]).all()
        else:
            assert np.array_equal(after[: len(before)], before)


def test_the_policy_meets_the_narrower_start():
    source = solved_cart()
    case = KINDS["narrower"](source, Random(0))
    problem = loaded(case)
    assert (problem.initial_covariance.diagonal() < source.problem.initial_covariance.diagonal()).all()
    assert_met(problem, source.run.policy, case.bound)


@pytest.mark.parametrize("seed", range(3))
def test_a_planted_problem_asks_for_what_the_policy_achieves(seed):
    source = solved_cart()
    case = KINDS["planted"](source, Random(seed))
    problem = loaded(case)
    assert problem.parameters["mass"] != 1 and problem.initial_mean.all()
    cost, least_ratio = assert_met(problem, source.run.policy, case.bound)
    assert cost == pytest.approx(case.bound, rel=0.01) and least_ratio > 0.85


@pytest.mark.parametrize(
    ("kind", "change", "reason"),
    [
        ("planted", lambda policy: replace(policy, K=-policy.K, u_ref=policy.u_ref + 1), "on most paths"),
        ("narrower", lambda policy: replace(policy, K=0 * policy.K, u_ref=0 * policy.u_ref), "misses"),
    ],
)
def test_a_draw_that_the_policy_fails_is_discarded(kind, change, reason):
    run = solved_cart().run
    run = replace(run, solution=replace(run.solution, policy=change(run.policy)))
    with pytest.raises(Declined, match=reason):
        KINDS[kind](Source("cart", run.problem, 1.0, lambda: run), Random(0))


@pytest.mark.parametrize(("fault", "reason"), [({"diverged": 1}, "diverges"), ({"certified": False}, "too heavy")])
def test_a_planted_draw_that_is_not_confirmed_is_discarded(monkeypatch, fault, reason):
    found = passing_simulation(None, cart(), None)
    monkeypatch.setattr("covctl_cli.verify", lambda *_, **__: replace(found, check=replace(found.check, **fault)))
    with pytest.raises(Declined, match=reason):
        KINDS["planted"](made_up(CART), Random(0))


@pytest.mark.parametrize(
    ("keep", "forms"),
    [
        ("q^2 <= 0.49", ["abs(q)", "q >= -0.7"]),
        ("abs(q - 1) <= mass/2", ["^2", "q - 1 >= -0.5"]),
        (["q <= 1", "-0.5 <= q"], ["abs(", "^2", "max("]),
        ("q^2 + (v - 1)^2 >= 0.8", ["norm("]),
        ("norm(q, a) < 1", ["^2"]),
        ("q^2 >= -1 + v", ["<="]),
    ],
)
def test_each_spelling_keeps_the_same_set(keep, forms):
    source = made_up(cart(constraints=[{"keep": keep, "risk": 0.1}]))
    named = {
        **source.problem.parameters,
        **dict(zip("qva", np.random.default_rng(0).normal(size=(3, 500)), strict=True)),
    }
    (old,), texts = source.problem.constraints, []
    for seed in range(60):
        (new,) = varied("spelling", source, seed).constraints
        assert np.array_equal(evaluate(new.excess, named) > 0, evaluate(old.excess, named) > 0)
        assert new.steps == old.steps and new.text != old.text
        texts.append(new.text)
    assert all(form in "".join(texts) for form in forms)


SDE = {"time": {"horizon": 2, "steps": 10}, "constraints": []}


@pytest.mark.parametrize(
    ("kind", "given", "reason"),
    [
        ("narrower", WALK, "match: equal"),
        ("narrower", cart(initial={"mean": [0, 0], "std": 0}), "known exactly"),
        ("finer", CART, "another plant"),
        ("finer", cart(time=SDE["time"]), "new grid times"),
        ("finer", cart(**SDE, impulses={"jump": {"v": "a"}}), "more impulses"),
        (
            "finer",
            cart(**SDE, sensors={"s": {"measures": "q", "std": 1, "during": [0.1, 2], "every": 2}}),
            "other times",
        ),
        ("looser", cart(target={"mean": [1, 0]}, constraints=[]), "no spread"),
        ("spelling", WALK, "no constraint"),
        ("units", {**ARRAYS, "target": {"mean": [0, 0, "T"]}}, "free parameter"),
    ],
)
def test_a_variation_that_might_do_harm_is_declined(kind, given, reason):
    with pytest.raises(Declined, match=reason):
        KINDS[kind](made_up(given), Random(0))


def test_the_bound_on_a_quantile_is_not_the_recorded_mean():
    source = made_up(MISSION)
    assert KINDS["seed"](source, Random(0)).bound == source.run.cost_quantiles[0.95] != source.recorded


def test_one_seed_gives_the_same_files_and_a_kept_run_is_reused(here, capsys):
    save_run(solved_cart().run, "runs/cart", plots=False)
    options = ["--from", str(CART), "--source-runs", "runs", "--count", "9"]
    assert main(["write", "first", *options]) == 0
    printed = capsys.readouterr()
    assert "Solving" not in printed.err and "kind 'finer'" in printed.err
    seed = int(printed.out.split()[1])
    for folder, each in (("again", seed), ("other", seed + 1)):
        main(["write", folder, *options, "--seed", str(each)])
    assert contents(Path("first")) == contents(Path("again"))
    bounds, others = (json.loads(Path(folder, "bounds.json").read_text()) for folder in ("first", "other"))
    assert list(bounds) == sorted(file.stem for file in Path("first").glob("*.yaml"))
    assert len(bounds) == 9 and bounds != others


def test_a_kept_run_of_another_problem_is_solved_again(here):
    save_run(made_up_run(load_problem(WALK, {"goal": 5})), "runs/walk", plots=False)
    assert main(["write", "cases", "--from", str(WALK), "--source-runs", "runs", "-n", "1", "--kinds", "seed"]) == 0
    run = load_run("runs/walk")
    assert run.problem.parameters["goal"] == 1
    assert json.loads(Path("cases/bounds.json").read_text()) == {"001-walk-seed": pytest.approx(run.cost, rel=1e-5)}


def test_a_case_needs_no_data_file(here):
    Path("mass.csv").write_text("2.5\n")
    Path("heavy.yaml").write_text(CART.read_text().replace("mass: 1", "mass: {file: mass.csv}"))
    Path("costs.json").write_text('{"heavy": 3}')
    assert main(["write", "cases", "--from", ".", "--costs", "costs.json", "-n", "1", "--kinds", "looser"]) == 0
    Path("mass.csv").unlink()
    assert 2.5 in load_problem("cases/001-heavy-looser.yaml").parameters.values()


def outcome_by_name(request):
    return solving.Outcome("diverged" if "lost" in request.file.stem else "solved", "", cost=0.5, objective=1.015)


def test_solving_counts_each_kind_by_the_objective(here, monkeypatch, capsys):
    bounds = {"1-a-seed": 1, "2-a-b-units": 0.99, "3-lost-seed": 2}
    Path("bounds.json").write_text(json.dumps(bounds))
    for name in bounds:
        Path(f"{name}.yaml").touch()
    monkeypatch.setattr(solving, "solve_file", outcome_by_name)
    assert main(["solve", "."]) == 1
    assert [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()[-5:]] == [
        "seed 1 of 2",
        "units 0 of 1",
        "1 of 3 solved within 2% of their bound.",
        "Not solved: 3-lost-seed",
        "More than 2% above the bound: 2-a-b-units",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["write", "."], "is not an empty folder"),
        (["write", "new", "-n", "0"], "--count must be 1 or more"),
        (["write", "new", "--from", "stray.yaml"], "the file is empty"),
        (["write", "new", "--from", WALK, WALK], "two files are named 'walk'"),
        (["write", "new", "--except", "nothing"], "no source is named 'nothing'"),
        (["write", "new", "--from", WALK, "--except", "walk"], "leaves no source"),
        (["write", "new", "--from", WALK, "--kinds", "finer"], "none of the kinds applies"),
        (["solve", "."], "has no bound for stray.yaml"),
        (["solve", "nowhere"], "there is no file or folder nowhere"),
        (["solve", WALK], "cannot read"),
        (["solve", WALK, "."], "must be in one folder"),
    ],
)
def test_bad_usage_is_refused(here, capsys, arguments, message):
    Path("stray.yaml").touch()
    Path("bounds.json").write_text("{}")
    with pytest.raises(SystemExit, match="2"):
        main(list(map(str, arguments)))
    assert message in capsys.readouterr().err
