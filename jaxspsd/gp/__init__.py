"""Gaussian processes whose prior covariance is an approximation."""
