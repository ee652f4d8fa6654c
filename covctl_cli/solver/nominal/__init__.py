"""Stage 1: local optima of the noiseless problem. `stage.find_nominal` is the way in."""
