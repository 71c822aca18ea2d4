"""The kinds of residual, one to a file, and the interface that they share."""
