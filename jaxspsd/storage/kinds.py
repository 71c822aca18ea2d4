"""Format version 2: the stored name of every kind of thing, and of each of its parts.

Stored names and their meanings never change. If an attribute is renamed, pair it with its
old stored name here. Anything else is a new version, with a reader for this one.
"""

from typing import Any

import jax
import numpy as np

from ..applications.clustering import Clustering
from ..applications.pca import KernelPCA
from ..applications.pcg import Solution
from ..applications.ridge import KernelRidge
from ..approximations.approximation import Approximation
from ..approximations.capacitance import CholeskyCapacitance
from ..approximations.decomposition import Decomposition, Provenance
from ..approximations.low_rank import DeflatedFactor, Factor
from ..approximations.posteriors.blocks import BlockPosterior
from ..approximations.posteriors.low_rank import LowRankPosterior
from ..approximations.posteriors.weights import RunningSums, Weights
from ..approximations.refinement import Refinement
from ..approximations.residuals.block import BlockResidual
from ..approximations.residuals.diagonal import DiagonalResidual
from ..approximations.residuals.scalar import ScalarResidual
from ..approximations.resolution import Resolution
from ..composites.meka.block_sparse import BlockSparse
from ..composites.meka.routing import RoutedExpansion, Router
from ..gp.along import AlongPosterior
from ..gp.outputs import Outputs
from ..gp.process import GaussianProcess
from ..gp.record import Learning
from ..gp.refinement.posterior import RefinedPosterior
from ..gp.trend.basis import Basis
from ..gp.trend.posterior import TrendPosterior
from ..inputs.labels import Columns, Schema
from ..kernels.base import vectorised
from ..kernels.columns import Selection
from ..kernels.composite import Product, Sum
from ..kernels.dot_product import Linear, Polynomial
from ..kernels.elementary import Constant, parameters_of
from ..kernels.group import Group
from ..kernels.mapped import Along, OnColumns
from ..kernels.periodic import Periodic
from ..kernels.points import Points
from ..kernels.rounding import Rounding
from ..kernels.sphere import OnSphere
from ..kernels.stationary import RBF, Laplacian, Matern, RationalQuadratic
from ..matrices.array import ArrayMatrix
from ..matrices.expansion import Predictor, RowExpansion, SiteExpansion
from ..matrices.groups import Groups, LandmarkDistances, ScaledCoordinates
from ..matrices.kernel_matrix import KernelMatrix
from ..matrices.sites import ABSENT, Sites
from ..systems.dense import DensePosterior, DenseSystem
from ..systems.observations import Observations
from ..systems.plan import Plan
from ..systems.vecchia.pattern import Pattern
from ..systems.vecchia.posterior import VecchiaBlockPosterior, VecchiaPosterior
from ..systems.vecchia.result import Vecchia
from ..systems.vecchia.sparse import SparseInverse
from ..systems.vecchia.system import VecchiaSystem
from .fields import (
    Context,
    Derived,
    Numbers,
    Omissible,
    OneOf,
    OnFirstRows,
    Optional,
    Plain,
    Record,
)
from .likelihoods import LIKELIHOOD


def _is_count(value: Any) -> bool:
    return type(value) is int and value >= 0


def _is_label(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_label, value))
    return value is None or type(value) in (str, int, float, bool)


def _tuple_of(*types: type) -> Plain:
    return Plain(lambda v: type(v) is tuple and all(type(part) in types for part in v))


def _is_slice(value: Any) -> bool:
    return _tuple_of(int, type(None)).is_valid(value) and len(value) == 3


def _row_numbers(context: Context) -> Any:
    tiling = context.shared["tiling"]
    numbers = np.arange(tiling.padded, dtype=np.int32)
    return jax.device_put(np.where(numbers < tiling.n, numbers, np.int32(ABSENT)))


def _rows(axes: str) -> Numbers:
    return Numbers(axes, padding=0)


def points(axis: str, padding: str | None = None) -> Record:
    value = Numbers(f"{axis} ...", padding=padding)
    return Record(
        Points,
        value=("points", value),
        remainder=Optional(value),
        integral=("were_integers", _FLAG),
    )


_FLAG, _TEXT = Plain(lambda v: type(v) is bool), Plain(lambda v: type(v) is str)
_SCALAR, _INTEGER, _BOOLEAN = Numbers(), Numbers(kind="i"), Numbers(kind="b")
_PER_FEATURE, _NOISE = Numbers("| _"), _rows("| n")
_TILING, _SOURCE, _SCHEMA, _KERNEL = (
    Derived(lambda context, name=name: context.shared[name])
    for name in ("tiling", "source", "schema", "kernel")
)
_OK = Derived(lambda _: jax.device_put(np.array(True)))


