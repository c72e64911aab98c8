"""Density, score and Jacobian against closed forms."""

import numpy as np
import pytest
from scipy import stats
from systems import Ball, gaussian_at, oscillator, transition

import jaxuq as jq


@pytest.mark.parametrize("t", [0.0, 2.0])
def test_a_linear_system_keeps_its_gaussian(t):
    first = np.array([[0.01, 0.012], [0.012, 0.04]])
    problem = oscillator().replace(inputs={("x", "v"): jq.MultivariateNormal([1.0, 0.0], first)})
    there = jq.propagate(problem, 64).at(t)
    mean, covariance = gaussian_at(t, first)
    points = np.column_stack([there["x"], there["v"]])
    truth = stats.multivariate_normal(mean, covariance)
    np.testing.assert_allclose(there.log_density, truth.logpdf(points), atol=1e-6)
    score = -np.linalg.solve(covariance, (points - mean).T)
    np.testing.assert_allclose([there.score["x"], there.score["v"]], score, atol=1e-5)
    jacobian = [[there.jacobian[a][b][0] for b in "xv"] for a in "xv"]
    np.testing.assert_allclose(jacobian, transition(t), atol=1e-7)


def test_damping_raises_the_density():
    ensemble = jq.propagate(oscillator(), 8)
    np.testing.assert_allclose(ensemble.at(2.0).log_density - ensemble.at(0.0).log_density, 0.2)


def test_derivatives_are_right_at_an_equilibrium():
    there = jq.propagate(oscillator(), {"x": [0.0], "v": [0.0]}).at(2.0)
    assert there.jacobian["x"]["x"][0] == pytest.approx(transition(2.0)[0, 0], abs=1e-7)
    np.testing.assert_allclose(
        [there.score["x"][0], there.score["v"][0]],
        np.linalg.solve(*gaussian_at(2.0)[::-1]),
        rtol=1e-6,
    )


class Decay(jq.AbstractDynamics):
    states = ("x",)

    def rates(self, t, s):
        return {"x": -s["k"] * s["x"] ** 2}


def test_a_nonlinear_flow_with_an_uncertain_parameter():
    inputs = {"x": jq.LogNormal(1.0, 0.3), "k": jq.Normal(1.0, 0.1)}
    there = jq.propagate(jq.Problem(Decay(), inputs, jq.Stations(time=[1.5])), 32).at(1.5)

    def truth(x, k):  # x = x0 / (1 + k x0 t)
        start = x / (1 - k * x * 1.5)
        return (
            stats.lognorm(0.3).logpdf(start) + stats.norm(1, 0.1).logpdf(k) + 2 * np.log(start / x)
        )

    x, k, h = there["x"], there["k"], 1e-6
    np.testing.assert_allclose(there.log_density, truth(x, k), atol=1e-6)
    np.testing.assert_allclose(
        there.score["x"], (truth(x + h, k) - truth(x - h, k)) / (2 * h), atol=1e-4
    )
    np.testing.assert_allclose(
        there.score["k"], (truth(x, k + h) - truth(x, k - h)) / (2 * h), atol=1e-4
    )


def test_a_certain_state_gives_the_density_of_the_rest_and_reports_a_fold():
    ensemble = jq.propagate(oscillator(v=0.0), 16, track=("density", "score"))
    for t in (1.0, 2.0):
        there, gain = ensemble.at(t), transition(t)[0, 0]
        truth = stats.norm(gain, 0.1 * abs(gain))
        np.testing.assert_allclose(there.log_density, truth.logpdf(there["x"]), atol=1e-6)
        np.testing.assert_allclose(there.score["x"], (gain - there["x"]) / truth.var(), atol=1e-4)
        assert ("folded" in there.density_note) == (gain < 0)
    assert transition(1.0)[0, 0] > 0 > transition(2.0)[0, 0]


def test_the_density_at_an_altitude_is_a_flux():
    inputs = {"altitude": 100.0, "climb": jq.Normal(-20.0, 2.0), "g": jq.Uniform(9.0, 10.0)}
    there = jq.propagate(jq.Problem(Ball(), inputs, jq.Stations(altitude=[0.0])), 16).at(0.0)

    def truth(v, g):
        start = -np.sqrt(v**2 - 200 * g)
        return stats.norm(-20, 2).logpdf(start) + np.log(v / start)

    v, g, h = there["climb"], there["g"], 1e-5
    np.testing.assert_allclose(there.log_density, truth(v, g), atol=1e-6)
    np.testing.assert_allclose(
        there.score["climb"], (truth(v + h, g) - truth(v - h, g)) / (2 * h), atol=1e-5
    )
    np.testing.assert_allclose(
        there.score["g"], (truth(v, g + h) - truth(v, g - h)) / (2 * h), atol=1e-5
    )
    np.testing.assert_allclose(there.jacobian["climb"]["g"], 100 / v, rtol=1e-7)


def test_an_uncertain_altitude_has_no_density_at_an_altitude():
    inputs = {"altitude": jq.Normal(100.0, 1.0), "climb": jq.Normal(-20.0, 2.0), "g": 10.0}
    ensemble = jq.propagate(
        jq.Problem(Ball(), inputs, jq.Stations(altitude=[0.0])), 4, track="density"
    )
    assert np.isnan(ensemble.at(0.0).log_density).all()
    assert "flat" in ensemble.at(0.0).density_note
    assert np.isfinite(ensemble.at(0.0)["climb"]).all()
    assert set(ensemble.status) == {"landed"}
