"""The covariance P of the estimation error, under fixed filter gains, as the passes see it:

    P⁺ = Φ P Φᵀ + constant + Σ_c (y_c y_cᵀ + Z_c Σ Z_cᵀ),    with y_c + Z_c δz in place of y_c on a shifted path

P is taken after each update, and z at the start of the step. The channels y_c have the form of multiplicative noise.
They hold what the path and its spread do to P, which is how a plan comes to buy knowledge. `estimation/` fills this in.
"""

from covctl_cli.native.record import Matrix, Record, Stack, Stacks, blank


class ErrorModel(Record):
    """It has no steps if the state is known."""

    first: Matrix  # (w, w) P at step 0
    Phi: Stack  # (N, w, w)
    constant: Stack  # (N, w, w)
    y: Stack  # (N, channels, w)
    Z: Stacks  # (N, channels, w, w)
    noises: int  # the first channels are noises, and the others carry the error that is there already


def allocate_errors(steps: int, w: int, noises: int = 0, carriers: int = 0) -> ErrorModel:
    return ErrorModel(
        first=blank(w, w),
        Phi=blank(steps, w, w),
        constant=blank(steps, w, w),
        y=blank(steps, noises + carriers, w),
        Z=blank(steps, noises + carriers, w, w),
        noises=noises,
    )


def hold_errors(errors: ErrorModel, P: Stack) -> None:
    """Makes the error's covariance this (N + 1, n, n), whatever the path and the gains."""
    n = P.shape[1]
    errors.Phi[:] = errors.y[:] = errors.Z[:] = 0.0
    errors.first[:n, :n], errors.constant[:, :n, :n] = P[0], P[1:]
