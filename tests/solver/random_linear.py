"""Seeded random linear problems, as documents."""

import numpy as np


def _affine(coefficients, names, constant=0.0):
    return " + ".join(
        [repr(float(constant)), *(f"({c!r})*{name}" for c, name in zip(coefficients.tolist(), names, strict=True) if c)]
    )


def _covariance(rng, size, low, high):
    axes, _ = np.linalg.qr(rng.standard_normal((size, size)))
    matrix = axes * np.exp(rng.uniform(np.log(low), np.log(high), size)) @ axes.T
    return (matrix + matrix.T) / 2


def random_linear(seed):
    """Up to 8 states, either match, a full or partial target, and for two seeds in three, multiplicative noise."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 9))
    m = int(rng.integers(max(1, n // 3), min(n, 4) + 1))
    states, controls = [f"x{i}" for i in range(n)], [f"u{i}" for i in range(m)]
    names = states + controls
    step = np.hstack([np.eye(n) + 0.3 * rng.standard_normal((n, n)) / n**0.5, 0.5 * rng.standard_normal((n, m))])
    columns = [[repr(v) for v in (0.08 * rng.standard_normal(n)).tolist()] for _ in range(rng.integers(1, n + 1))]
    for _ in range(seed % 3):
        slopes = 0.08 * rng.standard_normal((n, n + m)) * (rng.random((n, n + m)) < 0.4)
        columns.append([_affine(row, names, 0.02 * rng.standard_normal()) for row in slopes])
    targeted = sorted(rng.choice(n, rng.integers(1, n + 1) if rng.random() < 0.3 else n, replace=False).tolist())
    weights = np.concatenate([rng.random(n) * (rng.random() < 0.6), 0.2 + rng.random(m)])
    size = 10 ** rng.uniform(-1.3, 0.3)
    return {
        "name": f"random_{seed}",
        "states": states,
        "controls": controls,
        "dynamics": {
            state: _affine(row, names, 0.05 * rng.standard_normal()) for state, row in zip(states, step, strict=True)
        },
        "diffusion": {state: [column[i] for column in columns] for i, state in enumerate(states)},
        "cost": {"running": _affine(weights, [f"{name}^2" for name in names])},
        "time": {"steps": int(rng.integers(n + 3, n + 10)), "scheme": "discrete"},
        "initial": {"mean": rng.standard_normal(n).tolist(), "covariance": _covariance(rng, n, 0.05, 0.5).tolist()},
        "target": {
            "states": [states[i] for i in targeted],
            "mean": (0.5 * rng.standard_normal(len(targeted))).tolist(),
            "covariance": _covariance(rng, len(targeted), size, 4 * size).tolist(),
            "match": ("equal", "at_most")[seed % 2],
        },
    }
