import jax
import jax.numpy as jnp
import pytest

from jaxspsd.core.entry import entry
from jaxspsd.inputs.arguments import Numeric
from jaxspsd.inputs.checks import report, require, unchecked, with_checks


def positive(value):
    require(value > 0, "got {}", value)
    return value


def test_a_check_in_a_loop_is_carried_out_or_dropped_but_never_lost():
    @entry
    def carried(values: Numeric):
        result, made = jax.lax.map(with_checks(positive), values)
        report(made)
        return result

    @entry
    def mapped(function, values: Numeric):
        return jax.lax.map(function, values)

    values = jnp.array([1.0, -2.0])
    with pytest.raises(ValueError, match="got -2"):
        carried(values)
    assert mapped(unchecked()(positive), values).tolist() == [1, -2]
    with pytest.raises(RuntimeError, match="`with_checks` or `unchecked`"):
        mapped(positive, values)
