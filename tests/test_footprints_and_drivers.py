import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from systems import mapped

import jaxuq as jq

STANDARD, RADIUS = jq.Normal(0.0, 1.0), 6.371e6
GAUSSIAN_AREA = -2 * np.pi * np.log(0.01)  # of 99%, for unit sigmas


def places(s):
    """Ten kilometres by two on a sphere, about any centre; and some shapes in a plane."""
    east, north, (lon, lat) = 1e4 * s["a"] / RADIUS, 2e3 * s["b"] / RADIUS, (s["lon"], s["lat"])
    out, up = jnp.cos(lat) - north * jnp.sin(lat), jnp.sin(lat) + north * jnp.cos(lat)
    return {
        "longitude": lon + jnp.arctan2(east, out),
        "latitude": jnp.arctan2(up, jnp.hypot(out, east)),
        "bent": s["b"] + 2 * s["a"] ** 2,
        "split": s["a"] + jnp.where(s["c"] > 0, 10.0, -10.0),
    }


@functools.cache
def landing(lon=0.0, lat=0.0):
    ensemble = jq.propagate(
        mapped(places, a=STANDARD, b=STANDARD, c=STANDARD, lon=lon, lat=lat), 2**16, track=()
    )
    about = dataclasses.replace(ensemble.description, radius=RADIUS)
    return jq.reconstruct(dataclasses.replace(ensemble, description=about), "histogram")


@pytest.mark.parametrize("centre", [(0.3, 0.7), (np.pi, -0.2), (1.0, np.pi / 2 - 1e-4)])
def test_a_gaussians_footprint_anywhere_on_the_planet(centre):
    result = landing(*centre)
    found, flown = result.at(1.0).footprint(0.99), result.ensemble.at(1.0)
    assert abs(found.area - GAUSSIAN_AREA * 2e7) < 3 * found.area.error < 0.1 * found.area
    assert found.ellipse.area == pytest.approx(GAUSSIAN_AREA * 2e7, rel=2e-3)
    assert found.ellipse.semi_major == pytest.approx(1e4 * (GAUSSIAN_AREA / np.pi) ** 0.5, rel=2e-3)
    assert found.ellipse.probability == pytest.approx(0.99, abs=1e-3)
    assert found.contains(flown["longitude"], flown["latitude"]).mean() == pytest.approx(
        0.99, abs=2e-3
    )
    assert found.contains(*centre)
    assert len(found.polygons) == 1


def test_a_bent_footprint_beats_the_ellipse():
    found = landing().at(1.0).footprint(0.99, of=("a", "bent"))
    assert found.area == pytest.approx(GAUSSIAN_AREA, rel=0.03)  # a shear keeps area
    assert found.ellipse.area > 2.5 * found.area
    assert found.ellipse.probability < 0.98


def test_a_footprint_in_two_pieces():
    found = landing().at(1.0).footprint(0.99, of=("split", "b"))
    assert len(found.polygons) == 2
    assert found.area == pytest.approx(2 * GAUSSIAN_AREA, rel=0.06)
    assert not found.contains(0.0, 0.0)


def test_a_polygon_across_the_date_line():
    west, east, side = np.pi - 1e4 / RADIUS, -np.pi + 2e4 / RADIUS, 2e3 / RADIUS
    there = landing(np.pi, 0.0).at(1.0)
    found = there.probability_inside([(west, -side), (east, -side), (east, side), (west, side)])
    assert (
        abs(found - np.diff(stats.norm.cdf([-1, 2]))[0] * np.diff(stats.norm.cdf([-1, 1]))[0])
        < 3 * found.error
        < 5e-3
    )
    with pytest.raises(jq.JaxuqError, match="radians"):
        there.probability_inside([(179, 10), (180, 10), (180, 11)])
    with pytest.raises(jq.JaxuqError, match="on a line"):
        there.footprint(0.9, of=("a", "a"))


def sensitivity(problem, samples=256):
    return jq.reconstruct(jq.propagate(problem, samples, track="jacobian")).at(1.0).sensitivity("y")


def test_the_ishigami_function():
    inputs = dict.fromkeys("abc", jq.Uniform(-np.pi, np.pi))
    found = sensitivity(
        mapped(
            lambda s: {"y": jnp.sin(s["a"]) * (1 + 0.1 * s["c"] ** 4) + 7 * jnp.sin(s["b"]) ** 2},
            **inputs,
        )
    )
    parts = np.array(
        [(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)]
    )
    a, b, both = parts / parts.sum()
    for indices, truth in (
        (found.first, [a, b, 0]),
        (found.total, [a + both, b, both]),
        (found.shapley, [a + both / 2, b, both / 2]),
    ):
        np.testing.assert_allclose(list(indices.values()), truth, atol=0.01)
        assert all(
            abs(index - t) < 3 * index.error < 0.1
            for index, t in zip(indices.values(), truth, strict=True)
        )
    assert all(found.bound[name] > found.total[name] for name in "abc")


def linear(s):
    return {"y": s["a"] + s["b"] + s["c"]}


def test_shapley_effects_of_a_correlated_gaussian():
    # The closed form of Iooss and Prieur (2019), for sigmas 1, 1 and 2.
    problem, rho = mapped(linear, a=STANDARD, b=STANDARD, c=jq.Normal(0.0, 2.0)), 0.6
    found = sensitivity(problem.replace(correlations={("b", "c"): rho}), 32)
    truth = np.array([1, 1 + 2 * rho + 1.5 * rho**2, 4 + 2 * rho - 1.5 * rho**2]) / (6 + 4 * rho)
    np.testing.assert_allclose(list(found.shapley.values()), truth, atol=2e-3)
    np.testing.assert_allclose(list(found.local.values()), [1, 1, 2])
    with pytest.raises(jq.JaxuqError, match="correlated.*shapley"):
        found.first  # noqa: B018


def test_the_bound_is_tight_for_half_a_wave_of_a_uniform():
    found = sensitivity(mapped(lambda s: {"y": jnp.cos(s["a"])}, a=jq.Uniform(0.0, np.pi)), 64)
    assert found.bound["a"] == pytest.approx(1.0, abs=0.02)


def test_the_bound_is_tight_for_a_linear_gaussian():
    found = sensitivity(mapped(linear, a=STANDARD, b=STANDARD, c=jq.Normal(0.0, 2.0)), 32)
    np.testing.assert_allclose(list(found.bound.values()), [1 / 6, 1 / 6, 4 / 6], rtol=5e-3)
    assert repr(found).splitlines()[1].split() == ["c", "2.00"]
