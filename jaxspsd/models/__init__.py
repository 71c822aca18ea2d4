"""Models: a matrix and a sketch give an approximation."""
