"""The benchmarks' hand-derived equations against automatic differentiation."""

import math

import by_hand
import jax
import numpy as np
import pytest

import jaxuq as jq
from jaxuq import physics
from jaxuq.propagation.characteristics import Density, transport

RANGES = {
    "altitude": (0, 120e3),
    "speed": (200, 7000),
    "flight_path_angle": (-1.4, 1.4),
    "ballistic_coefficient": (50, 500),
    "longitude": (-3, 3),
    "latitude": (-1.4, 1.4),
    "heading": (-3, 3),
    "density_scale": (0.5, 1.5),
}
EARTH, MARS = physics.Planet.named("earth"), physics.Planet.named("mars", flattening=0.0)


@pytest.mark.parametrize(
    ("model", "count", "fixed"),
    [
        (physics.Planar(EARTH, jq.load("strategic").dynamics.atmosphere), 4, {}),
        (physics.Spherical(MARS, physics.MarsFitAtmosphere()), 8, {"lift_area_per_mass": 1e-3}),
    ],
)
def test_trace_and_score_rate(model, count, fixed):
    rng, names = np.random.default_rng(0), list(RANGES)[:count]
    with jax.enable_x64():
        automatic = jax.jit(lambda s, score: transport(model, 0.0, s, Density(0.0, score)))
        for _ in range(50):
            s = {name: rng.uniform(*RANGES[name]) for name in names} | fixed
            score = {name: rng.normal() / np.ptp(RANGES[name]) for name in names}
            ours, theirs = automatic(s, score), by_hand.transport(math, model, s, score)
            np.testing.assert_allclose(jax.tree.leaves(ours), jax.tree.leaves(theirs), rtol=1e-10)
