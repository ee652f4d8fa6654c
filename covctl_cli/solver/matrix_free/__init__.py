"""Newton systems with too many multipliers to form: a spread of a hundred states, or thousands of binding steps.

Their matrix is J Jᵀ, where J says how the constrained moments of the linearised loop answer a change of its policy.
Here it is only ever multiplied by, in a time that is linear in the steps. Noise is taken as additive.
"""
