"""Small systems whose answers are known, shared by the tests so that each compiles once."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxuq as jq


class Oscillator(jq.AbstractDynamics):
    states = ("x", "v")

    def rates(self, t, s):
        return {"x": s["v"], "v": -s["k"] * s["x"] - 0.1 * s["v"]}


def oscillator(**inputs):
    inputs = {"x": jq.Normal(1.0, 0.1), "v": jq.Normal(0.0, 0.2), "k": 2.0} | inputs
    return jq.Problem(Oscillator(), inputs, jq.Stations(time=[0.0, 1.0, 2.0]))


def transition(t, k=2.0):
    return scipy.linalg.expm(t * np.array([[0, 1], [-k, -0.1]]))


def gaussian_at(t, covariance=((0.01, 0), (0, 0.04))):
    """The oscillator's mean and covariance."""
    return transition(t) @ [1.0, 0.0], transition(t) @ covariance @ transition(t).T


class Ball(jq.AbstractDynamics):
    """Thrown straight up or down in uniform gravity."""

    states = ("altitude", "climb")

    def rates(self, t, s):
        return {"altitude": s["climb"], "climb": -s["g"]}


class Map(jq.AbstractDynamics):
    """The output y is any function of the inputs."""

    function: object
    states = ("clock",)

    def rates(self, t, s):
        return {"clock": 1.0}

    def outputs(self, t, s):
        return self.function(s)


def mapped(function, **inputs):
    return jq.Problem(Map(function), {"clock": 0.0} | inputs, jq.Stations(time=[1.0]))


class Root(jq.AbstractDynamics):
    """Its rate is NaN once x is negative."""

    states = ("x", "y")

    def rates(self, t, s):
        return {"x": -1.0, "y": jnp.sqrt(s["x"])}


def hellinger(p, q):
    return np.sqrt(0.5 * np.sum((np.sqrt(p) - np.sqrt(q)) ** 2))


@functools.cache
def flown(name, samples=256, track=("jacobian",)):
    return jq.propagate(jq.load(name), samples, track=track)


def central_difference(problem, inputs, name, step, read):
    """d read(ensemble) / d input at one point, from states alone."""
    samples = {key: np.full(2, value) for key, value in inputs.items()}
    samples[name] = samples[name] + [step, -step]
    values = read(jq.propagate(problem, samples, track=()))
    return (values[..., 0] - values[..., 1]) / (2 * step)
