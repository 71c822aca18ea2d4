"""Low rank plus a sparse inverse: the approximation of K + noise for regression."""
