"""Generates problems that are known to be feasible and to have a bound on their cost, and solves them."""
