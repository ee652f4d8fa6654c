"""Stage 2: the linearised problem. `stage.steer` solves it by Newton steps, and `gradient` by the paper's steps."""
