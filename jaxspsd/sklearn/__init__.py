"""Estimators that take the place of scikit-learn's. They need the `sklearn` extra."""

from .nystroem import Nystroem

__all__ = ["Nystroem"]
