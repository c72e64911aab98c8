"""Test functions y = f(u) + g(v) of two standard normal variables, with answers by quadrature.

u is the input `x0`, and v the scaled sum of the others, so that no feature lies along an axis.
"""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxuq as jq


def _bent_back(y):
    return np.where(y > 3, 3 + (np.sqrt(1 + 20 * np.maximum(y - 3, 0)) - 1) / 10, y)


_PLAIN = (lambda xp, u: u, lambda y: y)
_LONG = (lambda xp, u: xp.exp(u), lambda y: np.log(np.maximum(y, 1e-300)))
_BENT = (lambda xp, u: u + 5 * xp.maximum(u - 3, 0) ** 2, _bent_back)
# The number of inputs, f and its inverse, and g.
FUNCTIONS = {
    "step": (4, _PLAIN, lambda xp, v: 3.0 * (v > 1)),
    "rare step": (4, _PLAIN, lambda xp, v: 6.0 * (v > 2.8)),
    "kink": (4, _PLAIN, lambda xp, v: 2 * xp.abs(v - 0.3)),
    "spike": (4, _PLAIN, lambda xp, v: 4 * xp.exp(-(((v - 0.5) / 0.03) ** 2))),
    "heavy tail": (4, _LONG, lambda xp, v: 0.3 * v),
    "bent tail": (4, _BENT, lambda xp, v: 0.1 * v),
    "two regions": (4, _PLAIN, lambda xp, v: 4.0 * (xp.abs(v) > 2)),
    "50 inputs": (50, _PLAIN, lambda xp, v: 0.5 * v + 2.0 * (v > 1)),
}


class Known(jq.AbstractDynamics):
    name: str = eqx.field(static=True)
    states = ("y",)

    def rates(self, t, s):
        count, (f, _), g = FUNCTIONS[self.name]
        v = sum(s[f"x{i}"] for i in range(1, count)) / (count - 1) ** 0.5
        return {"y": f(jnp, s["x0"]) + g(jnp, v)}


def problem(name):
    inputs = {f"x{i}": jq.Normal(0.0, 1.0) for i in range(FUNCTIONS[name][0])}
    return jq.Problem(Known(name), {"y": 0.0} | inputs, jq.Stations(time=[1.0]))


class Truth:
    def __init__(self, name):
        _, (f, self.inverse), g = FUNCTIONS[name]
        edges = np.linspace(-9, 9, 18_001)  # each jump lies on one
        z, self.weights = (edges[1:] + edges[:-1]) / 2, np.diff(stats.norm.cdf(edges))
        parts = f(np, z), g(np, z)
        self.g, self.mean = parts[1], sum(part @ self.weights for part in parts)
        variances = [(part - part @ self.weights) ** 2 @ self.weights for part in parts]
        self.std, self.index = sum(variances) ** 0.5, variances[0] / sum(variances)

    def cdf(self, y):
        return stats.norm.cdf(self.inverse(np.subtract.outer(y, self.g))) @ self.weights

    def quantile(self, share):
        return optimize.brentq(lambda y: self.cdf(y) - share, -50, 500)


@functools.cache
def _truth(name):
    truth = Truth(name)
    return truth, {share: truth.quantile(share) for share in (1e-4, 0.9, 0.999, 1 - 1e-4)}


def misses(name, result):
    """Each answer's miss and stated error, by the question."""
    (truth, levels), there = _truth(name), result.at(1.0)
    pairs = {
        "mean": (there.mean("y"), truth.mean),
        "deviation": (there.std("y"), truth.std),
        "probability of 10%": (there.probability(y=(levels[0.9], None)), 0.1),
        "probability of 0.1%": (there.probability(y=(levels[0.999], None)), 1e-3),
        "90% quantile": (there.quantile("y", 0.9), levels[0.9]),
        "99.9% quantile": (there.quantile("y", 0.999), levels[0.999]),
        "Sobol index": (there.sensitivity("y").total["x0"], truth.index),
    }
    found = there.marginal("y", range=(levels[1e-4], levels[1 - 1e-4]))
    distance = jq.hellinger(found.mass, np.diff(truth.cdf(found.edges)))
    rows = {key: (abs(answer - true), answer.error) for key, (answer, true) in pairs.items()}
    return {"marginal": (distance, found.error)} | rows
