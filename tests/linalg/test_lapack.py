import re

import jax
import numpy as np
import pytest
import scipy.linalg
from reference import assert_close, normal, slope

from jaxspsd.linalg import lapack
from jaxspsd.linalg.whitener import solved_once

ROOTS, RHS = normal(2, 3, 5, 5), normal(2, 3, 5, 2, seed=1)
DEFINITE = ROOTS @ ROOTS.swapaxes(2, 3) + np.eye(5)

# Ours, SciPy's, and the matrices to give them. `ROOTS` need their rows swapped.
ROUTINES = {
    "cholesky": (
        lambda a, b: lapack.cholesky_solve(lapack.cholesky(a), b),
        lambda a, b: scipy.linalg.solve((a + a.T) / 2, b),
        DEFINITE,
    ),
    "once": (
        lambda a, b: jax.vmap(solved_once, (None, 1), 1)((a + a.T) / 2, b)[1],
        lambda a, b: scipy.linalg.solve((a + a.T) / 2, b),
        DEFINITE,
    ),
    "lu": (
        lambda a, b: lapack.lu_solve(lapack.lu_factor(a), b),
        scipy.linalg.solve,
        ROOTS,
    ),
}


def batch_dimensions(function, *arguments):
    """For each of the LAPACK calls in the CPU's program."""
    text = jax.jit(function).trace(*arguments).lower().as_text()
    first_operands = re.findall(r"@lapack_.* : \(tensor<([\dx]+)x[a-z]", text)
    return {shape.count("x") - 1 for shape in first_operands}


@pytest.mark.parametrize("name", ROUTINES)
def test_batched_solves_and_two_derivatives_are_right_and_take_turns(name, x64):
    ours, theirs, matrices = ROUTINES[name]
    direction = normal(5, 5, seed=2) / 10

    def loss(solve, a, b, t):
        return (solve(a + t * direction, (1 + t) * b) ** 2).sum()

    def derivatives(a, b):
        first = jax.grad(lambda t: loss(ours, a, b, t))
        return ours(a, b), *jax.jvp(first, (0.0,), (1.0,))

    # The inner batch shares its matrix, which the outer one then batches.
    batched = jax.vmap(jax.vmap(derivatives, (None, 0)))
    assert batch_dimensions(batched, matrices[:, 0], RHS) == {0}
    found = jax.jit(batched)(matrices[:, 0], RHS)
    for i, j in np.ndindex(2, 3):
        a, b = matrices[i, 0], RHS[i, j]

        def first(at, a=a, b=b):
            return slope(lambda t: loss(theirs, a, b, t), at)

        assert_close(found[0][i, j], theirs(a, b), 1e-12)
        assert_close(found[1][i, j], first(0.0), 1e-6)
        assert_close(found[2][i, j], slope(first, 0.0), 1e-5)


def test_nested_batches_of_eigenproblems_take_turns(x64):
    batched = jax.vmap(jax.vmap(lapack.eigh))
    assert batch_dimensions(batched, DEFINITE) == {0}
    assert_close(batched(DEFINITE)[0], np.linalg.eigvalsh(DEFINITE), 1e-12)


def test_an_accelerators_program_keeps_its_batch():
    exported = jax.export.export(jax.jit(jax.vmap(lapack.cholesky)), platforms=["tpu"])
    text = exported(DEFINITE[0].astype("f4")).mlir_module()
    assert re.search(r"cholesky.*tensor<3x5x5xf32>", text) and "while" not in text
