import numpy as np
import pytest
from scipy import stats
from systems import gaussian_at, oscillator

import jaxuq as jq
from jaxuq.distributions import Joint, standard_draws

PAIRS = [
    (jq.Normal(3.0, 2.0), stats.norm(3, 2)),
    (jq.Uniform(-1.0, 4.0), stats.uniform(-1, 5)),
    (jq.LogNormal(2.0, 0.3), stats.lognorm(0.3, scale=2)),
    (jq.TruncatedNormal(1.0, 2.0, 0.0, 2.5), stats.truncnorm(-0.5, 0.75, 1, 2)),
    (jq.TruncatedNormal(0.0, 1.0, low=9.0), stats.truncnorm(9, np.inf)),
    (jq.TruncatedNormal(0.0, 1.0, high=-1.0), stats.truncnorm(-np.inf, -1)),
]


@pytest.mark.parametrize(("ours", "theirs"), PAIRS)
def test_agrees_with_scipy(ours, theirs):
    z = np.linspace(-4, 4, 17)
    x = ours.from_normal(z)
    np.testing.assert_allclose(x, theirs.ppf(stats.norm.cdf(z)), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(ours.to_normal(x), z, atol=1e-7)
    np.testing.assert_allclose(ours.log_density(x), theirs.logpdf(x), atol=1e-9)
    slope = (theirs.logpdf(x + 1e-7) - theirs.logpdf(x - 1e-7)) / 2e-7
    np.testing.assert_allclose(ours.score(x), slope, atol=1e-5)


def test_copula_density_and_score():
    joint = Joint.of({"a": PAIRS[1][0], "b": PAIRS[2][0]}, {("a", "b"): 0.6})

    def truth(x):
        z = stats.norm.ppf([PAIRS[1][1].cdf(x[0]), PAIRS[2][1].cdf(x[1])])
        copula = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).logpdf(z.T)
        return (
            copula
            - stats.norm.logpdf(z).sum(0)
            + PAIRS[1][1].logpdf(x[0])
            + PAIRS[2][1].logpdf(x[1])
        )

    x = np.array(joint.from_normal(standard_draws(2, 4096, 0)))
    assert stats.spearmanr(*x)[0] == pytest.approx(6 / np.pi * np.arcsin(0.3), abs=2e-3)
    x = x[:, :20]
    np.testing.assert_allclose(joint.log_density(x), truth(x), atol=1e-9)
    for step, score in zip(1e-6 * np.eye(2)[..., None], joint.score(x), strict=True):
        np.testing.assert_allclose(score, (truth(x + step) - truth(x - step)) / 2e-6, atol=1e-5)


@pytest.mark.parametrize("sampler", ["sobol", "random"])
def test_draws_follow_the_seed_and_continue(sampler):
    whole = standard_draws(3, 64, 5, sampler)
    np.testing.assert_array_equal(standard_draws(3, 24, 5, sampler, skip=40), whole[:, 40:])
    assert not np.allclose(whole, standard_draws(3, 64, 6, sampler))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jq.Normal(0.0, -1.0), "sigma must be at least 0"),
        (lambda: jq.Normal(np.nan, 1.0), "mean must be finite"),
        (lambda: jq.Normal("3 km", 1.0), "one number in SI"),
        (lambda: jq.Uniform(2.0, 1.0), "less than high"),
        (lambda: jq.LogNormal(0.0, 1.0), "median must be greater"),
        (lambda: jq.TruncatedNormal(0.0, 1.0, 50.0, 60.0), "none of the Gaussian"),
        (lambda: jq.MultivariateNormal([0, 0], [[1, 0.5], [0.1, 1]]).split("ab"), "symmetric"),
        (lambda: jq.MultivariateNormal([0], [[1, 0], [0, 1]]).split("ab"), "needs 2 means"),
        (
            lambda: Joint.of(
                dict.fromkeys("abc", jq.Normal(0, 1)),
                {("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9},
            ),
            "not positive definite",
        ),
    ],
)
def test_bad_parameters(make, words):
    with pytest.raises(jq.JaxuqError, match=words):
        make()


@pytest.mark.parametrize(
    "law",
    [
        jq.Normal(2.0, 0.0),
        jq.LogNormal(2.0, 0.0),
        jq.Uniform(2.0, 2.0),
        jq.TruncatedNormal(2.0, 0.0, 0.0, 3.0),
        jq.TruncatedNormal(1.0, 1.0, 2.0, 2.0),
        stats.norm(2.0, 0.0),
        stats.lognorm(0.0, scale=2.0),
    ],
)
def test_a_spread_of_zero_makes_an_input_certain(law):
    problem = oscillator(k=jq.Normal(2.0, 0.1)).replace(correlations={("x", "k"): 0.5})
    for found in (problem.replace(inputs={"k": law}), oscillator(k=law)):
        assert (found.uncertain, found.inputs["k"], found.correlations) == (("x", "v"), 2.0, {})


def test_a_covariance_of_low_rank_flies_and_has_no_density():
    covariance = np.outer([0.1, -0.2, 0.0], [0.1, -0.2, 0.0])
    problem = oscillator().replace(
        inputs={("x", "v", "k"): jq.MultivariateNormal([1, 0, 2], covariance)}
    )
    flown = jq.propagate(problem, 64)
    wanted = np.sqrt(gaussian_at(2.0, covariance[:2, :2])[1][0, 0])
    assert jq.reconstruct(flown).at(2.0).std("x") == pytest.approx(wanted, rel=2e-3)
    assert np.isnan(flown.at(2.0).log_density).all() and "flat" in flown.at(2.0).density_note


@pytest.mark.parametrize("correlation", [1.0, 1 - 1e-8, 0.9999])
def test_drivers_and_what_ifs_of_a_nearly_flat_covariance(correlation):
    covariance = 0.01 * np.array([[1, correlation], [correlation, 1]])
    joint = {("x", "v"): jq.MultivariateNormal([1, 0], covariance)}
    problem = oscillator().replace(inputs=joint | {"k": jq.Normal(2.0, 0.2)})
    result = jq.reconstruct(jq.propagate(problem, 64, track="jacobian"))
    nominal = {name: [value] for name, value in problem.nominal.items()}
    slopes = jq.propagate(problem, nominal, track="jacobian").at(2.0).jacobian["x"]
    for name, found in result.at(2.0).sensitivity("x").local.items():
        wanted = slopes[name][0] * problem.inputs[name].sigma
        assert abs(found - wanted) < 3 * found.error < 0.2 * abs(wanted)
    with pytest.raises(jq.JaxuqError, match="all but follow from one another"):
        result.what_if(x=jq.Normal(1.0, 0.05))
