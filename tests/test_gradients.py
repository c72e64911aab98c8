"""propagate as a JAX function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import Oscillator, transition

import jaxuq as jq


def spread(sigma):
    inputs = {"x": jq.Normal(1.0, sigma), "v": jq.Normal(0.0, 0.1), "k": 2.0}
    problem = jq.Problem(Oscillator(), inputs=inputs, stations=jq.Stations(time=[2.0]))
    return jnp.std(jq.propagate(problem, samples=1024, seed=0, track=()).at(2.0)["x"])


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_the_derivative_by_a_sigma(derivative):
    a, b = transition(2.0)[0]
    with jax.enable_x64():
        slope = float(derivative(spread)(0.1))
        assert slope == pytest.approx(float(spread(0.1001) - spread(0.0999)) / 2e-4, rel=1e-6)
    np.testing.assert_allclose(slope, a**2 / np.hypot(a, b), rtol=5e-3)


def test_float32_is_refused_with_the_line_to_add():
    with pytest.raises(jq.JaxuqError, match="jax_enable_x64"):
        jax.grad(spread)(0.1)
