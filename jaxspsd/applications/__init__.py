"""What approximations are for: solves, regression, PCA and clustering."""
