"""Stations, stops, failures and blocks."""

import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import Ball, Oscillator, Root, oscillator

import jaxuq as jq
from jaxuq.execution import vectorise, xla
from jaxuq.execution.lanes import backend as lanes
from jaxuq.propagation import solver


def throw(altitude, climbs, stations, **stop):
    inputs = {"altitude": altitude, "climb": jq.Normal(0.0, 1.0), "g": 10.0}
    problem = jq.Problem(Ball(), inputs, stations, stop=jq.Stop(**{"exit_altitude": 1e9} | stop))
    return jq.propagate(problem, {"climb": climbs}, track=())


def test_altitude_stations_are_first_downward_crossings():
    # The second throw tops the highest station by a millimetre, well within one step.
    climbs = np.array([-5.0, np.sqrt(20 * 30.001), np.sqrt(20 * 29.999)])
    ensemble = throw(50.0, climbs, jq.Stations(altitude=[80.0, 50.0, 0.0]))
    for level in (80.0, 50.0, 0.0):
        square = climbs**2 + 20 * (50 - level)
        speed = np.sqrt(np.where(square > 0, square, np.nan))
        np.testing.assert_allclose(ensemble.at(level)["climb"], -speed, atol=1e-7)
        np.testing.assert_allclose(ensemble.at(level)["time"], (climbs + speed) / 10, atol=1e-8)
    assert list(ensemble.status) == ["landed"] * 3


def test_every_way_to_end():
    stations = jq.Stations(altitude=[30.0, 20.0, 10.0])
    ensemble = throw(
        50.0, [0.0, 25.0, np.sqrt(20 * 50.001)], stations, exit_altitude=100.0, time_limit=5.0
    )
    assert list(ensemble.status) == ["completed", "timed_out", "escaped"]
    assert list(ensemble.at(10.0).reached) == [True, False, False]


def test_stops_do_not_fire_at_the_start():
    stations = jq.Stations(altitude=[2.0, 1.0, 0.0])
    assert throw(0.0, [20.0], stations).at(0.0)["time"][0] == pytest.approx(4.0)
    assert throw(80.0, [0.0], stations, exit_altitude=80.0).status[0] == "landed"
    with pytest.raises(jq.JaxuqError, match="starts below the ground"):
        throw(-5.0, [0.0], stations)


def test_a_landed_flight_is_missing_from_later_times():
    ensemble = throw(20.0, [0.0, 20.0], jq.Stations(time=[1.0, 3.0]))
    np.testing.assert_allclose(ensemble.at(3.0)["altitude"], [np.nan, 35.0])
    np.testing.assert_allclose(ensemble.at(3.0)["g"], [np.nan, 10.0])
    assert list(ensemble.status) == ["landed", "completed"]


def test_a_failure_is_named_and_spoils_no_other():
    problem = jq.Problem(Root(), {"x": jq.Normal(2.0, 1.0), "y": 0.0}, jq.Stations(time=[1.0]))
    with pytest.warns(jq.JaxuqWarning, match="1 of 2 trajectories failed: rates returned NaN.*'y'"):
        ensemble = jq.propagate(problem, {"x": [4.0, 0.5]}, track=())
    assert list(ensemble.status) == ["completed", "failed"]
    np.testing.assert_allclose(ensemble.at(1.0)["y"], [(8 - 3**1.5) / 1.5, np.nan], rtol=1e-7)
    with pytest.raises(jq.JaxuqError, match="NaN.*'y'"):
        jq.propagate(problem, {"x": [-1.0]}, track=())
    with pytest.warns(jq.JaxuqWarning, match="max_steps=2"):
        jq.propagate(problem.replace(solver=jq.Solver(max_steps=2)), {"x": [4.0]}, track=())


@pytest.mark.parametrize(("backend", "module"), [("lanes", lanes), ("xla", xla)])
def test_one_compilation_serves_any_count_seed_and_distribution(backend, module):
    def fly(samples, inputs=None, **options):
        problem = oscillator(**inputs or {}).replace(solver=jq.Solver(backend=backend))
        return jq.propagate(problem, samples, track=(), **options)

    first = fly(700)
    compiled = module.compiled.cache_info().misses
    few = fly(3)
    fly(1000, {"x": jq.Uniform(0.0, 1.0), "k": 3}, seed=4, sampler="random")
    assert module.compiled.cache_info().misses == compiled > 0
    np.testing.assert_array_equal(few.at(2.0)["x"], first.at(2.0)["x"][:3])
    assert type(first.at(2.0)["x"]) is np.ndarray
    assert first.at(2.0)["x"].dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_the_error_follows_the_tolerance():
    from systems import transition

    for tolerance in (1e-4, 1e-8, 1e-12):
        problem = oscillator().replace(solver=jq.Solver(tolerance))
        x = jq.propagate(problem, {"x": [1.0], "v": [0.0]}, track=()).at(2.0)["x"][0]
        assert abs(x - transition(2.0)[0, 0]) < 10 * tolerance


def test_the_dense_output_is_tsitourass():
    with jax.enable_x64():
        slopes, zero = jnp.eye(7), jnp.zeros(7)
        theirs = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=zero, y1=zero, k=slopes)
        end, bulge = diffrax.Tsit5.tableau.b_sol, solver._BULGE
        ours = solver.Quartic(0.0, 1.0, zero, slopes[0], end, slopes[6], bulge)
        for u in (0.1, 0.5, 0.83):
            np.testing.assert_allclose(ours.evaluate(u), theirs.evaluate(u), atol=1e-13)


