"""Paths of the real plant under a policy, and estimates from them with their errors."""
