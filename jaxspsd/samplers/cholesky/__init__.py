"""The samplers that pivot a Cholesky factorisation, and their shared engine."""
