"""Controllers on any ODE, against the closed form of a sampled linear system."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxuq as jq


class Plant(jq.AbstractDynamics):
    states = ("x",)
    peaks = ("effort",)

    def rates(self, t, s):
        return {"x": -s["a"] * s["x"] + s["u"]}

    def outputs(self, t, s):
        return {"effort": s["u"] ** 2}


class Proportional(jq.AbstractController):
    period: float

    def start(self, s):
        return {"u": 50, "_past": jnp.zeros(2)}

    def update(self, t, s):
        """It acts on the mean of this sample and the last."""
        past = jnp.array([s["x"], s["_past"][0]])
        return {"u": -s["gain"] * past.mean(), "_past": past}


INPUTS = {"x": jq.Normal(1.0, 0.1), "a": jq.Uniform(0.5, 0.7), "gain": jq.Normal(1.2, 0.1)}
TIMES = (0.0, 0.3, 0.45, 1.27)


def problem(period=0.1, backend="auto", controller=Proportional, model=Plant):
    return jq.Problem(
        model(),
        INPUTS,
        jq.Stations(time=TIMES),
        controller=controller(period=period),
        solver=jq.Solver(backend=backend),
    )


def exact(t, x, a, gain, period=0.1):
    """x and u. It is analytic, so a complex step gives its derivatives."""
    last, cycles = 0.0, int(t / np.real(period) + 1e-9)
    for span in [*[period] * cycles, t - cycles * period]:
        u, last = -gain * (x + last) / 2, x
        x = u / a + (x - u / a) * np.exp(-a * span)
    return np.array([x, u])


@functools.cache
def flown(backend):
    return jq.propagate(problem(backend=backend), 8, track="jacobian")


@pytest.mark.parametrize("backend", ["lanes", "xla"])
@pytest.mark.parametrize("t", TIMES)
def test_states_held_values_and_jacobians(backend, t):
    there, inputs = flown(backend).at(t), flown(backend).inputs
    np.testing.assert_allclose([there["x"], there["u"]], exact(t, **inputs), rtol=1e-7)
    for name in INPUTS:
        slopes = exact(t, **inputs | {name: inputs[name] + 1e-30j}).imag * 1e30
        found = [there.jacobian[output][name] for output in ("x", "u")]
        np.testing.assert_allclose(found, slopes, rtol=1e-6, atol=1e-9)


def test_a_peak_is_of_the_values_that_acted():
    efforts = [exact(0.1 * n, **flown("lanes").inputs)[1] ** 2 for n in range(13)]
    np.testing.assert_allclose(flown("lanes").at(1.27)["peak_effort"], np.max(efforts, 0), 1e-7)


def test_the_density_follows_the_closed_loop():
    ensemble = jq.propagate(problem(), 4, track="density")
    stretch = exact(0.45, **ensemble.inputs | {"x": 1.0})[0]
    wanted = ensemble.at(0.0).log_density - np.log(stretch)
    np.testing.assert_allclose(ensemble.at(0.45).log_density, wanted, atol=1e-6)


def test_grad_by_the_period():
    def mean(period):
        return jq.propagate(problem(period), 8, track=(), outputs=()).at(1.27)["x"].mean()

    with jax.enable_x64():
        found = jax.grad(mean)(0.1)
    wanted = exact(1.27, **flown("lanes").inputs, period=0.1 + 1e-30j)[0].imag.mean() * 1e30
    assert found == pytest.approx(wanted, rel=1e-6)


class Switching(Plant):
    """The decay stops when x falls through a half, between two updates."""

    events = ("half",)

    def rates(self, t, s):
        return {"x": -jnp.where(s["half_fired"], 0.0, s["a"]) * s["x"] + s["u"]}

    def triggers(self, t, s):
        return {"half": s["x"] - 0.5}


def test_a_trigger_does_not_move_the_cycles():
    centre = {"x": 1.0, "a": 0.6, "gain": 1.2}
    samples = {k: v + 1e-5 * (k == "a") * np.array([0, 1, -1]) for k, v in centre.items()}
    there = jq.propagate(problem(model=Switching), samples, track="jacobian").at(1.27)
    slope = (there["x"][1] - there["x"][2]) / 2e-5
    assert there.jacobian["x"]["a"][0] == pytest.approx(slope, rel=1e-5)


def test_cycles_do_not_use_up_the_steps():
    many = problem(0.001, "lanes").replace(solver=jq.Solver(max_steps=100, backend="lanes"))
    ensemble = jq.propagate(many, 8, track="jacobian")
    wanted = exact(1.27, **ensemble.inputs, period=0.001)[0]
    np.testing.assert_allclose(ensemble.at(1.27)["x"], wanted, rtol=1e-7)


@pytest.mark.parametrize(
    ("start", "update", "words"),
    [
        ({"u": 0.0}, {"v": 1.0}, "update gives 'v', so start must"),
        ({"u": 0.0}, {"u": np.ones(2)}, "make them alike"),
        ({"u": 0.0}, 1.0, "must return a dict"),
        ({"u": 0.0, "x": 0.0}, {}, "cannot hold 'x'"),
    ],
)
def test_a_faulty_controller_is_explained(start, update, words):
    methods = {"start": lambda *_: start, "update": lambda *_: update}
    with pytest.raises(jq.JaxuqError, match=words):
        jq.propagate(problem(controller=type("Faulty", (Proportional,), methods)), 1, track=())


@pytest.mark.parametrize(("period", "words"), [(0.0, "greater than 0"), (1e-12, "updates")])
def test_a_bad_period(period, words):
    with pytest.raises(jq.JaxuqError, match=words):
        jq.propagate(problem(period), 1, track=())


@pytest.mark.parametrize("times", [(1, 2, 2.7, 6), (1, 2, 3.7, 6)])
def test_done_is_asked_at_updates_alone_and_is_final(times):
    class Ramp(jq.AbstractDynamics):
        states = ("x", "y")

        def rates(self, t, s):
            return {"x": 1.0, "y": s["u"]}

        def outputs(self, t, s):
            return {"apart": jnp.abs(s["x"] - 3.5)}

    methods = {"update": lambda _, t, s: {"u": s["x"]}, "done": lambda _, s: s["apart"] < 1}
    controller = type("Brief", (Proportional,), methods)(period=1.0)
    ramp = jq.Problem(Ramp(), {"x": 0, "y": 0}, jq.Stations(time=times), controller=controller)
    assert jq.propagate(ramp, 1, track=()).at(6)["y"][0] == pytest.approx(0 + 1 + 2 * 4)


def test_the_gradient_of_a_probability():
    """x is linear in its start, so a shift of that mean has a closed form."""

    def build(mean):
        return problem(backend="lanes").replace(
            inputs={"x": jq.Normal(mean, 0.1), "a": 0.6, "gain": 1.2}
        )

    level = exact(0.45, 1.05, 0.6, 1.2)[0]
    found = jq.probability_gradient(build, 1.0, 0.45, x=(level, None))
    assert abs(found.gradient - stats.norm.pdf(0.5) / 0.1) < 3 * found.error < 0.3
