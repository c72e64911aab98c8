"""Parachutes and bank reversals, and derivatives across them."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from systems import Ball

import jaxuq as jq
from jaxuq import physics

PLANET = physics.Planet.named("earth", j2=0.0, flattening=0.0, rotation_rate=0.0)
INPUTS = {
    "altitude": 60e3,
    "speed": jq.Normal(3000.0, 10.0),
    "flight_path_angle": jq.Normal(-0.3, 0.01),
    "ballistic_coefficient": 100.0,
    "mass": 50.0,
    "lift_to_drag": 0.2,
    "bank_delay": jq.Normal(0.0, 1.0),
    "drogue_mach": jq.Normal(1.5, 0.05),
    "drogue_drag_area": 0.5,
    "drogue_mass_drop": jq.Normal(10.0, 0.5),
    "main_altitude": 500.0,
    "main_delay": jq.Normal(2.0, 0.1),
    "main_drag_area": 10.0,
    "main_inflation_time": jq.Normal(2.0, 0.1),
}
MODEL = physics.Planar(
    PLANET,
    physics.ExponentialAtmosphere(1.225, 7200.0, 300.0),
    bank=physics.BankSchedule([0.0, 20.0], [0.0, np.pi]),
    parachutes=[physics.Parachute("drogue", "mach"), physics.Parachute("main", "altitude")],
)
PROBLEM = jq.Problem(
    MODEL, INPUTS, jq.Stations(altitude=[10e3, 500.0, 0.0]), solver=jq.Solver(1e-10)
)
SIGMA = np.array([INPUTS[name].sigma for name in PROBLEM.uncertain])


@functools.cache
def stencil():
    """The nominal, then a step up and a step down in each input."""
    centre = np.array([INPUTS[name].mean for name in PROBLEM.uncertain])
    points = centre + 0.01 * np.vstack([0 * SIGMA, np.diag(SIGMA), -np.diag(SIGMA)])
    return jq.propagate(
        PROBLEM, dict(zip(PROBLEM.uncertain, points.T, strict=True)), track="jacobian"
    )


def test_triggers_are_stations():
    ensemble = stencil()
    np.testing.assert_allclose(
        ensemble.at("drogue")["mach"], ensemble.inputs["drogue_mach"], rtol=1e-9
    )
    waited = ensemble.at("main")["time"] - ensemble.at(500.0)["time"]
    np.testing.assert_allclose(waited, ensemble.inputs["main_delay"], rtol=1e-8)
    with pytest.raises(jq.JaxuqError, match="Did you mean 'drogue'"):
        ensemble.at("droge")


def test_terminal_speed():
    terminal = np.sqrt(2 * 40 * PLANET.mu / PLANET.radius**2 / (1.225 * (10 + 0.5)))
    assert stencil().at(0.0)["speed"][0] == pytest.approx(terminal, rel=5e-4)


@pytest.mark.parametrize("station", ["drogue", 10e3, "main", 0.0])
def test_jacobians_against_finite_differences(station):
    there = stencil().at(station)
    for name in ("speed", "time", "downrange", "peak_deceleration"):
        ahead, behind = np.split(there[name][1:], 2)
        found = np.array([there.jacobian[name][k][0] for k in PROBLEM.uncertain]) * SIGMA
        np.testing.assert_allclose(
            found, (ahead - behind) / 0.02, atol=1e-4 * np.abs(found).max() + 1e-6
        )


def test_a_stage_that_is_already_due_fires_at_once():
    late = jq.propagate(PROBLEM.replace(inputs={"main_altitude": 50e3}), 4, track="jacobian")
    np.testing.assert_allclose(
        late.at("main")["time"] - late.at("drogue")["time"], late.inputs["main_delay"]
    )


class Braking(Ball):
    """Gravity reverses below 50 m."""

    events = ("brake",)

    def triggers(self, t, s):
        return {"brake": s["altitude"] - 50.0}

    def rates(self, t, s):
        return {"altitude": s["climb"], "climb": s["g"] * (2.0 * s["brake_fired"] - 1)}


def test_density_and_score_across_a_trigger():
    inputs = {"altitude": jq.Normal(100.0, 2.0), "climb": jq.Normal(-20.0, 1.0), "g": 10.0}
    there = jq.propagate(jq.Problem(Braking(), inputs, jq.Stations(time=[2.5])), 8).at(2.5)

    def truth(h, v):  # the flow is Hamiltonian, so it keeps the density
        crossing = -np.sqrt(v**2 + 20 * (50 - h))
        before = 2.5 - (v - crossing) / 10
        start = crossing + 10 * before
        return stats.norm(100, 2).logpdf(50 + (crossing**2 - start**2) / 20) + stats.norm(
            -20, 1
        ).logpdf(start)

    h, v, d = there["altitude"], there["climb"], 1e-5
    np.testing.assert_allclose(there.log_density, truth(h, v), atol=1e-7)
    np.testing.assert_allclose(
        there.score["altitude"], (truth(h + d, v) - truth(h - d, v)) / (2 * d), atol=1e-5
    )
    np.testing.assert_allclose(
        there.score["climb"], (truth(h, v + d) - truth(h, v - d)) / (2 * d), atol=1e-5
    )


def test_there_is_no_density_at_terminal_speed():
    inputs = {
        "altitude": 3e3,
        "speed": jq.Normal(50.0, 1.0),
        "flight_path_angle": -1.0,
        "ballistic_coefficient": 10.0,
    }
    problem = jq.Problem(
        physics.Planar(PLANET, MODEL.atmosphere), inputs, jq.Stations(altitude=[2990.0, 0.0])
    )
    ensemble = jq.propagate(problem, 16, track="density", outputs=())
    assert np.isfinite(ensemble.at(2990.0).log_density).all()
    assert np.isnan(ensemble.at(0.0).log_density).all()
    assert "terminal speed" in ensemble.at(0.0).density_note
    assert set(ensemble.status) == {"landed"}


def test_incomplete_parachutes():
    with pytest.raises(jq.JaxuqError, match="Missing from inputs: main_drag_area, mass"):
        jq.Problem(
            MODEL,
            {k: v for k, v in INPUTS.items() if k not in ("mass", "main_drag_area")},
            PROBLEM.stations,
        )
    with pytest.raises(jq.JaxuqError, match="Unknown trigger"):
        physics.Parachute("main", "height")


class Cruise(jq.AbstractDynamics):
    """Its steps could be of any length."""

    signal: object
    states, events, peaks = ("x",), ("zone",), ("wave",)

    def rates(self, t, s):
        return {"x": s["u"]}

    def triggers(self, t, s):
        return {"zone": self.signal(s["x"])}

    def outputs(self, t, s):
        return {"wave": jnp.sin(s["x"] / 4) * jnp.exp(s["x"] / 200)}


@pytest.mark.parametrize(
    "signal, place, max_step",
    [
        (lambda x: (x - 30) * (x - 40), 30, None),
        (lambda x: (x - 30) * (40 - x), 40, None),
        (lambda x: jnp.cos(x / 3) + 2 - x / (9 * np.pi) * 1.0001, None, None),
        (lambda x: 1 - np.e * jnp.exp(-((x - 61) ** 2)), 60, 1.0),
        (lambda x: -x, 0, None),
    ],
)
def test_no_crossing_or_peak_hides_within_a_step(signal, place, max_step):
    inputs, solver = {"x": 0.0, "u": jq.Uniform(0.9, 1.1)}, jq.Solver(max_step=max_step)
    problem = jq.Problem(Cruise(signal), inputs, jq.Stations(time=[100.0]), solver=solver)
    flown, x = jq.propagate(problem, 16, track=()), np.linspace(0, 110, 110_001)
    place = x[np.argmax(signal(x) < 0)] if place is None else place
    np.testing.assert_allclose(flown.at("zone")["x"], place, atol=2e-3)
    highest = np.maximum.accumulate(np.sin(x / 4) * np.exp(x / 200))
    end = flown.at(100.0)
    np.testing.assert_allclose(end["peak_wave"], np.interp(end["x"], x, highest), atol=1e-5)


@pytest.mark.parametrize("speed", [0.0, 50.0])
def test_a_parachute_set_at_the_starting_altitude_opens(speed):
    earth, air = jq.physics.Planet.named("earth"), jq.physics.ExponentialAtmosphere(1.2, 8e3)
    model = jq.physics.Cartesian(earth, air, parachutes=[jq.physics.Parachute("main", "altitude")])
    inputs = {"altitude": 2e3, "longitude": 0.2, "latitude": jq.Normal(0.7, 1e-4), "speed": speed}
    inputs |= {"flight_path_angle": -1.2, "heading": 1.0, "mass": 100.0, "reference_area": 0.5}
    inputs |= {"drag_coefficient": 1.0, "main_altitude": 2e3, "main_drag_area": 40.0}
    flown = jq.propagate(jq.Problem(model, inputs, jq.Stations(altitude=[0.0])), 64, track=())
    np.testing.assert_allclose(flown.at(0.0)["speed"], np.sqrt(1960 / (1.2 * 40.5)), rtol=0.01)
