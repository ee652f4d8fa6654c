"""Plain Monte Carlo in vectorised NumPy, with covctl's integrator for the `sde` scheme.

Over a substep of length h the noise is a constant forcing w = F ξ / √h, with F taken at the noiseless midpoint, and
x' = f + w takes one classical Runge–Kutta step. Only the terminal states are kept, and no cost is summed.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy

from covctl_cli.problem.definition import Array, Problem
from covctl_cli.problem.formulas.symbolic import to_sympy
from covctl_cli.solver.solution import Policy

_BATCH = 16_384  # paths at a time, so that the arrays stay in the processor's cache


class MonteCarlo:
    def __init__(self, problem: Problem, substeps: int = 1) -> None:
        self._problem, self._substeps, self._motions = problem, substeps, len(problem.diffusion[0])
        sizes = {"x": len(problem.states), "u": len(problem.controls), "w": self._motions}
        x, u, w = (sympy.symbols(f"{letter}:{size}", real=True) for letter, size in sizes.items())
        t = sympy.Symbol("t", real=True)
        names = {name: sympy.Float(value, 17) for name, value in problem.parameters.items()}
        names |= {"t": t, **dict(zip(problem.states + problem.controls, x + u, strict=True))}
        for name, definition in problem.definitions.items():
            names[name] = to_sympy(definition, names)
        forcing = [sum(to_sympy(F, names) * kick for F, kick in zip(row, w, strict=True)) for row in problem.diffusion]
        self._noisy = [i for i, entry in enumerate(forcing) if entry != 0]
        self._drift = sympy.lambdify([x, u, t], [to_sympy(entry, names) for entry in problem.drift], cse=True)
        self._forcing = sympy.lambdify([x, u, t, w], [forcing[i] for i in self._noisy], cse=True)

    def terminal_states(self, policy: Policy, samples: int, seed: int) -> Array:
        """(samples, n)"""
        random = np.random.default_rng(seed)
        counts = [min(_BATCH, samples - done) for done in range(0, samples, _BATCH)]
        return np.hstack([self._batch(policy, count, random) for count in counts]).T

    def _batch(self, policy: Policy, count: int, random: np.random.Generator) -> Array:
        problem, h = self._problem, self._problem.dt / self._substeps
        limited = np.isfinite([policy.lower, policy.upper]).any()
        x = random.multivariate_normal(problem.initial_mean, problem.initial_covariance, count).T.copy()
        for k, start in enumerate(problem.times[:-1]):
            u = policy.K[k] @ x + (policy.u_ref[k] - policy.K[k] @ policy.x_ref[k])[:, None]
            if limited:
                u = np.clip(u, policy.lower[:, None], policy.upper[:, None])
            for substep in range(self._substeps):
                x = self._step(x, u, start + substep * h, h, random.normal(0, h**-0.5, (self._motions, count)))
        return x

    def _step(self, x: Array, u: Array, t: float, h: float, kicks: Array) -> Array:
        def forced(rates: Sequence[Array], forcing: Sequence[Array]) -> Array:
            slope = np.empty_like(x)
            for i, rate in enumerate(rates):
                slope[i] = rate
            for i, push in zip(self._noisy, forcing, strict=False):
                slope[i] += push
            return slope

        drift = self._drift(x, u, t)
        w = self._forcing(x + h / 2 * forced(drift, ()), u, t + h / 2, kicks)
        k1 = forced(drift, w)
        k2 = forced(self._drift(x + h / 2 * k1, u, t + h / 2), w)
        k3 = forced(self._drift(x + h / 2 * k2, u, t + h / 2), w)
        k4 = forced(self._drift(x + h * k3, u, t + h), w)
        return x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
