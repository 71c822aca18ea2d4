"""Learning a kernel and the noise from data, for `fit_gp`."""
