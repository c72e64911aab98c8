"""Refinement, rare events, the density at a point, and what-if."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from systems import Ball, Root, gaussian_at, hellinger, mapped, oscillator, transition

import jaxuq as jq

STANDARD = jq.Normal(0.0, 1.0)


def shapes(s):
    a, b = s["a"], s["b"]
    return {
        "sum": (3 * a + 4 * b) / 5,
        "product": a * b,
        "jump": a + jnp.where(b > 1, 5.0, 0.0),
        "wave": jnp.sin(a),
        "noise": a + jnp.floor(1e3 * b) % 2,
    }


SHAPES = mapped(shapes, a=STANDARD, b=STANDARD)


def test_a_smooth_flow_needs_only_the_first_batch():
    result = jq.quantify(oscillator(), 0.005)
    assert (result.refinement.trajectories, result.refinement.counted) == (1152, ())
    assert result.refinement.met
    assert sum(result.outcomes.values()) == 1


def test_no_hit_gives_a_bound():
    result = jq.quantify(oscillator())
    for none in (result.outcomes["escaped"], result.at(2.0).probability(x=(50.0, None))):
        assert none.value == 0 < none.error < none.upper_bound < 0.02
        assert str(none).startswith("< ")


@pytest.mark.parametrize("seed", range(3))
def test_a_jump_is_modelled_in_pieces(seed):
    result = jq.quantify(SHAPES, 0.01, seed=seed, refine="jump")
    marginal = result.at(1.0).marginal("jump")
    truth = np.diff(
        stats.norm.cdf(1) * stats.norm.cdf(marginal.edges)
        + stats.norm.sf(1) * stats.norm(5).cdf(marginal.edges)
    )
    assert (result.refinement.trajectories, marginal.method) == (1152, "flow")
    assert hellinger(marginal.mass, truth) < 2 * marginal.error <= 0.02
    assert result.at(1.0).marginal("sum").method == "flow"


def test_real_trajectories_take_over_where_no_model_holds():
    result = jq.quantify(SHAPES, 0.02, refine="noise")
    marginal = result.at(1.0).marginal("noise")
    truth = np.diff(stats.norm.cdf(marginal.edges) + stats.norm(1).cdf(marginal.edges)) / 2
    assert result.refinement.counted == ("noise",)
    assert hellinger(marginal.mass, truth) < 2 * marginal.error <= 0.04


def test_at_its_budget_it_says_what_it_reached():
    with pytest.warns(jq.JaxuqWarning, match="was not met with 1,000 trajectories"):
        result = jq.quantify(SHAPES, 0.002, refine="noise", budget=1000)
    assert result.refinement.error > 0.002


@pytest.mark.parametrize("seed", range(3))
def test_outcomes_and_the_mass_that_escapes(seed):
    inputs = {"altitude": 50.0, "climb": jq.Normal(15.0, 4.0), "g": 10.0}
    problem = jq.Problem(
        Ball(), inputs, jq.Stations(altitude=[0.0]), stop=jq.Stop(exit_altitude=70.0)
    )
    result = jq.quantify(problem, 0.01, seed=seed)
    escaped = result.outcomes["escaped"]
    assert abs(escaped - stats.norm.sf(1.25)) < 3 * escaped.error < 0.03
    assert sum(result.outcomes.values()) == pytest.approx(1.0)
    assert result.at(0.0).marginal("climb").total == pytest.approx(1 - escaped, abs=0.01)


def test_failures_are_counted_over_all_batches():
    problem = jq.Problem(Root(), {"x": jq.Normal(2.0, 1.0), "y": 0.0}, jq.Stations(time=[1.0]))
    with pytest.warns(jq.JaxuqWarning, match="NaN") as caught:
        result = jq.quantify(problem, 0.02)
    assert len(caught) == 1
    assert f"of {len(result.ensemble):,} trajectories failed" in str(caught[0].message)
    assert result.outcomes["failed"] == pytest.approx(stats.norm.cdf(-1), abs=0.01)


def test_thirty_inputs():
    problem = mapped(
        lambda s: {"y": jnp.exp(sum(s[f"u{i}"] for i in range(30)) / 20)},
        **{f"u{i}": STANDARD for i in range(30)},
    )
    marginal = jq.quantify(problem, 0.01, refine="y").at(1.0).marginal("y")
    assert hellinger(marginal.mass, np.diff(stats.lognorm(30**0.5 / 20).cdf(marginal.edges))) < 0.01


def test_with_nothing_uncertain_there_is_no_error():
    result = jq.quantify(oscillator(x=1.0, v=0.0))
    assert result.at(2.0).mean("x") == pytest.approx(transition(2.0)[0, 0])
    assert result.at(2.0).mean("x").error == result.outcomes["completed"].error == 0


@pytest.mark.parametrize("seed", range(3))
def test_a_gaussian_tail(seed):
    level = stats.norm.isf(1e-6)
    found = jq.rare_probability(SHAPES, at=1.0, sum=(level, None), seed=seed)
    assert abs(found - 1e-6) < 3 * found.error < 1.5e-7
    assert found.trajectories <= 4096
    assert found.causes == [pytest.approx({"a": 0.6 * level, "b": 0.8 * level}, abs=0.01)]


def test_two_failure_regions():
    from scipy import integrate, special

    found = jq.rare_probability(SHAPES, at=1.0, product=(10.0, None))
    truth = integrate.quad(special.k0, 10, np.inf)[0] / np.pi
    assert abs(found - truth) < 3 * found.error < 0.15 * truth
    assert sorted(cause["a"] for cause in found.causes) == pytest.approx(
        [-(10**0.5), 10**0.5], abs=0.1
    )


def test_two_sided_and_joint_limits():
    for limits, truth in [
        ({"sum": (-4.5, 4.7), "outside": True}, stats.norm.sf(4.5) + stats.norm.sf(4.7)),
        ({"sum": (4.5, 4.7)}, stats.norm.sf(4.5) - stats.norm.sf(4.7)),
        ({"a": (3.0, None), "b": (None, -3.0)}, stats.norm.sf(3) ** 2),
    ]:
        found = jq.rare_probability(SHAPES, at=1.0, **limits)
        assert abs(found - truth) < 3 * found.error < 0.25 * truth


def test_an_impossible_event_gets_a_bound():
    found = jq.rare_probability(SHAPES, at=1.0, wave=(2.0, None))
    assert found.value == 0 < found.upper_bound < 0.01
    assert found.causes == []


def test_the_density_anywhere_by_flying_backward():
    truth = stats.multivariate_normal(*gaussian_at(2.0))
    x, v = np.meshgrid(truth.mean[0] + np.array([-1, 0, 0.3]), truth.mean[1] + np.array([0, 2.0]))
    found = jq.density(oscillator(), 2.0, x=x, v=v)
    np.testing.assert_allclose(found.log_density, truth.logpdf(np.dstack([x, v])), atol=1e-6)


def test_the_density_by_shooting_and_where_it_is_ill_conditioned():
    gain = transition(1.0)[0, 0]
    assert jq.density(oscillator(v=0.0), 1.0, x=0.2).value == pytest.approx(
        stats.norm(gain, 0.1 * gain).pdf(0.2), rel=1e-6
    )
    inputs = {"altitude": 100.0, "climb": jq.Normal(-20.0, 2.0), "g": 10.0}
    with pytest.warns(
        jq.JaxuqWarning, match="1 of 2 points.*ill-conditioned"
    ):  # none lands so slowly
        found = jq.density(
            jq.Problem(Ball(), inputs, jq.Stations(altitude=[0.0])), 0.0, climb=[-50.0, -10.0]
        )
    np.testing.assert_allclose(
        found.value, [stats.norm(-20, 2).pdf(-(500**0.5)) * 50 / 500**0.5, np.nan], rtol=1e-6
    )


def test_what_if():
    result = jq.quantify(oscillator())
    a, b = transition(2.0)[0]
    narrow = result.what_if(x=jq.Normal(1.05, 0.05), correlations={("x", "v"): 0.5}).at(2.0)
    assert narrow.mean("x") == pytest.approx(1.05 * a, abs=1e-5)
    assert narrow.std("x") == pytest.approx(
        np.sqrt((0.05 * a) ** 2 + (0.2 * b) ** 2 + 0.01 * a * b), rel=1e-4
    )
    assert result.what_if(x=1.0).at(2.0).std("x") == pytest.approx(0.2 * abs(b), rel=1e-4)
    assert result.at(2.0).mean("x") == pytest.approx(a, abs=1e-5)
    with pytest.warns(jq.JaxuqWarning, match="beyond what was flown.*of x"):
        result.what_if(x=jq.Normal(1.5, 0.1))
    with pytest.raises(jq.JaxuqError, match="Unknown uncertain input"):
        result.what_if(k=jq.Normal(2.0, 0.1))
    counted = jq.reconstruct(jq.propagate(oscillator(), 8192, track=()), "histogram")
    assert counted.what_if(x=jq.Normal(1.05, 0.05)).at(2.0).mean("x") == pytest.approx(
        1.05 * a, abs=2e-3
    )
