"""`GaussianProcess`: what users call on a posterior."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..inputs.arguments import Numeric
from ..inputs.host import on_device, on_host
from ..inputs.modules import with_fields
from ..inputs.signatures import explained
from ..kernels.base import KernelLike
from ..matrices.sources import with_kernel
from ..tiles.rows import shaped_variances
from . import joint, posterior
from .evidence import Evidence, NoEvidence
from .update import updated


class Learning(eqx.Module):
    """How `fit_gp`'s search went."""

    converged: Bool[Array, ""]
    history: Float[Array, " steps"]


class GaussianProcess(eqx.Module):
    """What `gp_regression` and `fit_gp` return: a posterior, to predict with.

    **Attributes:**

    - `log_marginal_likelihood`: log N(y | prior mean, K̃ + diag(noise)), summed over the
        outputs.
    - `noise`: the noise variance, or `None` if the rows had one each.

    ```python
    gp = sp.gp_regression(A, y, noise=0.1)
    assert jnp.isfinite(gp.log_marginal_likelihood)
    ```
    """

    log_marginal_likelihood: Float[Array, ""]
    noise: Float[Array, ""] | None
    _posterior: posterior.Posterior
    _evidence: Evidence | NoEvidence
    _learning: Learning | None = None

    @property
    def kernel(self) -> KernelLike:
        """The kernel, in the data's own units. A GP on a stored array has none."""
        try:
            return with_kernel(self._posterior.features.source, "`kernel`").kernel
        except TypeError as error:
            raise AttributeError(*error.args) from None

    @property
    def prior_mean(self) -> Float[Array, "..."]:
        """The constant prior mean: a scalar, or one for each output."""
        mean = self._posterior.prior_mean
        return mean[..., 0] if self._posterior.is_vector else mean

    @property
    def converged(self) -> Bool[Array, "..."]:
        """After `fit_gp`: whether it stopped at a maximum of the likelihood."""
        return self._learnt("converged").converged

    @property
    def history(self) -> Float[Array, "... steps"]:
        """After `fit_gp`: the log likelihood at each step, as its blocks estimated it.

        Under a JAX transformation it has a fixed length, and repeats its last value.
        """
        return self._learnt("history").history

    def _learnt(self, name: str) -> Learning:
        if self._learning is None:
            raise AttributeError(f"Only a result of `fit_gp` has `{name}`.")
        return self._learning

    @explained
    def predict(
        self, x_new: Numeric, *, prior_variance: Numeric | None = None
    ) -> tuple[Float[Array, "m ..."], Float[Array, " m"]]:
        """The latent function at new points, each on its own.

        A point takes O(rank²) time; with groups of b rows, O((rank + b)²); and with a
        `Vecchia`'s m neighbours, O(m²·(m + rank)).

        **Arguments:**

        - `x_new`: m points like K's. If K was an array, their m × n block against its rows.
        - `prior_variance`: k(x, x) at the new points. It is needed if K was an array
            whose diagonal is not constant.

        **Returns:** the mean, and the variance without the noise. The outputs share one
        variance.

        ```python
        gp = sp.gp_regression(A, y, noise=0.1)
        mean, variance = gp.predict(x_new)
        assert variance.min() >= 0
        ```
        """
        new = self._posterior.features.convert(x_new)
        if prior_variance is not None:
            given = shaped_variances(prior_variance, "prior_variance", new.count)
            prior_variance = new.padded(given)
        return posterior.predict(self._posterior, new, prior_variance)

    def mean(self, x_new: Numeric) -> Float[Array, "m ..."]:
        """The mean alone: in O(rank) time for each point, if the residual is diagonal.

        **Arguments:**

        - `x_new`: m points like K's. If K was an array, their m × n block against its rows.

        **Returns:** an array with a row for each point.

        ```python
        gp = sp.gp_regression(A, y, noise=0.1)
        assert jnp.allclose(gp.mean(x), y, atol=0.3)
        ```
        """
        return posterior.mean(self._posterior, self._posterior.features.convert(x_new))

    def covariance(self, x_new: Numeric) -> Float[Array, "m m"]:
        """The latent function's joint covariance at new points.

        It is PSD, and its diagonal is `predict`'s variance. It takes O(m³) time. With a
        `Vecchia`, each point also takes a pass over all the others' neighbours.

        **Arguments:**

        - `x_new`: m points like K's, which must have been a `KernelMatrix`.

        **Returns:** an m × m array, which the outputs share.

        ```python
        gp = sp.gp_regression(A, y, noise=0.1)
        assert jnp.allclose(gp.covariance(x_new).diagonal(), gp.predict(x_new)[1], 1e-3)
        ```
        """
        new = self._posterior.features.convert(x_new)
        if new.count == 0:
            return jnp.zeros((0, 0), self._posterior.weights.dtype)
        padded = joint.covariance(self._posterior, new)
        if padded.shape[1] == new.count:
            return padded
        return on_device(on_host(padded)[:, : new.count])

    def sample(
        self, x_new: Numeric, shape: int | tuple[int, ...] = (), *, key: PRNGKeyArray
    ) -> Float[Array, "..."]:
        """Joint draws of the latent function at new points.

        Up to 2048 points they have `covariance`, and its cost. Above, time and memory are
        linear in m. Each point keeps its mean and variance. The part of the function that
        the features miss then has rank 256, and beyond that is independent between groups
        of 256 close points.

        **Arguments:**

        - `x_new`: m points like K's, which must have been a `KernelMatrix`.
        - `shape`: that of the batch of draws.
        - `key`: a PRNG key.

        **Returns:** an array of shape `(*shape, m)`, or `(*shape, m, k)` for k outputs.

        ```python
        gp = sp.gp_regression(A, y, noise=0.1)
        assert gp.sample(x_new, (3,), key=key).shape == (3, 5)
        ```
        """
        new = self._posterior.features.convert(x_new)
        if new.count == 0:
            mean = self.mean(x_new)
            return jnp.zeros(
                (*np.atleast_1d(shape).astype(int), *mean.shape), mean.dtype
            )
        if new.count > joint.DENSE_UP_TO:  # Padding would change the groups.
            new = new.unpadded()
        return joint.sample(self._posterior, new, shape, key)

    def update(
        self, x_new: Numeric, y_new: Numeric, *, noise: Numeric | None = None
    ) -> "GaussianProcess":
        """Add observations, keeping the kernel, the prior mean and the columns.

        After `nystrom` and `diagonal_nystrom` it equals a refit on all the rows, in
        O(m·rank² + rank³) time. Its size does not grow, so it can stream data larger than
        memory, and be the body of `lax.scan`. After `vecchia` each new row is conditioned
        on its nearest earlier ones, at the cost of predicting it, plus a sort of all the
        rows. Other models are refused.

        **Arguments:**

        - `x_new`: m points like K's. If K was an array, their m × n block against its rows.
        - `y_new`: their observations, with the outputs of `y`.
        - `noise`: their noise variance, a scalar or one per row. By default `.noise`.

        **Returns:** a `GaussianProcess`, whose likelihood is that of all the rows.

        ```python
        gp = sp.gp_regression(A, y, noise=0.1)
        grown = gp.update(x_new, jnp.sin(6 * x_new[:, 0]))
        assert (grown.predict(x_new)[1] < gp.predict(x_new)[1]).all()
        ```
        """
        if isinstance(self._evidence, NoEvidence):
            raise TypeError(
                "`update` needs a GP on `nystrom`, `diagonal_nystrom` or `vecchia`, but "
                f"this one is on `{self._evidence.model}`, which new rows would change. "
                "Fit it again on all the rows."
            )
        if noise is None and (noise := self.noise) is None:
            raise TypeError("`noise` is needed, as the rows so far had one each.")
        state = self._posterior, self._evidence, self.log_marginal_likelihood
        grown, evidence, likelihood = updated(state, x_new, y_new, noise)
        return with_fields(
            self,
            _posterior=grown,
            _evidence=evidence,
            log_marginal_likelihood=likelihood,
        )
