"""Storing a GP's likelihood. Of a user's own, which is code, only some values are kept."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.entry import entry
from ..inputs.modules import with_fields
from ..likelihoods.bernoulli import Bernoulli
from ..likelihoods.categorical import Categorical
from ..likelihoods.negative_binomial import NegativeBinomial
from ..likelihoods.own import Own, as_likelihood
from ..likelihoods.poisson import Poisson
from ..likelihoods.student_t import StudentT
from .archive import FormatError
from .fields import Context, Numbers, OneOf, Plain, Record


class _Probed(NamedTuple):
    seen: Any
    values: Any


@entry
def _values(own: Own) -> Array:
    assert own.seen is not None
    y = own.seen[:2]
    f = jnp.concatenate([jnp.array([-1, 0.5, 2], y.dtype), y])
    return jax.vmap(jax.vmap(own, (None, 0)), (0, None))(y, f)


class _Users(Record):
    def describes(self, value: Any) -> bool:
        return isinstance(value, Own)

    def encode(self, value: Any, context: Context, where: str) -> Any:
        return super().encode(_Probed(value.seen, _values(value)), context, where)

    def decode(self, stored: Any, context: Context, where: str) -> Any:
        saved = super().decode(stored, context, where)
        if context.likelihood is None:
            raise FormatError(
                "it has your own likelihood, which is not stored. Pass that as `likelihood`"
            )
        if isinstance(own := as_likelihood(context.likelihood), Own):
            values = np.asarray(_values(own := with_fields(own, seen=saved.seen)))
            within = np.finfo(values.dtype).eps ** 0.5
            if values.shape == saved.values.shape and np.allclose(
                values, saved.values, within, within, equal_nan=True
            ):
                return own
        raise FormatError("`likelihood` is not the one that it was saved with")


LIKELIHOOD = OneOf(
    bernoulli=Record(Bernoulli),
    poisson=Record(Poisson),
    negative_binomial=Record(NegativeBinomial, dispersion=Numbers()),
    student_t=Record(StudentT, df=Numbers(), scale=Numbers()),
    categorical=Record(Categorical, classes=Plain(lambda n: type(n) is int and n > 1)),
    users=_Users(_Probed, seen=Numbers("3"), values=Numbers("2 _")),
)
