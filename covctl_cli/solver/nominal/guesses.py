"""Initial guesses: the open loop, a straight line to the target, and perturbations of another trajectory."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from covctl_cli.model.compiled import outputs_at
from covctl_cli.model.parts import DYNAMICS, FIRST
from covctl_cli.model.probe import straight_line
from covctl_cli.problem.definition import Array
from covctl_cli.solver.ddp.scales import Scales
from covctl_cli.solver.ddp.trajectory import Reference, Trajectory
from covctl_cli.solver.ddp.workspace import Workspace
from covctl_cli.solver.ledger import Fallback, Ledger
from covctl_cli.solver.nominal.result import InitialGuess
from covctl_cli.solver.plant import Plant
from covctl_cli.solver.targets import Targets

# Of a control's range: how far inside a hard limit it starts, for the derivatives are singular on one.
OFF_THE_EDGE = 0.1
MAGNITUDES = 10.0 ** np.arange(-15, 15.1, 0.125)  # that a control may have, in any units
# The regulator's weight on a targeted state beside a control's. More makes the candidates more alike.
STATE_WEIGHT = 1e-2
UNTARGETED = 1e-4  # of that, on a state that has no target
PUSH_LENGTHS = (1.0, 0.3, 0.1, 0.02)  # the longest that stays within reach is taken
RANDOM_SHAPES, HARMONICS = 48, 4  # more shapes find a narrower way, and each costs a rollout
RANDOM_LENGTHS, DECADES = (1.0, 0.7, 0.5, 0.35), (-0.5, 1.2)  # of each shape; and the range of its amplitude
OF_THE_RANGE = 0.15  # the largest amplitude of a limited control; larger ones are all clipped to the same few shapes
GOLDEN = (math.sqrt(5) - 1) / 2


def _guessed_states(plant: Plant) -> Array:
    """(N + 1, n): the user's guess of the states, and else a line from the start to the targets."""
    line, guess = straight_line(plant.problem), plant.problem.state_guess
    if guess is not None:
        line[1:] = np.where(np.isnan(guess), line, guess)[1:]
    return line


def _first_rates(plant: Plant, controls: Array) -> Array:
    """The dynamics, the running cost and their derivatives in the controls, at the start, for each row of controls."""
    model, family = plant.model, plant.model.dynamics
    z = np.empty((len(controls), model.n + model.m))
    z[:, : model.n], z[:, model.n :] = plant.start, controls
    in_controls = (family.outputs + entry for entry, a in enumerate(family.first[:, 1].tolist()) if a >= model.n)
    return outputs_at(model, DYNAMICS + FIRST, z, 0.0)[:, [*range(family.outputs), *in_controls]]


