"""Stage 3: the real, saturating plant. `feasibility.make_feasible` meets the problem, `descent.reduce_cost` then lowers
the cost, and `correction.last_correction` readies the result for its check."""
