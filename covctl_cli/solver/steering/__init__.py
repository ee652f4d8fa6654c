"""Stage 2: covariance steering of the linearised problem.

`stage.steer` solves it by Newton's method on the dual, and `gradient.steer_by_gradient` by dual gradient ascent.
"""
