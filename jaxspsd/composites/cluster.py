"""What MEKA keeps of one cluster while it is being built."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ..matrices.sites import Sites


class Cluster(NamedTuple):
    """A diagonal block as Q(T − δI)Qᵀ + diag(shift), in the whole matrix's row numbers."""

    members: Int[Array, " m"]
    count: Int[Array, ""]
    """The cluster's share of the rank: k, or one less."""
    basis: Float[Array, "m k"]
    live: Bool[Array, " k"]
    core: Float[Array, "k k"]
    deflation: Float[Array, ""] | None
    shift: Float[Array, " m"] | None
    rank: Int[Array, ""]
    indices: Int[Array, " k"] | None
    anchors: Sites
    weights: Float[Array, "anchors k"]
    sample: Int[Array, " s"]
    """The rows of Q that links are fitted on: `indices` first, and then by leverage."""
    missed: Float[Array, ""]
    """The share of the block's trace that QTQᵀ misses, or that `shift` holds if more."""