def _elementary(kind: type, **others: Any) -> Record:
    """A kernel's parameters, under their own names, and its `others` fields."""
    shapes = {
        name: _PER_FEATURE if parameter.per_feature else _SCALAR
        for name, parameter in parameters_of(kind).items()
    }
    return Record(kind, **others, **shapes)


KERNEL = OneOf(
    rbf=_elementary(RBF),
    laplacian=_elementary(Laplacian),
    matern=_elementary(Matern, nu=Plain(lambda nu: nu in (0.5, 1.5, 2.5))),
    rational_quadratic=_elementary(RationalQuadratic),
    periodic=_elementary(Periodic, _excess=("period_excess", _PER_FEATURE)),
    constant=_elementary(Constant),
    group=_elementary(Group),
    linear=_elementary(Linear),
    polynomial=_elementary(Polynomial, degree=Plain(_is_count)),
)
_SELECTION = Record(
    Selection,
    columns=_tuple_of(int, str),
    span=("slice", Optional(Plain(_is_slice))),
    width=("mask_length", Optional(Plain(_is_count))),
    found=("positions", Optional(_tuple_of(int))),
)
KERNEL.kinds |= {
    "sum": Record(Sum, left=KERNEL, right=KERNEL),
    "product": Record(Product, left=KERNEL, right=KERNEL),
    "on_columns": Record(OnColumns, kernel=KERNEL, selection=_SELECTION),
    "along": Record(Along, kernel=KERNEL, matrix=Numbers("_ _")),
    "on_sphere": Record(
        OnSphere,
        kernel=KERNEL,
        selection=_SELECTION,
        radius=Plain(lambda radius: type(radius) is float and 0 < radius < np.inf),
    ),
}

_NAMES = Plain(lambda v: type(v) is tuple and _is_label(v))
_COLUMNS = Record(
    Columns,
    names=("columns", Optional(_NAMES)),
    unit=("time_unit", Optional(_TEXT)),
)
SCHEMA = Record(
    Schema,
    dtype=Derived(lambda context: context.shared["dtype"]),
    columns=_COLUMNS,
    rows=("row_hashes", Optional(Numbers("2", "i"))),
)
ROUNDING = Record(
    Rounding,
    probes=points("_"),
    coarse=Numbers("...", "b"),
    merges=_BOOLEAN,
    lost=Numbers("..."),
)
# The points come first: they vouch for the header's n before anything that long is made.
_ALL_SITES = Record(Sites, points=points("n", "edge"), index=Derived(_row_numbers))
_SOME_SITES = Record(Sites, index=("rows", Numbers("c", "i")), points=points("c"))

_ROUTER = Record(
    Router, centre=Numbers("_"), normals=Numbers("b _"), thresholds=Numbers("b")
)
_EXPANSION = OneOf(
    on_anchors=Record(
        SiteExpansion,
        source=_SOURCE,
        anchors=_SOME_SITES,
        weights=Numbers("c r"),
        lower=("cholesky", Omissible(Numbers("c c"))),
    ),
    on_rows=Record(
        RowExpansion, source=_SOURCE, anchors=_ALL_SITES, weights=_rows("n r")
    ),
    by_cluster=Record(
        RoutedExpansion,
        source=_SOURCE,
        anchors=_SOME_SITES,
        weights=Numbers("b _ q"),
        router=_ROUTER,
        separate=_FLAG,
    ),
)
_PREDICTOR = Record(Predictor, _expansion=("features", _EXPANSION), ok=_OK)

_LANDMARKS = Record(Sites, index=("rows", Numbers("l", "i")), points=points("l"))
_COORDINATES = OneOf(
    scaled=Record(
        ScaledCoordinates,
        kernel=Derived(lambda context: vectorised(context.shared["kernel"])),
        origin=Numbers("_"),
    ),
    by_landmarks=Record(
        LandmarkDistances, source=_SOURCE, landmarks=_LANDMARKS, largest=_SCALAR
    ),
)
_GROUPS = (
    "groups",
    Record(
        Groups,
        members=Numbers("g s", "i"),
        centres=Numbers("g _"),
        embedding=("coordinates", _COORDINATES),
        source=_SOURCE,
        sites=_ALL_SITES,
        diagonal=_rows("n"),
    ),
)