def _controls_in_domain(plant: Plant, first: Array) -> Array:
    """Constants for which the model is finite at the start, and which head for the target; found at any magnitude."""
    problem, n, targets = plant.problem, plant.model.n, plant.targets
    ways = np.append(MAGNITUDES, -MAGNITUDES)
    best, wanted = first, -targets.miss(targets.start) / problem.times[targets.outputs.step]
    jacobian = targets.whitening @ plant.outputs_along(np.tile(problem.initial_mean, (problem.steps + 1, 1)))[1]
    for moved in (np.ones(len(first)), *np.eye(len(first))):  # all together, and then each alone
        trials = np.where(moved > 0, first + ways[:, None], best)
        rates = _first_rates(plant, trials)
        drift = (rates[:, :n] - problem.initial_mean) / problem.dt if problem.scheme == "discrete" else rates[:, :n]
        misfit = np.linalg.norm(drift @ jacobian.T * targets.held - wanted, axis=1)
        usable = np.isfinite(rates).all(axis=1) & ((problem.lower <= trials) & (trials <= problem.upper)).all(axis=1)
        if usable.any():
            # Where the fit is flat, the middle magnitude is farthest from the edges of the domain.
            near_best = np.flatnonzero(usable & (misfit <= misfit[usable].min() * (1 + OFF_THE_EDGE)))
            best = trials[near_best[len(near_best) // 2]]
    return best


def first_controls(plant: Plant, ledger: Ledger) -> Array:
    """(N, m): the user's guess or zero, inside the limits and the model's domain."""
    problem = plant.problem
    lower, upper, singular = problem.lower.copy(), problem.upper.copy(), False
    for limit in (inequality.limit for inequality in plant.inequalities.each if inequality.hard and inequality.limit):
        room = problem.upper[limit.control] - problem.lower[limit.control]
        singular |= not room < np.inf
        ends = lower if limit.side < 0 else upper
        ends[limit.control] -= limit.side * OFF_THE_EDGE * (room if room < np.inf else 0)
    controls = (np.zeros((problem.steps, plant.model.m)) if problem.guess is None else problem.guess).clip(lower, upper)
    if plant.model.linear and plant.model.quadratic:
        return controls
    if np.isfinite(_first_rates(plant, controls[:1])[0, : None if singular else plant.model.n + 1]).all():
        return controls
    constants = _controls_in_domain(plant, controls[0])
    ledger.fallback("nominal", Fallback.CONTROLS_IN_DOMAIN, f"starting from the constant controls {constants.tolist()}")
    return np.broadcast_to(constants, controls.shape)


def open_loop(workspace: Workspace, controls: Array) -> InitialGuess:
    reference = Reference(x=workspace.plant.start[None].repeat(workspace.steps + 1, axis=0), u=controls)
    return InitialGuess(name="the open loop", reference=reference)


def along_line(plant: Plant, controls: Array) -> InitialGuess:
    name = "a straight line" if plant.problem.state_guess is None else "the guessed states"
    return InitialGuess(name=name, reference=Reference(x=_guessed_states(plant), u=controls))


def about_line(plant: Plant, controls: Array, best: Reference | None, batch: int, count: int) -> list[InitialGuess]:
    """Smooth random states about the line, with controls drawn from their limits. No rollout has to be finite for it.

    A control without limits, and each state, varies about as much as it does on the `best` trajectory so far.
    """
    problem, line, random = plant.problem, _guessed_states(plant), np.random.default_rng([batch, 1])
    state_sizes, control_sizes = np.ptp(line, axis=0), np.zeros(plant.model.m)
    if best is not None:
        state_sizes, control_sizes = np.maximum(state_sizes, np.ptp(best.x, axis=0)), best.u.std(axis=0)
    limited = np.isfinite(problem.upper - problem.lower)
    middle = np.where(limited, (problem.lower + problem.upper) / 2, controls)
    control_sizes = np.where(np.isfinite(plant.ranges), plant.ranges / 4, control_sizes)
    harmonics, phase = np.arange(HARMONICS), np.linspace(0, np.pi, problem.steps + 1)[:, None]
    guesses = []
    for number in range((batch - 1) * count, batch * count):
        # Every other guess keeps to the line, since some models are not finite far from it.
        bends = np.sin((1 + harmonics) * phase) / (1 + harmonics) @ random.standard_normal((HARMONICS, len(line.T)))
        waves = np.cos(harmonics * phase[:-1]) / (1 + harmonics) @ random.standard_normal((HARMONICS, plant.model.m))
        x = line + (number % 2) * bends * state_sizes / 2
        u = (middle + waves * control_sizes).clip(problem.lower, problem.upper)
        guesses.append(InitialGuess(name=f"random line {number + 1}", reference=Reference(x=x, u=u)))
    return guesses


def _wave(workspace: Workspace, attempt: int) -> Array:
    """A smooth signal for each control. Attempts come in opposite pairs, to try both sides of what is in the way."""
    pair, side = divmod(attempt, 2)
    time, control = (np.arange(workspace.steps)[:, None] + 0.5) / workspace.steps, np.arange(workspace.m)
    half_turns = 2 + pair + (control * GOLDEN * (pair + 1)) % 1
    return (1 - 2 * side) * np.cos(np.pi * (half_turns * time + control * pair // 2 + pair / 2))


def _regulate(workspace: Workspace, about: Trajectory) -> bool:
    """Fills the path pass with gentle feedback about a trajectory, whatever the problem's own cost."""
    E, penalties, n = workspace.E, workspace.path.penalties, workspace.n
    scales = workspace.scales_along(about)
    weights = np.append(
        np.where(E.y_x[:, :n].any(axis=0), STATE_WEIGHT, UNTARGETED * STATE_WEIGHT), np.ones(workspace.m)
    )
    weights /= scales.z**2
    E.l_z[:] = E.l_zz[:] = workspace.gains.V[:] = 0.0
    penalties.slope[:] = penalties.stiffness[:] = penalties.target_gradient[:] = penalties.target_hessian[:] = 0.0
    penalties.diagonal[: len(weights)] = weights
    return workspace.backward(workspace.path, 0.0)


def pushed_aside(
    workspace: Workspace, start: Trajectory, scales: Scales, amplitudes: list[Array], reach: float
) -> Iterator[InitialGuess]:
    """`start` with a wave added to its controls, by each attempt's amplitude; less if it strays past `reach`."""
    for attempt, amplitude in enumerate(amplitudes) if _regulate(workspace, start) else ():
        workspace.path.k[:, : workspace.m] = _wave(workspace, attempt) * amplitude
        workspace.roll_out(PUSH_LENGTHS)
        strayed = np.abs((workspace.rollouts.z - start.z)[:, :, : workspace.n] @ workspace.target_jacobian().T)
        within = np.flatnonzero(strayed.max(axis=(1, 2), initial=0.0) < reach)
        trajectory = workspace.rollout(within[0] if len(within) else len(PUSH_LENGTHS) - 1)
        if trajectory.finite:
            reference = workspace.reference(trajectory, workspace.feedback(workspace.path))
            yield InitialGuess(name=f"push {attempt + 1}", reference=reference, scales=scales, trajectory=trajectory)


def nearest_of_many(
    workspace: Workspace, start: Trajectory, amplitude: Array, batch: int, count: int
) -> list[InitialGuess]:
    """Of many smooth random changes to `start`'s controls, those that end nearest the target."""
    problem, target, random = workspace.problem, workspace.plant.targets, np.random.default_rng(batch)
    harmonics = np.arange(HARMONICS)
    waves = np.cos(np.pi * np.outer((np.arange(workspace.steps) + 0.5) / workspace.steps, harmonics)) / (1 + harmonics)
    controls = workspace.reference(start).u
    amplitude = np.minimum(amplitude, OF_THE_RANGE * workspace.plant.ranges)
    ends: list[Trajectory] = []
    for _ in range(RANDOM_SHAPES if _regulate(workspace, start) else 0):
        change = waves @ random.standard_normal((HARMONICS, workspace.m)) * amplitude * 10 ** random.uniform(*DECADES)
        workspace.path.k[:, : workspace.m] = (controls + change).clip(problem.lower, problem.upper) - controls
        workspace.roll_out(RANDOM_LENGTHS)
        finite = [each for each in map(workspace.rollout, range(len(RANDOM_LENGTHS))) if each.finite]
        nearest = sorted(finite, key=_distance(target))[:1]
        new = [each for each in nearest if not any(np.array_equal(each.z, known.z) for known in ends)]  # clipped alike
        ends = sorted([*ends, *new], key=_distance(target))[:count]
    first = (batch - 1) * count + 1
    return [
        InitialGuess(name=f"random start {first + i}", reference=workspace.reference(each))
        for i, each in enumerate(ends)
    ]


def _distance(target: Targets) -> Callable[[Trajectory], float]:
    return lambda trajectory: target.distance(trajectory.y)
