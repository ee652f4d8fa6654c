def explain(context, outset, verdict):
    return ("solved", "The real plant meets the target.") if verdict.check.holds else ("not_converged", "The target was missed.")
