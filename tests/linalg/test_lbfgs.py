import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxspsd.linalg.lbfgs import lbfgs_init, lbfgs_step


def maximised(objective, start):
    """Where the search stops, and after how many evaluations."""

    def step(carry):
        state, count = carry
        found = jax.value_and_grad(objective)(state.trial)
        return lbfgs_step(state, *found, jnp.float32(1e-4)), count + 1

    first = lbfgs_init(jnp.array(start, jnp.float32)), 0
    state, count = jax.lax.while_loop(
        lambda c: ~c[0].is_done & (c[1] < 400), step, first
    )
    return state.position, count


@pytest.mark.parametrize("start", [-3.0, -4.0, -5.0])
def test_it_leaves_the_plateau_of_a_variance_that_starts_far_too_low(start):
    def likelihood(logs):
        sharp, variance = logs[0], jnp.exp(logs[1])
        return -2 * sharp**2 - 0.005 * (variance - 1) ** 2

    position, count = maximised(likelihood, [0.5, start])
    np.testing.assert_allclose(position, 0, atol=0.1)
    assert count < 40


def test_it_stops_where_a_length_scale_grows_for_ever_and_gains_ever_less():
    def likelihood(logs):
        return -2 * logs[0] ** 2 - jnp.exp(-2 * logs[1])

    position, count = maximised(likelihood, [0.5, 0.0])
    assert likelihood(position) > -1e-4 and position[1] < 10 and count < 30
