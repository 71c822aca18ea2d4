"""Between the user's `y` and the zero-mean columns that a posterior is given."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..inputs.conversion import as_traced
from ..inputs.host import on_host
from ..inputs.labels import Columns, column_order
from ..inputs.tables import column_names
from ..kernels.columns import Names


class Outputs(eqx.Module):
    """`y` is `mean` + `scales`·columns."""

    mean: Float[Array, " k"]
    is_vector: bool = eqx.field(static=True)
    """Whether `y` was a vector, and not a column."""
    scales: Float[Array, " k"] | None = None
    """`None` without `scale_outputs`."""
    names: Names = eqx.field(static=True, default=None)
    """Those of the columns of `fit_gp`'s `y`, if it was a frame."""

    def read(self, y_new: Any, m: int) -> Array | np.ndarray:
        """m new rows of `y`, as a matrix with its columns in their first order."""
        y, outputs = on_host(as_traced(y_new, "y_new")), self.mean.shape[-1]
        if y.shape != (m, outputs) and (y.shape != (m,) or outputs > 1):
            raise ValueError(
                f"`y_new` must have shape {(m,) if self.is_vector else (m, outputs)}, "
                f"a row like `y`'s for each point of `x_new`, but has shape {y.shape}."
            )
        known, given = Columns(self.names), Columns(column_names(y_new))
        order = column_order(known, given, "y_new", "y") if outputs > 1 else None
        return y.reshape(m, outputs) if order is None else y[:, order]

    def as_columns(self, y: Float[Array, "m k"]) -> Float[Array, "m k"]:
        centred = y.astype(self.mean.dtype) - self.mean[None]
        return centred if self.scales is None else centred / self.scales[None]

    def log_volume(self) -> Any:
        """What the scales take off a row's log density."""
        return 0 if self.scales is None else jnp.log(self.scales).sum()

    def scaled(self, columns: Float[Array, "m k ..."]) -> Float[Array, "m k ..."]:
        if self.scales is None:
            return columns
        return columns * self.scales.reshape(1, -1, *[1] * (columns.ndim - 2))

    def shaped(self, values: Float[Array, "m k ..."]) -> Float[Array, "m ..."]:
        """Without the outputs' axis, if `y` had none."""
        return values[:, 0] if self.is_vector else values

    def like_y(self, columns: Float[Array, "m k ..."]) -> Float[Array, "m ..."]:
        mean = self.mean.reshape(1, -1, *[1] * (columns.ndim - 2))
        return self.shaped(self.scaled(columns) + mean)

    def variances(self, shared: Array) -> Array:
        """With a last axis for the outputs, if they have their own scales."""
        if self.scales is None:
            return shared
        return shared[..., None] * jnp.expand_dims(self.scales**2, range(shared.ndim))
