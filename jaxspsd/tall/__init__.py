"""Algebra on arrays of n rows and few columns, by matrix products."""
