"""`GaussianProcess`: what users call on a posterior."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..approximations.refinement import Refinement
from ..approximations.system import AbstractPosterior
from ..core.entry import entry
from ..inputs.arguments import Numeric
from ..inputs.checks import is_concrete, require_finite, require_non_negative
from ..inputs.host import on_device, on_host
from ..inputs.modules import with_fields
from ..inputs.signatures import explained
from ..kernels.base import KernelLike
from ..kernels.points import Points
from ..likelihoods.base import AbstractLikelihood
from ..linalg.compensated import compensated_sum
from ..matrices.expansion import require_usable
from ..matrices.sources import NewPoints, with_kernel
from ..tiles.random import draws_of
from ..tiles.rows import as_variances, shaped_variances
from . import joint, observed
from .outputs import Outputs
from .record import Learning
from .summary import representation, summary
from .trend.posterior import TrendPosterior


class GaussianProcess(eqx.Module):
    """What `gp_regression` and `fit_gp` return: a posterior, to predict with.

    **Attributes:**

    - `log_marginal_likelihood`: log N(y | prior mean, K̃ + diag(noise)), summed over the
        outputs.
    - `noise`: the noise variance, or `None` if the rows had one each. With
        `scale_outputs`, one for each output.
    - `refinement`: a `Refinement`, or `None` if the mean was not refined.

    ```python
    gp = sp.gp_regression(A, y, noise=0.1)
    assert jnp.isfinite(gp.log_marginal_likelihood)
    ```
    """

    log_marginal_likelihood: Float[Array, ""]
    noise: Float[Array, "..."] | None
    _likelihood_error: Float[Array, ""]
    """What rounding took off the likelihood, which every update adds to."""
    _outputs: Outputs
    _posterior: AbstractPosterior
    """That of `y` less the prior mean."""
    _ok: Bool[Array, ""]
    _learning: Learning | None = None
    refinement: Refinement | None = None
    _likelihood: AbstractLikelihood | None = None
    """`None` if the noise is Gaussian."""

    def __repr__(self) -> str:
        return representation(self)

    def summary(self) -> str:
        """A table of the parameters by column, the trend, and how it was computed.

        After `fit_gp` it has the leave-one-out error and coverage too. Those are of the
        rows that were fitted, before refinement and any update.

        **Returns:** text, to print.

        ```python
        print(sp.gp_regression(A, y, noise=0.1).summary())
        ```
        """
        if not is_concrete(self._ok):
            raise TypeError(
                "`summary` needs values, so call it outside `jit` and `vmap`."
            )
        require_usable(np.asarray(self._ok))
        return summary(self)

    @property
    def kernel(self) -> KernelLike:
        """The kernel, in the data's own units. A GP on a stored array has none."""
        try:
            return with_kernel(self._posterior.source, "`kernel`").kernel
        except TypeError as error:
            raise AttributeError(*error.args) from None

    @property
    def likelihood(self) -> Any:
        """The one that was given; after `fit_gp`, with its learnt values."""
        if self._likelihood is None:
            raise AttributeError(
                "This GP's noise is Gaussian: its variance is `.noise`."
            )
        return self._likelihood._public()

    @property
    def prior_mean(self) -> Float[Array, "..."]:
        """The constant prior mean: a scalar, or one for each output.

        With a `trend` it is the mean of `y`, and `coefficients` describe the prior.
        """
        mean = self._outputs.mean
        return mean[..., 0] if self._outputs.is_vector else mean

    @property
    def coefficients(self) -> Float[Array, "p ..."]:
        """The `trend`'s, with the constant first; for a matrix `y`, a column for each."""
        self._require_trend("coefficients")
        return self._estimates()[0]

    @property
    def standard_errors(self) -> Float[Array, "p ..."]:
        """Those of `coefficients`, if the kernel and the noise are right."""
        self._require_trend("standard_errors")
        return self._estimates()[1]

    def _require_trend(self, name: str) -> None:
        if not isinstance(self._posterior, TrendPosterior):
            raise AttributeError(f"Only a GP that was given a `trend` has `{name}`.")

    @entry
    def _estimates(self) -> tuple[Float[Array, "p ..."], Float[Array, "p ..."]]:
        assert isinstance(posterior := self._checked(), TrendPosterior)
        coefficients, errors = posterior.estimates()
        errors = jnp.broadcast_to(errors[:, None], coefficients.shape)
        outputs = self._outputs
        coefficients = outputs.scaled(coefficients).at[0].add(outputs.mean)
        return outputs.shaped(coefficients), outputs.shaped(outputs.scaled(errors))

    @property
    def converged(self) -> Bool[Array, "..."]:
        """Whether `fit_gp` stopped at a maximum, and any likelihood's sweeps settled."""
        return self._learnt("converged").converged

    @property
    def history(self) -> Float[Array, "... steps"]:
        """After `fit_gp`: the log likelihood at each step; above 2048 rows, an estimate.

        Under a JAX transformation it has a fixed length, and repeats its last value.
        """
        learning = self._learnt("history")
        if not is_concrete(learning.steps):
            return learning.values
        # A result that was built from bad values has −1 steps.
        steps = int(np.asarray(learning.steps).max())
        return on_device(on_host(learning.values)[..., : steps if steps >= 0 else None])

    @property
    def noise_factor(self) -> Float[Array, "..."]:
        """After `fit_gp` with a `noise` for each row: what it multiplied them all by."""
        if (factor := self._learnt("noise_factor").noise_factor) is None:
            raise AttributeError("The rows share one noise, which is `.noise`.")
        return factor

    def _learnt(self, name: str) -> Learning:
        if self._learning is None:
            raise AttributeError(f"Only a result of `fit_gp` has `{name}`.")
        return self._learning

    @explained
    def predict(
        self, x_new: Numeric, *, prior_variance: Numeric | None = None
    ) -> tuple[Float[Array, "m ..."], Float[Array, "m ..."]]:
        """The latent function at new points, each on its own.

        A point takes O(rank²) time; with groups of b rows, O((rank + b)²); with a
        `Vecchia`'s m neighbours, O(m²·(m + rank)); and in an exact GP, O(n²). Refinement
        adds O(n).

        **Arguments:**

        - `x_new`: m points like K's. If K was an array, their m × n block against its rows.
        - `prior_variance`: k(x, x) at the new points. It is needed if K was an array
            whose diagonal is not constant.

        **Returns:** the mean, and the variance without the noise. The outputs share one
        variance, unless `scale_outputs` gave each its own column.

        ```python
        gp = sp.gp_regression(A, y, noise=0.1)
        mean, variance = gp.predict(x_new)
        assert variance.min() >= 0
        ```
        """
        new = self._posterior.source.convert(x_new)
        if prior_variance is not None:
            given = shaped_variances(prior_variance, "prior_variance", new.count)
            prior_variance = new.padded(given)
        return self._predict(new, prior_variance)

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
        return self._mean(self._posterior.source.convert(x_new))

    @explained
    def expected(
        self, x_new: Numeric, *, offset: Numeric = 0.0
    ) -> Float[Array, "m ..."]:
        """The mean of `y` at new points, over the latent function's uncertainty too.

        It is a probability, a rate, or a row of probabilities, and costs what `predict`
        does. With Gaussian noise it is `mean` plus the offset.

        **Arguments:**

        - `x_new`: m points like K's.
        - `offset`: added to the latent function: a scalar, or one for each point.

        **Returns:** an array with a row for each point.

        ```python
        gp = sp.latent_gp(K, jnp.round(jnp.exp(y)), sp.Poisson(), key=key)
        twice = gp.expected(x_new, offset=jnp.log(2))
        assert jnp.allclose(twice, 2 * gp.expected(x_new), rtol=1e-4)
        ```
        """
        return observed.expected(self, x_new, offset)

    @explained
    def log_density(
        self,
        x_new: Numeric,
        y_new: Numeric,
        *,
        offset: Numeric = 0.0,
        noise: Numeric | None = None,
    ) -> Float[Array, "m ..."]:
        """The log probability, or log density, of each new observation on its own.

        Minus its mean on rows that were held out is the usual score, the NLL.

        **Arguments:**

        - `x_new`: m points like K's.
        - `y_new`: their observations.
        - `offset`: as for `expected`.
        - `noise`: as for `update`, if the noise is Gaussian.

        **Returns:** an array shaped like `y_new`.

        ```python
        gp = sp.latent_gp(K, y > 0, sp.Bernoulli(), key=key)
        assert gp.log_density(x, y > 0).mean() > jnp.log(0.5)
        ```
        """
        return observed.log_density(self, x_new, y_new, offset, noise)

    def covariance(self, x_new: Numeric) -> Float[Array, "m m ..."]:
        """The latent function's joint covariance at new points.

        It is PSD, and its diagonal is `predict`'s variance. It takes O(m³) time. With a
        `Vecchia`, each point also takes a pass over all the others' neighbours.

        **Arguments:**

        - `x_new`: m points like K's, which must have been a `KernelMatrix`.

        **Returns:** an m × m array, which the outputs share. With `scale_outputs`, it has
        a last axis for them.

        ```python
        gp = sp.gp_regression(A, y, noise=0.1)
        assert jnp.allclose(gp.covariance(x_new).diagonal(), gp.predict(x_new)[1], 1e-3)
        ```
        """
        new = self._posterior.source.convert(x_new)
        if new.count == 0:
            return self._outputs.variances(jnp.zeros((0, 0), self._outputs.mean.dtype))
        padded = self._covariance(new)
        if padded.shape[1] == new.count:
            return padded
        return on_device(on_host(padded)[:, : new.count])

    def sample(
        self, x_new: Numeric, shape: int | tuple[int, ...] = (), *, key: PRNGKeyArray
    ) -> Float[Array, "..."]:
        """Joint draws of the latent function at new points.

        Up to 2048 points they have `covariance`, and its cost. Above, and always with a
        `Vecchia`, each point is drawn given its nearest earlier ones, in time and memory
        that are linear in m. Either way each keeps its mean and its variance.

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
        new = self._posterior.source.convert(x_new)
        if new.count == 0:
            mean = self.mean(x_new)
            return jnp.zeros(
                (*np.atleast_1d(shape).astype(int), *mean.shape), mean.dtype
            )
        if new.count > joint.DENSE_UP_TO:  # Padding would change the search's tree.
            new = new.unpadded()
        return self._sample(new, shape, key)

    def update(
        self, x_new: Numeric, y_new: Numeric, *, noise: Numeric | None = None
    ) -> "GaussianProcess":
        """Add observations, keeping the kernel, the prior mean and the columns.

        After `nystrom` and `diagonal_nystrom` it equals a refit on all the rows, in
        O(m·rank² + rank³) time. Its size does not grow, so it can stream data larger than
        memory, and be the body of `lax.scan`. After `vecchia` each new row is conditioned
        on its nearest earlier ones, at the cost of predicting it, plus a sort of all the
        rows. An exact GP stays exact while a new fit would be, in O(m·n²) time. Other
        models are refused. If the rows spread beyond the columns, fit again.

        **Arguments:**

        - `x_new`: m points like K's. If K was an array, their m × n block against its rows.
        - `y_new`: their observations, with the outputs of `y`.
        - `noise`: their noise variance, a scalar or one per row. By default `.noise`.
            With `scale_outputs` it is in squared scales, as `fit_gp`'s is. It is not
            multiplied by `noise_factor`: do that yourself.

        **Returns:** a `GaussianProcess`, whose likelihood is that of all the rows.

        ```python
        gp = sp.gp_regression(A, y, noise=0.1)
        grown = gp.update(x_new, jnp.sin(6 * x_new[:, 0]))
        assert (grown.predict(x_new)[1] < gp.predict(x_new)[1]).all()
        ```
        """
        if self._ok.ndim > 0:
            require_usable(self._ok)  # First, since a batch has the wrong shapes too.
        if self._likelihood is not None:
            raise TypeError(
                f"`update` needs Gaussian noise, but this GP has `{self._likelihood!r}`. "
                "Pass all the rows to `latent_gp`, with its `.kernel` and `.prior_mean`."
            )
        noise = observed.noise_of(self, noise)
        new = (source := self._posterior.source).convert(x_new)
        observed.require_aligned(x_new, y_new=y_new, noise=noise)
        y = self._outputs.read(y_new, new.count)
        noise = shaped_variances(noise, "noise", new.count)
        if new.count == 0:
            return self
        gp = with_fields(self, _posterior=self._posterior.with_room_for(new.count))
        arguments: Any = gp, new, new.padded(y), new.padded(noise)
        if source.tiling.mesh is not None and gp._posterior.source.tiling.mesh is None:
            # Making room gathered the rows onto one device, so the rest must join them.
            arguments = jax.device_get(arguments)
        return GaussianProcess._updated(*arguments)

    # The public methods read the user's points, and these are their compiled parts.

    def _checked(self) -> AbstractPosterior:
        require_usable(self._ok)
        return self._posterior

    @entry
    def _predict(
        self, new: NewPoints, prior_variance: Numeric | None
    ) -> tuple[Float[Array, "m ..."], Float[Array, "m ..."]]:
        posterior, given = self._checked(), []
        source, m = posterior.source, len(new.points.value)
        if prior_variance is None:
            source.require_prior_variance()
        else:
            prior = as_variances(
                prior_variance, "prior_variance", m, source.schema.dtype
            )
            given = [jnp.broadcast_to(prior, m)]

        def tile(points: Points, prior: Array | None = None) -> tuple[Array, Array]:
            at = posterior.predict(
                points, source.prior_variance(points) if prior is None else prior
            )
            return self._outputs.like_y(at.mean), self._outputs.variances(at.variance)

        return source.stream(
            tile,
            new,
            lambda rows: rows,
            *given,
            sums_over_rows=posterior.sums_over_rows,
        )

    @entry
    def _mean(self, new: NewPoints) -> Float[Array, "m ..."]:
        posterior = self._checked()
        return posterior.source.stream(
            posterior.mean_function(),
            new,
            self._outputs.like_y,
            sums_over_rows=posterior.sums_over_rows,
        )

    @entry
    def _covariance(self, new: NewPoints) -> Float[Array, "m padded ..."]:
        return joint.covariance(self._checked(), new, self._outputs.variances)

    @entry
    def _sample(
        self, new: NewPoints, shape: int | tuple[int, ...], key: PRNGKeyArray
    ) -> Float[Array, "..."]:
        tiling, draw = joint.sampler(self._checked(), new)
        like_y = self._outputs.like_y
        return draws_of(lambda *given: like_y(draw(*given)), tiling, shape, key)

    @entry
    def _updated(self, new: NewPoints, y: Numeric, noise: Numeric) -> "GaussianProcess":
        posterior, dtype = self._checked(), self._outputs.mean.dtype
        require_finite(y, "y_new")
        require_non_negative(noise, "noise")
        columns = self._outputs.as_columns(y)
        posterior, density = posterior.updated(new, columns, noise.astype(dtype))
        count = len(y) if new.batch is None else new.batch.real_rows
        gain = density.log() - count * self._outputs.log_volume()
        likelihood, error = compensated_sum(
            self.log_marginal_likelihood, self._likelihood_error, gain
        )
        return with_fields(
            self,
            _posterior=posterior,
            log_marginal_likelihood=likelihood,
            _likelihood_error=error,
        )
