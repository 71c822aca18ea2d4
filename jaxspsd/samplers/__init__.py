"""Samplers: a matrix and a count give a sketch."""
