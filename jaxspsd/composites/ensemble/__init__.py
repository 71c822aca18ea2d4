"""A weighted sum of independent approximations."""
