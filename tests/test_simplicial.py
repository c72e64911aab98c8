import numpy as np
import pytest
from scipy import stats
from systems import Ball, flown, gaussian_at, hellinger, oscillator

import jaxuq as jq
from jaxuq.reconstruction import mesh


@pytest.mark.parametrize("axes", [2, 3, 6])
def test_exact_for_a_linear_function_and_with_gradients_for_a_quadratic(axes):
    rng = np.random.default_rng(axes)
    points, a, b = rng.normal(size=(60, axes)), rng.normal(size=axes), rng.normal(size=(axes, axes))
    grid, at = mesh.Mesh(points), 0.1 * rng.normal(size=(50, axes))
    found, weights = grid.locate(at)
    vertices = grid.simplices[found]
    np.testing.assert_allclose(
        mesh.interpolate(points[vertices], weights, (points @ a)[vertices]), at @ a, atol=1e-10
    )
    values, gradients = np.sum(points @ b * points, 1)[vertices], (points @ (b + b.T))[vertices]
    np.testing.assert_allclose(
        mesh.interpolate(points[vertices], weights, values, gradients),
        np.sum(at @ b * at, 1),
        atol=1e-10,
    )


def test_an_alpha_shape_finds_the_area_of_a_ring():
    points = 2 * stats.qmc.Sobol(2, rng=0).random(32768) - 1
    points = points[(np.hypot(*points.T) > 0.6) & (np.hypot(*points.T) < 1)]
    grid = mesh.Mesh(points)
    areas = {
        rule: grid.volumes[grid.shape(mesh.choose_alpha(points, rule))].sum()
        for rule in (0.1, np.inf, *mesh.NEIGHBOUR_RULES)
    }
    assert areas[0.1] == pytest.approx(0.64 * np.pi, rel=0.03)
    assert areas[np.inf] == pytest.approx(np.pi, rel=0.02)
    assert areas["minimum"] < min(areas["mean"], areas["median"]) < areas["maximum"] < areas[0.1]
    assert mesh.Mesh(np.array([[0.0, 0], [3, 0], [0, 4]])).radii == pytest.approx([2.5])


def test_cross_validation_finds_the_least_alpha_and_triangulates_each_fold_once(monkeypatch):
    points, built, original = np.random.default_rng(0).normal(size=(200, 2)), [], mesh.Mesh
    monkeypatch.setattr(mesh, "Mesh", lambda p: built.append(original(p)) or built[-1])
    alpha = mesh.choose_alpha(points, "cross-validation")
    assert len(built) == 5
    held = [points[~np.isin(points[:, 0], fold.points[:, 0])] for fold in built]
    needs = [
        fold.radii[i]
        for fold, p in zip(built, held, strict=True)
        for i in fold.locate(p)[0]
        if i >= 0
    ]
    radii = np.concatenate([fold.radii for fold in built])
    assert max(needs) < alpha <= radii[radii > max(needs)].min()


def speed_marginal(count, **options):
    ensemble = jq.propagate(oscillator(), count, track=("density", "score"))
    mean, covariance = gaussian_at(2.0)
    truth = stats.norm(mean[1], covariance[1, 1] ** 0.5)
    edges = np.linspace(*truth.ppf([1e-3, 1 - 1e-3]), 13)
    return jq.reconstruct(ensemble, "simplicial", **options).at(2.0).marginal(
        "v", bins=edges
    ), np.diff(truth.cdf(edges))


@pytest.mark.parametrize(
    "options", [{}, {"gradients": False}, {"logarithmic": False, "straighten": False}]
)
def test_a_gaussians_marginal_converges(options):
    found = [speed_marginal(count, **options) for count in (64, 512, 4096)]
    misses = [hellinger(marginal.mass, truth) for marginal, truth in found]
    assert misses[0] > misses[1] > misses[2]
    assert misses[2] < 0.012
    assert all(miss < 3 * marginal.error for miss, (marginal, _) in zip(misses, found, strict=True))


