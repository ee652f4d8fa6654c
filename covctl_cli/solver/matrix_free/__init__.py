"""Matrix-free Newton systems, for the covariance of a hundred states or for thousands of active constraints.

Their matrix is J Jᵀ, where J is the Jacobian of the linearised closed loop's constrained moments with respect to its
policy. It is never formed: only products with it are, in a time that is linear in the steps. Noise is taken as
additive.
"""
