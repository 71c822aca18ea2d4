"""Kernels on points. They know nothing of tiles or matrices."""
