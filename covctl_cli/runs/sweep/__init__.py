"""Many problems, or one over a grid of values, solved into one folder."""