def test_the_papers_rescaling_overcounts_by_half_the_buffer():
    assert speed_marginal(8192, rescale="paper", buffer=0.25)[0].total == pytest.approx(
        1.25, abs=0.06
    )
    assert speed_marginal(8192, buffer=0.25)[0].total == pytest.approx(0.998, abs=0.004)
    assert speed_marginal(512, rescale="paper", normalise=True)[0].total == pytest.approx(
        0.998, abs=0.004
    )


def test_the_joint_density_moments_and_two_variables():
    there = jq.reconstruct(jq.propagate(oscillator(), 1024), "simplicial").at(2.0)
    truth = stats.multivariate_normal(*gaussian_at(2.0))
    x, v = truth.mean + [0.05, -0.1]
    np.testing.assert_allclose(there.density(x=[x, 50.0], v=v), [truth.pdf([x, v]), 0.0], rtol=1e-5)
    assert there.mean("x").value == pytest.approx(truth.mean[0], abs=2e-3)
    assert there.reached.value == pytest.approx(0.99, abs=0.01)
    assert there.marginal("x", "v", bins=[[-9, x, 9], [-9, v, 9]]).mass[0, 0] == pytest.approx(
        truth.cdf([x, v]), abs=0.01
    )


def test_derived_outputs_of_an_entry():
    ensemble = flown("strategic", 256, ("density", "score", "jacobian"))
    ours, flow = (
        jq.reconstruct(ensemble, "simplicial", normalise=True).at(24.0),
        jq.reconstruct(ensemble).at(24.0),
    )
    for name in ("dynamic_pressure", "heat_rate"):
        marginal = ours.marginal(name, bins=10)
        assert jq.hellinger(marginal, flow.marginal(name, bins=marginal.edges)) < 0.1
    limit = (flow.quantile("heat_rate", 0.3).value, None)
    assert ours.probability(heat_rate=limit).value == pytest.approx(0.7, abs=0.04)


def own(x, v, **options):
    ensemble = jq.propagate(oscillator(), {"x": x, "v": v}, track=("density", "score"))
    return jq.reconstruct(ensemble, "simplicial", **options).at(2.0)


def test_what_is_left_out_is_said():
    x, v = np.random.default_rng(0).normal(size=(2, 60)) * 0.1 + [[1], [0]]
    twice = own(np.tile(x, 2), np.tile(v, 2)).marginal("x")
    assert "60 duplicate" in twice.note
    np.testing.assert_allclose(twice.mass, own(x, v).marginal("x").mass)
    assert "bins hold no mass" in own(x, v, rescale="paper").marginal("x", bins=30).note
    with pytest.raises(jq.JaxuqError, match="flat in one direction"):
        own(x, 2 * x).marginal("x")
    with pytest.raises(jq.JaxuqError, match="3 points do not fill"):
        own(x[:3], v[:3]).mean("x")
    with pytest.raises(jq.JaxuqError, match="alpha test"):
        own(x, v, alpha=1e-6).marginal("x")
    with pytest.raises(jq.JaxuqError, match="Did you mean 'alpha'"):
        own(x, v, alpah=1)


def test_a_fold_and_too_much_are_refused():
    inputs = {"altitude": 100.0, "climb": jq.Normal(0.0, 5.0), "g": jq.Uniform(9.0, 10.0)}
    ensemble = jq.propagate(
        jq.Problem(Ball(), inputs, jq.Stations(altitude=[0.0])), 64, track=("density", "score")
    )
    with pytest.raises(jq.JaxuqError, match="folded"):
        jq.reconstruct(ensemble, "simplicial").at(0.0).marginal("climb")
    with pytest.raises(jq.JaxuqError, match="too large"):
        mesh.Mesh(np.zeros((10_000, 6)))
    with pytest.raises(jq.JaxuqError, match="up to 20,000"):
        jq.reconstruct(jq.propagate(oscillator(), 30_000), "simplicial")


def test_distances():
    edges = np.linspace(-8, 9, 2001)
    p, q = (np.diff(stats.norm(mean).cdf(edges)) for mean in (0, 1))
    assert jq.hellinger(p, q) == pytest.approx(np.sqrt(1 - np.exp(-1 / 8)), abs=1e-5)
    assert jq.wasserstein(p, q, edges) == pytest.approx(1.0)
    with pytest.raises(jq.JaxuqError, match="same bins"):
        jq.hellinger(p, q[1:])
