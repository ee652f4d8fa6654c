"""Planted problems: another plant and start, with the demands that a known policy meets there."""

from __future__ import annotations

from contextlib import suppress
from random import Random

import numpy as np

from benchmarks.generated.draws import factor_between
from benchmarks.generated.formulas import names_reached, scale_keys, scaled
from benchmarks.generated.sections import (
    declared_states,
    free_parameters,
    is_fixed,
    scale_spread,
    set_spread,
    targets_in,
    unused_name,
    windows_in,
)
from benchmarks.generated.simulation import objective_of, simulate
from benchmarks.generated.sources import Case, Declined, Document, Source
from covctl_cli import ProblemError, Verification, load_problem
from covctl_cli.problem.bounds import MAX_RISK

STRENGTHS = (1.0, 0.3, 0.1)  # of the changes; a draw that is discarded is followed by a milder one
PARAMETER_CHANGE = 1.1  # the largest factor on a parameter, at full strength
SPREAD_CHANGE = 1.3  # and on the noise and the start's deviations
ROOM = 0.05  # added to each variance for its sampling error, as a share of it
LEAST_VARIANCE = 1e-4  # as a share of the source's, for an output that the policy leaves with no spread


def planted(source: Source, random: Random) -> Case:
    """The known policy meets it by construction, which fresh paths confirm. Its objective there is the bound."""
    for strength in STRENGTHS[:-1]:
        with suppress(Declined, ProblemError):
            return _draw(source, strength, random)
    return _draw(source, STRENGTHS[-1], random)


def _draw(source: Source, strength: float, random: Random) -> Case:
    document = source.document()
    _change_parameters(document, PARAMETER_CHANGE**strength, random)
    _change_noise(document, _near_one(SPREAD_CHANGE**strength, random))
    if document == source.problem.document and not source.problem.initial_covariance.any():
        raise Declined("it has no parameter, noise or spread to change")
    _change_start(document, strength, random)
    _ask_for(simulate(source, document, random), document)
    confirmation = simulate(source, document, random)
    if not confirmation.check.certified:
        raise Declined("the known policy's tails are too heavy to confirm what it achieved")
    return Case(document, objective_of(confirmation))


def _near_one(most: float, random: Random) -> float:
    return factor_between(1 / most, most, random)


def _change_parameters(document: Document, most: float, random: Random) -> None:
    """Those that the plant uses. One that is a formula in others follows them, and the policy needs its own times."""
    parameters, impulses = document.get("parameters", {}), document.get("impulses", {})
    plant = [section.get(key) for section in (document, impulses) for key in ("dynamics", "jump", "diffusion", "noise")]
    timed = (impulses, *targets_in(document), *windows_in(document))
    kept = [document["time"], free_parameters(document), list(free_parameters(document))]
    kept += [section.get(key) for section in timed for key in ("at", "during", "every")]
    kept += [sizes for key in ("states", "controls") if isinstance(sizes := document[key], dict)]
    changeable = names_reached(plant, document) - names_reached(kept, document)
    for name, written in parameters.items():
        if name in changeable and names_reached(written, document).isdisjoint(parameters):
            parameters[name] = scaled(written, _near_one(most, random))


def _change_noise(document: Document, factor: float) -> None:
    """By a parameter, so that all draws from one source share their compiled model."""
    if document.get("diffusion") or document.get("noise"):
        name = unused_name("noise_level", document)
        document.setdefault("parameters", {})[name] = factor
        scale_keys(document, "diffusion noise", name)


def _change_start(document: Document, strength: float, random: Random) -> None:
    """The mean moves by a draw from the start's own spread, so what is known exactly stays so."""
    initial = document["initial"]
    scale_spread(initial, _near_one(SPREAD_CHANGE**strength, random))
    if is_fixed(initial, document):
        problem = load_problem(document)
        n = len(declared_states(problem))
        covariance = problem.initial_covariance[:n, :n]
        std = np.sqrt(covariance.diagonal())
        scale = np.where(std > 0, std, 1.0)
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        root = vectors * np.sqrt(values.clip(0)) @ vectors.T
        shift = std * (root @ [random.gauss() for _ in range(n)])
        initial["mean"] = (problem.initial_mean[:n] + strength * shift).tolist()


def _ask_for(achieved: Verification, document: Document) -> None:
    """Each target asks for the same moments as before, with the values that were reached."""
    problem, check = achieved.problem, achieved.check
    for section, target, reached in zip(targets_in(document), problem.targets, check.reached, strict=True):
        if target.mean is not None:
            section["mean"] = reached.mean.tolist()
        if target.covariance is not None:
            # More variance for each output alone keeps the matrix positive definite, however the outputs correlate.
            own = np.maximum(ROOM / 5 * reached.covariance.diagonal(), LEAST_VARIANCE * target.covariance.diagonal())
            set_spread(section, (1 + ROOM) * reached.covariance + np.diag(own))
            section["match"] = "at_most"
    for section, report in zip(document.get("constraints", []), check.risks, strict=True):
        if not report.worst.bound <= MAX_RISK:
            raise Declined("the known policy breaks a constraint on most paths")
        section["risk"] = max(report.risk, float(report.worst.bound))
