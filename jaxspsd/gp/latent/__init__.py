"""GPs whose observations are not Gaussian, by expectation propagation."""
