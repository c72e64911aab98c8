"""propagate as a JAX function."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from systems import Ball, Oscillator, oscillator, transition

import jaxuq as jq
from jaxuq.distributions import standard_draws
from jaxuq.physics.curve import Curve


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


def test_jit_and_vmap():
    with jax.enable_x64():
        found = jax.jit(jax.vmap(spread))(jnp.array([0.1, 0.3]))
        np.testing.assert_allclose(found, [spread(0.1), spread(0.3)], rtol=1e-6)


def test_flights_that_end_early_put_no_nan_in_a_gradient():
    def climb(g):
        inputs = {"altitude": 50.0, "climb": jq.Normal(10.0, 10.0), "g": g}
        problem = jq.Problem(
            Ball(), inputs, jq.Stations(altitude=[0.0]), stop=jq.Stop(exit_altitude=60.0)
        )
        return jnp.nanmean(jq.propagate(problem, 32, track=()).at(0.0)["climb"])

    with jax.enable_x64():
        slope = float(jax.grad(climb)(10.0))
    first = jq.Normal(10.0, 10.0).from_normal(standard_draws(1, 32, 0)[0])
    kept = first[first < np.sqrt(200)]
    assert 0 < len(kept) < 32
    assert slope == pytest.approx(np.mean(-50 / np.sqrt(kept**2 + 1000)), rel=1e-7)


def test_gradients_through_a_parachute_by_an_input_and_by_the_model():
    from test_triggers import MODEL, PROBLEM

    def landing(p):
        model = eqx.tree_at(lambda m: m.atmosphere.scale_height, MODEL, 7200 * p[0])
        inputs = {"drogue_mach": jq.Normal(1.5 * p[1], 0.05)}
        there = jq.propagate(
            PROBLEM.replace(dynamics=model, inputs=inputs), 8, track=(), outputs="time"
        ).at(0.0)
        return there["time"].mean() + there["drogue_mach"].std()

    with jax.enable_x64():
        found = jax.grad(landing)(np.ones(2))
    truth = [(landing(1 + step) - landing(1 - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(found, truth, rtol=1e-4)


class Tabulated(jq.AbstractDynamics):
    curve: Curve
    states = ("x",)

    def rates(self, t, s):
        return {"x": self.curve(t)}


def test_the_gradient_by_every_entry_of_a_table():
    def area(model):
        return jq.propagate(jq.Problem(model, {"x": 0.0}, jq.Stations(time=[2.0])), 1, track=()).at(
            2.0
        )["x"][0]

    with jax.enable_x64():
        model = Tabulated(Curve(np.arange(20.0) * 4, np.ones(20)))
        slopes = eqx.filter_jit(eqx.filter_grad(area))(
            jax.tree.map(jnp.asarray, model)
        ).curve.pieces
    np.testing.assert_allclose(
        slopes[1, 1:], [4, 8 / 3, 2, 2]
    )  # the integrals of t^3, t^2, t and 1


def swinging(p):
    return oscillator(x=jq.Normal(p["mean"], p["sigma"]), k=p["k"])


def differences(function, p):
    return {
        k: (function(p | {k: v + 1e-6}) - function(p | {k: v - 1e-6})) / 2e-6 for k, v in p.items()
    }


def test_a_probability_and_a_quantile_against_the_gaussian():
    p = {"mean": 1.0, "sigma": 0.1, "k": 2.0}

    def law(p):
        a, b = transition(2.0, p["k"])[0]
        return stats.norm(a * p["mean"], np.hypot(a * p["sigma"], b * 0.2))

    pairs = [
        (
            jq.probability_gradient(swinging, p, 2.0, x=(-0.9, -0.75)),
            lambda p: np.diff(law(p).cdf([-0.9, -0.75]))[0],
        ),
        (jq.quantile_gradient(swinging, p, 2.0, "x", 0.9), lambda p: law(p).ppf(0.9)),
    ]
    for found, truth in pairs:
        assert found.value == pytest.approx(truth(p), abs=2e-3)
        slopes = differences(truth, p)
        for name, slope in slopes.items():
            assert abs(found.gradient[name] - slope) < 3 * found.error[name] + 1e-6
        assert max(found.error.values()) < 0.03 * max(map(abs, slopes.values()))


def thrown(p):
    inputs = {"altitude": 50.0, "climb": jq.Normal(p[0], 5.0), "g": p[1] if len(p) > 1 else 10.0}
    return jq.Problem(Ball(), inputs, jq.Stations(altitude=[0.0]), stop=jq.Stop(exit_altitude=70.0))


def test_the_gradient_of_an_outcome():
    found = jq.probability_gradient(thrown, [15.0], outcome="escaped")
    assert abs(found.gradient[0] - stats.norm(15, 5).pdf(20)) < 3 * found.error[0] < 2e-3
    # It escapes if its climb is over the root of 40 g, so g moves that border, which has no slope.
    found = jq.probability_gradient(thrown, [15.0, 10.0], 0.0, climb=(None, 0.0))
    assert abs(found.gradient[1] - stats.norm(15, 5).pdf(20)) < 3 * found.error[1] < 5e-3
