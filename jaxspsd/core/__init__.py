"""What every layer shares: argument handling, value checks and the jit boundary."""
