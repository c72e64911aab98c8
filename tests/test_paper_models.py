"""The planar and spherical models against independent answers."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from systems import central_difference, flown

import jaxuq as jq
from jaxuq import physics


def nominal(problem):
    return {name: problem.nominal[name] for name in problem.uncertain}


def fly_nominal(problem, **options):
    return jq.propagate(problem, {k: [v] for k, v in nominal(problem).items()}, **options)


def test_the_mars_nominal():
    landing = fly_nominal(jq.load("mars"), track=()).at(0.0)
    assert landing["speed"][0] == pytest.approx(306.968, abs=1e-3)
    assert np.degrees(landing["longitude"][0]) == pytest.approx(-88.94385, abs=1e-5)
    assert np.degrees(landing["latitude"][0]) == pytest.approx(-32.17688, abs=1e-5)
    assert landing["mach"][0] == pytest.approx(306.968 / 223.8, abs=1e-5)
    with pytest.raises(jq.JaxuqError, match=r"add a \[heating\]"):
        landing["heat_rate"]


def test_planar_and_its_loads_against_dop853():
    def loads(h, v):
        density = 1.215 * np.exp(-h / 8300)
        return density * v**2 / 2, 0.234 * 1.99876e8 * np.sqrt(0.3048 * density / 1.215) * (
            v / 7924.8
        ) ** 3.15

    def rates(t, y):
        h, v, path, _ = y
        g, r, (q, heat) = 3.986e14 / (6378.1e3 + h) ** 2, 6378.1e3 + h, loads(h, v)
        return [v * np.sin(path), -q / 1e4 - g * np.sin(path), (v / r - g / v) * np.cos(path), heat]

    start = [125e3, 7200, np.radians(-30), 0]
    truth = solve_ivp(rates, (0, 34), start, "DOP853", rtol=1e-12, atol=1e-9, dense_output=True).sol
    there = fly_nominal(jq.load("strategic"), track="jacobian").at(34.0)
    q, heat = loads(*truth(np.linspace(0, 34, 100_001))[:2])
    names = (
        "altitude",
        "speed",
        "flight_path_angle",
        "heat_load",
        "heat_rate",
        "deceleration",
        "peak_heat_rate",
    )
    assert heat.max() > 1.01 * heat[-1]
    np.testing.assert_allclose(
        [there[n][0] for n in names], [*truth(34), heat[-1], q[-1] / 1e4, heat.max()], 1e-5
    )


def test_the_jacobi_integral_holds_in_a_vacuum():
    mars = jq.load("mars")
    planet = physics.Planet.named("mars", flattening=0.0)
    problem = mars.replace(
        dynamics=physics.Spherical(planet, mars.dynamics.atmosphere),
        inputs={"density_scale": 0.0, "flight_path_angle": jq.Normal(-0.4, 0.01)},
    )
    ensemble = jq.propagate(problem, 16, track=())

    def energy(s):
        r, sine = planet.radius + s["altitude"], np.sin(s["latitude"])
        gravity = planet.mu / r * (1 - planet.j2 * (planet.radius / r) ** 2 * (1.5 * sine**2 - 0.5))
        return s["speed"] ** 2 / 2 - gravity - (planet.rotation_rate * r) ** 2 * (1 - sine**2) / 2

    np.testing.assert_allclose(
        energy(ensemble.at(0.0)), energy(ensemble.inputs), atol=1.0
    )  # of 3e6 J/kg


def test_the_jacobian_against_finite_differences():
    problem = jq.load("mars")
    there, tight = (
        fly_nominal(problem, track="jacobian").at(0.0),
        problem.replace(solver=jq.Solver(1e-12)),
    )
    names = ("speed", "latitude", "time", "downrange", "peak_deceleration")
    for name in ("speed", "flight_path_angle", "density_scale"):
        step = 0.01 * problem.inputs[name].sigma
        truth = central_difference(
            tight, nominal(problem), name, step, lambda e: np.array([e.at(0.0)[n] for n in names])
        )
        np.testing.assert_allclose([there.jacobian[n][name][0] for n in names], truth, rtol=1e-3)


def test_peaks_that_coincide_are_both_found():
    landing = flown("mars").at(0.0)
    per_mass = np.hypot(1 / landing["ballistic_coefficient"], 0.001)
    np.testing.assert_allclose(
        landing["peak_deceleration"], landing["peak_dynamic_pressure"] * per_mass, rtol=1e-7
    )
    assert (landing["peak_deceleration"] > 80).all()


def log_density_by_determinant(problem, ensemble, station):
    names, there = problem.uncertain, ensemble.at(station)
    jacobian = np.array([[there.jacobian[a][b] for b in names] for a in names]).transpose(2, 0, 1)
    first = sum(
        stats.norm(problem.inputs[n].mean, problem.inputs[n].sigma).logpdf(ensemble.inputs[n])
        for n in names
    )
    return first - np.linalg.slogdet(jacobian)[1], jacobian


def test_the_trace_against_the_determinant():
    ensemble = flown("strategic", 256, ("density", "score", "jacobian"))
    truth, _ = log_density_by_determinant(jq.load("strategic"), ensemble, 30.0)
    np.testing.assert_allclose(
        ensemble.at(30.0).log_density[ensemble.at(30.0).reached],
        truth[np.isfinite(truth)],
        atol=1e-4,
    )


@pytest.mark.parametrize(("name", "station"), [("strategic", 30.0), ("mars", 0.0)])
def test_the_score_against_finite_differences(name, station):
    problem = jq.load(name).replace(solver=jq.Solver(1e-10))
    sigma = np.array([problem.inputs[n].sigma for n in problem.uncertain])
    centre = np.array(list(nominal(problem).values())) + 0.7 * sigma
    steps = np.vstack([0 * sigma, 1e-3 * np.diag(sigma), -1e-3 * np.diag(sigma)])
    ensemble = jq.propagate(problem, dict(zip(problem.uncertain, (centre + steps).T, strict=True)))
    truth, jacobian = log_density_by_determinant(problem, ensemble, station)
    there, (ahead, behind) = ensemble.at(station), np.split(truth[1:], 2)
    np.testing.assert_allclose(there.log_density, truth, atol=1e-6)
    score = np.array([there.score[n][0] for n in problem.uncertain])
    np.testing.assert_allclose(jacobian[0].T @ score * sigma, (ahead - behind) / 2e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("kilometres", "density"),
    [(0, 1.2250), (11, 0.36480), (50, 1.0269e-3), (120, 2.222e-8), (1000, 3.561e-15)],
)
def test_the_standard_atmosphere(kilometres, density):
    assert physics.StandardAtmosphere1976().density(1e3 * kilometres) == pytest.approx(
        density, rel=5e-4
    )


def test_the_standard_atmosphere_between_its_rows():
    atmosphere, h = physics.StandardAtmosphere1976(), np.linspace(0, 9000, 50)
    temperature = 288.15 - 0.0065 * h * 6356766 / (6356766 + h)
    np.testing.assert_allclose(
        atmosphere.density(h), 1.225 * (temperature / 288.15) ** 4.255876, rtol=1e-4
    )
    assert atmosphere.speed_of_sound(0.0) == pytest.approx(340.294, abs=1e-3)


def test_the_mars_fit_never_turns_upward():
    assert (np.diff(physics.MarsFitAtmosphere().density(np.linspace(-10e3, 500e3, 999))) < 0).all()


def test_a_draw_outside_its_range_fails_and_is_named():
    samples = {k: [v, v] for k, v in nominal(jq.load("mars")).items()} | {
        "density_scale": [1.0, -0.1]
    }
    with pytest.warns(jq.JaxuqWarning, match="density_scale=-0.1"):
        assert list(jq.propagate(jq.load("mars"), samples, track=()).status) == ["landed", "failed"]
