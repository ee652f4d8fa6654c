"""Formula text -> expressions, and what can be done with an expression: evaluating, printing, sympy."""
