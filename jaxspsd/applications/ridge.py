"""Kernel ridge regression with the exact kernel, solved by `pcg`."""

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from ..core.entry import entry
from ..inputs.arguments import Numeric, PerRow
from ..inputs.display import described
from ..matrices.expansion import Predictor, RowExpansion
from ..matrices.reading import MatrixLike, as_matrix
from ..matrices.sources import NewPoints
from ..tiles.rows import shaped_like
from .pcg import Preconditioner, solve_exactly


class KernelRidge(eqx.Module):
    """What `kernel_ridge` returns. It keeps all n points, to predict with.

    **Attributes:**

    - `coefficients`: (K + noise)⁻¹y, shaped like `y`.
    - `steps`, `converged`: as for `pcg`.

    ```python
    ridge = sp.kernel_ridge(K, y, 0.1, preconditioner=A)
    assert ridge.coefficients.shape == y.shape
    ```
    """

    coefficients: Float[Array, "n ..."]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    _predictor: Predictor

    def __repr__(self) -> str:
        return described(
            "KernelRidge",
            coefficients=self.coefficients,
            steps=self.steps,
            converged=self.converged,
        )

    def predict(self, x_new: Numeric) -> Float[Array, "m ..."]:
        """`K.cross(x_new) @ coefficients`, in O(n) time for each point.

        **Arguments:**

        - `x_new`: m points like K's. If K was an array, their m × n block against its rows.

        **Returns:** an array with a row for each point.

        ```python
        ridge = sp.kernel_ridge(K, y, 0.1, preconditioner=A)
        assert ridge.predict(x_new).shape == (5,)
        ```
        """
        return _predict(
            self._predictor, self._predictor.convert(x_new), self.coefficients.ndim == 1
        )


@entry
def _predict(
    predictor: Predictor, new: NewPoints, is_vector: bool
) -> Float[Array, "m ..."]:
    return predictor.expansion()(new, lambda rows: rows[:, 0] if is_vector else rows)


@entry
def kernel_ridge(
    K: MatrixLike,
    y: PerRow,
    noise: PerRow,
    *,
    preconditioner: Preconditioner,
    rtol: Numeric | None = None,
    max_steps: int = 1000,
) -> KernelRidge:
    """Exact kernel ridge regression, by `pcg` and at its cost.

    Prefer it to `gp_regression` for the exact mean, with no variance. `noise` is
    scikit-learn's `alpha`.

    **Arguments:**

    - `K`: a `KernelMatrix`, a square array, or a lineax operator.
    - `y`: a vector of n entries, or a matrix with a column for each output.
    - `noise`: the noise variance, a scalar or one per row.
    - `preconditioner`: an `Approximation` or a `Vecchia` of `K`, a lineax operator that
        applies an approximate inverse, or `None`.
    - `rtol`: the bound on the relative residual: by default √eps, which is 3e-4 in
        float32 and 1e-8 in float64.
    - `max_steps`: the most iterations.

    **Returns:** a `KernelRidge`. Check its `.converged`.

    ```python
    ridge = sp.kernel_ridge(K, y, 0.1, preconditioner=A)
    assert ridge.converged
    ```
    """
    K = as_matrix(K)
    solved = solve_exactly(K, y, noise, preconditioner, rtol, max_steps)
    coefficients = K.tiling.result(shaped_like(solved.value, y))
    predictor = Predictor(RowExpansion.of(K, solved.value))
    return KernelRidge(coefficients, solved.steps, solved.converged, predictor)
