"""K + noise, factorised: exactly, or by Vecchia's approximation.

The interface, and the kind that an `Approximation` gives, are in `approximations/`.
"""