def test_vectorised_trigonometry_is_exact():
    x = np.random.default_rng(0).normal(size=3000) * np.repeat([1e-8, 3.0, 1e6], 1000)
    with jax.enable_x64():
        both = vectorise.vectorised(jax.jit(lambda x: (jnp.sin(x), jnp.cos(x))))
        assert " sin " not in str(jax.make_jaxpr(both)(x))
        np.testing.assert_allclose(jax.jit(both)(x), (np.sin(x), np.cos(x)), rtol=1e-13, atol=1e-22)


class WithNumpy(Oscillator):
    def rates(self, t, s):
        return {"x": np.sin(s["v"]), "v": 0.0}


class Short(Oscillator):
    def rates(self, t, s):
        return {"x": s["v"]}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda p: jq.propagate(p, 0), "whole number from 1"),
        (lambda p: jq.propagate(p, 10**9), "whole number from 1"),
        (lambda p: jq.propagate(p.replace(stations=jq.Stations(time=range(99))), 10**7), "GiB"),
        (lambda p: jq.propagate(p, 4, track=("scores",)), "Did you mean 'score'"),
        (lambda p: jq.propagate(p, 4, sampler="halton"), "Unknown sampler"),
        (lambda p: jq.propagate(p, {"x": [1.0, 2.0], "v": [1.0]}), "one length"),
        (lambda p: jq.propagate(p, {"x": [np.nan]}), "Sample 0 of x"),
        (lambda p: jq.propagate(p, {"xx": [1.0]}), "Did you mean 'x'"),
        (
            lambda p: jq.propagate(p.replace(correlations={("x", "v"): 0.5}), {"x": [1.0]}),
            "both or neither",
        ),
        (lambda p: jq.propagate(p, 4, track=()).at(1.4), "nearest is at 1 s"),
        (lambda p: jq.propagate(p, 4, track=()).at(1.0).score, "add 'score'"),
        (lambda p: jq.propagate(p.replace(dynamics=WithNumpy()), 4), "jax.numpy in place"),
        (lambda p: jq.propagate(p.replace(dynamics=Short()), 4), "one value for each of x, v"),
        (
            lambda p: jq.propagate(p.replace(stations=jq.Stations(altitude=[0.0])), 4),
            "named 'altitude'",
        ),
        (
            lambda p: jq.propagate(jq.Problem(Oscillator(), {"x": 1, "v": 0}, p.stations), 4),
            "need 'k'",
        ),
        (lambda p: jq.Problem(Oscillator(), {"x": 1.0}, p.stations), "'v' is missing"),
        (lambda p: jq.Stations(time=[-1.0]), "negative"),
        (lambda p: jq.Stations(), "either time or altitude"),
    ],
)
def test_bad_requests(call, words):
    with pytest.raises(jq.JaxuqError, match=words):
        call(oscillator())


def test_importing_does_not_load_jax():
    code = "import sys, jaxuq, jaxuq.cli; jaxuq.reconstruct; assert 'jax' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


class Carrying(jq.AbstractDynamics):
    """`start` makes a parameter, and the highest x so far is remembered."""

    reads: str = eqx.field(static=True)
    states = ("x",)

    def start(self, inputs):
        return {"x": inputs["x"], "square": inputs["k"] ** 2, "top": inputs["x"]}

    def remember(self, s):
        return {"top": jnp.maximum(s["top"], s["x"]), "square": s["square"]}

    def rates(self, t, s):
        return {"x": jnp.where(s[self.reads] > 0, s["square"], 0.0)}

    def outputs(self, t, s):
        return {"highest": s["top"]}


def test_only_outputs_may_read_what_is_remembered():
    inputs, stations = {"x": 1.0, "k": jq.Normal(3.0, 0.1)}, jq.Stations(time=[2.0])
    with pytest.raises(jq.JaxuqError, match=r"reads what is remembered \(top\)"):
        jq.propagate(jq.Problem(Carrying("top"), inputs, stations), 4)
    flown = jq.propagate(
        jq.Problem(Carrying("square"), inputs, stations), {"k": [3.0]}, track="jacobian"
    )
    there = flown.at(2.0)
    assert (there["highest"][0], there.jacobian["x"]["k"][0]) == pytest.approx((19.0, 12.0))


def test_a_while_loop_in_the_rates():
    class Looping(jq.AbstractDynamics):
        states = ("x",)

        def rates(self, t, s):
            def heron(root):
                return 0.5 * (root + s["k"] / root)

            return {
                "x": -s["x"] * jax.lax.while_loop(lambda r: abs(r * r - s["k"]) > 1e-13, heron, 1.0)
            }

    inputs = {"x": jq.Normal(2.0, 0.1), "k": jq.Normal(4.0, 0.1)}
    there = jq.propagate(
        jq.Problem(Looping(), inputs, jq.Stations(time=[1.0])), {"x": [2.1], "k": [4.0]}
    ).at(1.0)
    assert there["x"][0] == pytest.approx(2.1 * np.exp(-2))
    assert there.score["x"][0] == pytest.approx(-10 * np.exp(2))
