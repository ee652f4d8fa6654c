"""Monte Carlo simulation of the real plant under a policy, and estimates with their sampling errors.

`evaluation.evaluate` is the entry point. In array shapes, "counted constraints" are `Inequalities.counted`, and a
"site" is one constraint at one step. Distances in "deviations" are in standard deviations.
"""
