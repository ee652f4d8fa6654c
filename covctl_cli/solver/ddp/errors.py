"""The covariance P of the estimation error under fixed filter gains, in the form that the DDP passes use:

    P⁺ = Φ P Φᵀ + constant + Σ_c (y_c y_cᵀ + Z_c Σ Z_cᵀ),    with y_c + Z_c δz in place of y_c on a shifted trajectory

P is taken after each measurement update, and z at the start of the step. The error channels y_c have the form of
multiplicative noise. They model how the trajectory and its covariance Σ change P, which lets a plan spend cost to gain
information (the dual effect of control). `estimation/` fills this in.
"""

from covctl_cli.native.record import Matrix, Record, Stack, Stacks, blank


class ErrorModel(Record):
    """The terms of the recursion above. Its per-step arrays are empty if the state is known."""

    first: Matrix  # (w, w) P at step 0
    Phi: Stack  # (N, w, w)
    constant: Stack  # (N, w, w)
    y: Stack  # (N, channels, w)
    Z: Stacks  # (N, channels, w, w)
    noises: int  # how many of the channels are noises; the rest propagate the existing error


def allocate_errors(steps: int, w: int, noises: int = 0, carriers: int = 0) -> ErrorModel:
    """Returns a zeroed model with `noises` noise channels, and `carriers` that propagate the existing error."""
    return ErrorModel(
        first=blank(w, w),
        Phi=blank(steps, w, w),
        constant=blank(steps, w, w),
        y=blank(steps, noises + carriers, w),
        Z=blank(steps, noises + carriers, w, w),
        noises=noises,
    )


def hold_errors(errors: ErrorModel, P: Stack) -> None:
    """Fixes the error covariance at P (N + 1, n, n), whatever the trajectory and the gains."""
    n = P.shape[1]
    errors.Phi[:] = errors.y[:] = errors.Z[:] = 0.0
    errors.first[:n, :n], errors.constant[:, :n, :n] = P[0], P[1:]
