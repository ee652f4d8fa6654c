"""Data files -> arrays of numbers, for parameters and tables."""