_FACTOR = Record(Factor, tiling=_TILING, basis=("factor", _rows("n r")))
_LOW_RANK = OneOf(
    factor=_FACTOR,
    deflated=Record(
        DeflatedFactor,
        tiling=_TILING,
        basis=_rows("n r"),
        core_root=("root", Numbers("r r")),
        polish=Numbers("p w w"),
        deflations=Numbers("p"),
    ),
    clustered=Record(
        BlockSparse,
        tiling=_TILING,
        basis=("bases", Numbers("b t q")),
        live=Numbers("b q", "b"),
        members=Numbers("b t", "i"),
        blocks=Numbers("b q q"),
        links=Numbers("p q q"),
        pairs=Numbers("p _", "i"),
        correction=Numbers("r _"),
        deflations=Numbers("b"),
    ),
)
_RESIDUAL = OneOf(
    scalar=Record(ScalarResidual, tiling=_TILING, variance=_SCALAR),
    diagonal=Record(DiagonalResidual, tiling=_TILING, variances=_rows("n")),
    blocks=Record(
        BlockResidual,
        tiling=_TILING,
        groups=_GROUPS,
        places=Numbers("n", "i", padding=-1),
        blocks=Numbers("g s s"),
        share=_SCALAR,
    ),
)
_RESOLUTION = Record(
    Resolution,
    round_off=_SCALAR,
    lost_term=_SCALAR,
    indistinct=_SCALAR,
    n=("rows", _SCALAR),
)
_APPROXIMATION = Record(
    Approximation,
    _model=Record(Provenance, name=("model", _TEXT), is_rowwise=_FLAG),
    _decomposition=Record(Decomposition, low_rank=_LOW_RANK, residual=_RESIDUAL),
    _basis_map=("basis_map", _EXPANSION),
    _resolution=("resolution", _RESOLUTION),
    _signature=("signature", Omissible(Numbers("3"))),
    indices=Optional(Numbers("_", "i")),
    rank=_INTEGER,
    ok=_OK,
)

_ENTRIES = {
    "sites": _ALL_SITES,
    "added_diagonal": Optional(_SCALAR),
    "tiling": _TILING,
    "schema": _SCHEMA,
}
_MATRIX = (
    "matrix",
    OneOf(
        of_points=Record(KernelMatrix, kernel=_KERNEL, **_ENTRIES),
        of_entries=Record(ArrayMatrix, **_ENTRIES),
    ),
)
_PLAN = Record(
    Plan,
    seed=Numbers("2", "i"),
    rank=("rank_asked", Plain(_is_count)),
    neighbours=("neighbours_asked", Plain(_is_count)),
    dense_up_to=Plain(_is_count),
)
_PATTERN = Record(
    Pattern,
    columns=Numbers("_", "i"),
    members=Numbers("g s", "i"),
    neighbours=Numbers("g _", "i"),
    plan=_PLAN,
    pools=Omissible(Numbers("_", "i")),
)
_SPARSE = Record(
    SparseInverse,
    tiling=_TILING,
    pattern=_PATTERN,
    rows=("sparse_rows", Numbers("g s _")),
)
_VECCHIA_SYSTEM = Record(
    VecchiaSystem,
    low_rank=_FACTOR,
    sparse=_SPARSE,
    gram=Numbers("r r"),
    capacitance=Record(CholeskyCapacitance, lower=("cholesky", Numbers("r r"))),
    K=_MATRIX,
    noise=_NOISE,
    features=_EXPANSION,
)

_CHOLESKY = ("cholesky", Numbers("n n", padding="identity"))
_DENSE_SYSTEM = Record(
    DenseSystem, K=_MATRIX, source=_SOURCE, noise=_NOISE, lower=_CHOLESKY, plan=_PLAN
)

_OBSERVATIONS = Record(
    Observations,
    K=_MATRIX,
    noise=("row_noise", _NOISE),
    targets=_rows("n k"),
    plan=_PLAN,
)
_SUMS = Record(
    RunningSums,
    gram=Numbers("r r"),
    logdet=_SCALAR,
    gram_error=Numbers("r r"),
    weights_error=Numbers("r k"),
)
_BY_FEATURES = {
    "features": _EXPANSION,
    "weights": Record(
        Weights,
        mean=("weights", Numbers("r k")),
        covariance=Numbers("r r"),
        sums=Optional(_SUMS),
    ),
}
_BY_BLOCKS = _BY_FEATURES | {
    "groups": _GROUPS,
    "whiteners": Numbers("g s s"),
    "factor": _rows("n r"),
    "targets": _rows("n k"),
    "share": _SCALAR,
}
_LEARNING = Record(
    Learning,
    converged=_BOOLEAN,
    values=("history", Numbers("_")),
    steps=_INTEGER,
    noise_factor=Omissible(_SCALAR),
    left_out=Omissible(Numbers("2 _")),
    score=Omissible(_SCALAR),
)


