"""Low rank plus a residual: the result type, its algebra and its error."""
