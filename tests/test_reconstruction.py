import numpy as np
import pytest
from scipy import stats
from systems import Ball, flown, gaussian_at, hellinger, mapped, oscillator

import jaxuq as jq
from jaxuq.reconstruction import bins


@pytest.mark.parametrize(
    ("method", "samples", "limit"), [("flow", 32, 0.002), ("histogram", 2**15, 0.02)]
)
def test_a_gaussian(method, samples, limit):
    there = jq.reconstruct(jq.propagate(oscillator(), samples, track="jacobian"), method).at(2.0)
    mean, covariance = gaussian_at(2.0)
    truth = stats.norm(mean[0], covariance[0, 0] ** 0.5)
    marginal = there.marginal("x")
    miss = hellinger(marginal.mass, np.diff(truth.cdf(marginal.edges)))
    assert miss < min(limit, 3 * marginal.error)
    assert marginal.density @ np.diff(marginal.edges) == pytest.approx(1.0)
    corner = stats.multivariate_normal(mean, covariance).cdf(mean + 0.05)
    for found, wanted in [
        (there.mean("x"), truth.mean()),
        (there.std("x"), truth.std()),
        (there.quantile("x", 0.99), truth.ppf(0.99)),
        (there.probability(x=(None, mean[0] + 0.05), v=(None, mean[1] + 0.05)), corner),
    ]:
        assert abs(found.value - wanted) < 4 * found.error < limit
    edges = [[-9, mean[0] + 0.05, 9], [-9, mean[1] + 0.05, 9]]
    assert there.marginal("x", "v", bins=edges).mass[0, 0] == pytest.approx(corner, abs=limit / 4)


def test_a_curved_map_of_bounded_and_skewed_inputs():
    inputs = {
        "a": jq.Uniform(1.0, 2.0),
        "b": jq.LogNormal(1.0, 0.4),
        "c": jq.TruncatedNormal(0.0, 1.0, low=0.0),
    }
    problem = mapped(lambda s: {"y": s["a"] ** 2 * s["b"] + s["c"] ** 2}, **inputs)
    marginal = (
        jq.reconstruct(jq.propagate(problem, 128, track="jacobian"))
        .at(1.0)
        .marginal("y", bins=np.linspace(0, 20, 41))
    )
    rng, n = np.random.default_rng(0), 4_000_000
    y = rng.uniform(1, 2, n) ** 2 * rng.lognormal(0, 0.4, n) + rng.normal(size=n) ** 2
    assert marginal.method == "flow"
    assert hellinger(marginal.mass, np.histogram(y, marginal.edges)[0] / n) < 0.003


def test_what_has_landed_is_missing_from_the_mass():
    inputs = {"altitude": 25.0, "climb": jq.Normal(0.0, 5.0), "g": 10.0}
    result = jq.reconstruct(
        jq.propagate(jq.Problem(Ball(), inputs, jq.Stations(time=[2.0, 9.0])), 64, track="jacobian")
    )
    assert result.at(2.0).marginal("climb").total == pytest.approx(stats.norm.cdf(0.5), abs=1e-4)
    assert result.at(2.0).mean("altitude").value == pytest.approx(
        stats.truncnorm(-0.5, np.inf, 5, 10).mean(), abs=1e-2
    )
    assert result.window({"climb": (None, 0.0)})[9.0].value == 0
    with pytest.raises(jq.JaxuqError, match="No trajectory reached.*64 landed"):
        result.at(9.0).mean("climb")


def test_the_model_finds_landings_that_no_trajectory_made():
    inputs = {"altitude": 41.0, "climb": jq.Normal(-3.0, 3.0), "g": 10.0}
    ensemble = jq.propagate(
        jq.Problem(Ball(), inputs, jq.Stations(time=[2.0, 9.0])), 32, track="jacobian"
    )
    lowest = np.nanmin(ensemble.at(2.0)["altitude"])
    ensemble = jq.propagate(
        jq.Problem(Ball(), inputs | {"altitude": 41.1 - lowest}, jq.Stations(time=[2.0, 9.0])),
        32,
        track="jacobian",
    )
    assert ensemble.at(2.0).reached.all()
    assert jq.reconstruct(ensemble).at(2.0).reached == pytest.approx(
        stats.norm.cdf((15.1 - lowest) / 6), abs=1e-4
    )


def test_the_mars_parachute_window():
    # From 2^22 trajectories of a fixed-step Cartesian integration.
    found = jq.reconstruct(flown("mars")).window("parachute window")
    for level, truth in {9e3: 0.027528, 8e3: 0.538394, 7e3: 0.972397, 3e3: 1.0}.items():
        assert found[level].value == pytest.approx(truth, abs=3e-4)


def test_a_fit_is_made_when_asked_for_and_kept():
    result = jq.reconstruct(flown("mars"))
    fits = result.models._surrogates
    assert fits.cache_info().currsize == 0
    result.at(0.0).mean("speed")
    made = fits.cache_info().misses
    result.at(0.0).std("speed")
    assert fits.cache_info().misses == made > 0


def test_own_samples_are_the_distribution():
    ensemble = jq.propagate(oscillator(), {"x": [5.0, 7.0], "v": [0.0, 0.0]}, track="jacobian")
    assert jq.reconstruct(ensemble).at(0.0).mean("x").value == 6.0


@pytest.mark.parametrize("seed", range(5))
def test_bins_are_numpys(seed):
    rng = np.random.default_rng(seed)
    x, y, weights = rng.normal(size=(3, 1000))
    for choice in (7, [5, 9], [np.sort(rng.normal(size=6)), np.linspace(-1, 1, 4)]):
        ours = bins.histogram([x, y], weights, bins.make_edges([x, y], choice, None))
        np.testing.assert_allclose(
            ours, np.histogram2d(x, y, choice, weights=weights)[0], atol=1e-12
        )


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda at: at.marginal("sped"), "Did you mean 'speed'"),
        (lambda at: at.marginal("speed", bins=10**9), "bins must be"),
        (lambda at: at.marginal("speed", bins=[3, 2, 1]), "rising"),
        (lambda at: at.marginal(), "one name or two"),
        (lambda at: at.probability(speed=300), r"\(low, high\)"),
        (lambda at: at.probability(speed=(400, 300)), "in that order"),
        (lambda at: at.quantile("speed", 95), "between 0 and 1"),
    ],
)
def test_bad_questions(ask, words):
    with pytest.raises(jq.JaxuqError, match=words):
        ask(jq.reconstruct(flown("mars"), "histogram").at(0.0))


def test_flow_needs_jacobians():
    with pytest.raises(jq.JaxuqError, match="needs Jacobians"):
        jq.reconstruct(jq.propagate(oscillator(), 8, track=()))