_POSTERIORS = OneOf(
    dense_gp=Record(
        DensePosterior,
        _source=_SOURCE,
        observations=_OBSERVATIONS,
        lower=_CHOLESKY,
        coefficients=_rows("n k"),
    ),
    low_rank_gp=Record(
        LowRankPosterior, **_BY_FEATURES, has_diagonal_residual=_FLAG, model=_TEXT
    ),
    block_gp=Record(
        BlockPosterior,
        **_BY_BLOCKS,
        model=_TEXT,
        noise=("row_noise", Omissible(_NOISE)),
    ),
    vecchia_gp=Record(
        VecchiaPosterior,
        **_BY_FEATURES,
        groups=_GROUPS,
        factor=_rows("n r"),
        observations=_OBSERVATIONS,
    ),
    vecchia_block_gp=Record(
        VecchiaBlockPosterior, **_BY_BLOCKS, observations=_OBSERVATIONS
    ),
)
_REFINED_POSTERIOR = Record(
    RefinedPosterior,
    gp=("approximate", _POSTERIORS),
    exact_part=OnFirstRows(
        Record(RowExpansion, source=_SOURCE, anchors=_ALL_SITES, weights=_rows("n k"))
    ),
)
_ALONG_POSTERIOR = Record(
    AlongPosterior,
    gp=OneOf(**_POSTERIORS.kinds, refined_gp=_REFINED_POSTERIOR),
    kernel=Record(Along, kernel=_KERNEL, matrix=Numbers("d _")),
    origin=("image_origin", Numbers("d")),
    columns=_COLUMNS,
    point_shape=_tuple_of(int),
)
_TREND_POSTERIOR = Record(
    TrendPosterior,
    gp=OneOf(
        **_POSTERIORS.kinds, refined_gp=_REFINED_POSTERIOR, along_gp=_ALONG_POSTERIOR
    ),
    basis=Record(
        Basis,
        places=("columns", _tuple_of(int)),
        origin=Numbers("p"),
        mean=Numbers("p"),
        whitener=Numbers("p p"),
    ),
    first_weights=Numbers("p o"),
    products=Numbers("p k"),
    products_error=Numbers("p k"),
)
_REFINEMENT = Omissible(
    Record(Refinement, passes=_INTEGER, error=_SCALAR, converged=_BOOLEAN)
)


def _gp(posterior: Record, outputs: str = "k") -> Record:
    return Record(
        GaussianProcess,
        _posterior=posterior,
        log_marginal_likelihood=_SCALAR,
        noise=Optional(Numbers(f"| {outputs}")),
        _likelihood_error=("likelihood_error", _SCALAR),
        _outputs=Record(
            Outputs,
            mean=("prior_mean", Numbers(outputs)),
            is_vector=_FLAG,
            scales=("output_scales", Omissible(Numbers(outputs))),
            names=("output_names", Omissible(_NAMES)),
        ),
        _learning=("learning", Optional(_LEARNING)),
        _likelihood=("likelihood", Omissible(LIKELIHOOD)),
        _ok=_OK,
        refinement=_REFINEMENT,
    )


THING = OneOf(
    **KERNEL.kinds,
    approximation=_APPROXIMATION,
    dense=Record(Vecchia, _system=_DENSE_SYSTEM, ok=_OK),
    vecchia=Record(Vecchia, _system=_VECCHIA_SYSTEM, ok=_OK),
    **{name: _gp(posterior) for name, posterior in _POSTERIORS.kinds.items()},
    refined_gp=_gp(_REFINED_POSTERIOR),
    along_gp=_gp(_ALONG_POSTERIOR),
    trend_gp=_gp(_TREND_POSTERIOR, outputs="o"),
    kernel_ridge=Record(
        KernelRidge,
        coefficients=Numbers("n | n r"),
        steps=_INTEGER,
        converged=_BOOLEAN,
        _predictor=_PREDICTOR,
    ),
    kernel_pca=Record(
        KernelPCA,
        eigenvalues=Numbers("r"),
        embedding=Numbers("n r"),
        _predictor=_PREDICTOR,
        _mean=("mean", Numbers("_ r")),
        refinement=_REFINEMENT,
    ),
    clustering=Record(
        Clustering,
        labels=Numbers("n", "i"),
        embedding=Numbers("n r"),
        _predictor=_PREDICTOR,
        _centres=("centres", Numbers("r r")),
        refinement=_REFINEMENT,
    ),
    solution=Record(
        Solution,
        value=Numbers("_ | _ _"),
        steps=_INTEGER,
        residual=_SCALAR,
        converged=_BOOLEAN,
    ),
)
