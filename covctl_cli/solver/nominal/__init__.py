"""Stage 1: local optima of the noiseless problem. `stage.find_nominal` is the entry point.

A search "arrives" if it ends feasible, within `OPTIONS.near` of the targets and the constraints. A `miss` is the
whitened residual of the targets' means, and a "gap" is a multiple-shooting defect.
"""
