"""What every layer shares: arguments, value checks and the jit boundary."""
