"""Derivatives of probabilities and quantiles, whose plain estimates have none.

A probability changes by the flow of probability through its limits. That is estimated from the
flights' own derivatives, with a fourth-order kernel across each limit. The border of a skip-out or
a failure has no such derivative, so there the likelihood ratio is used, which needs none.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxuq.analysis.flights import require_distributions
from jaxuq.analysis.result import reconstruct
from jaxuq.analysis.station import check_limits, check_share
from jaxuq.ensemble import OUTCOMES, Limits, Station
from jaxuq.errors import JaxuqError, check_count, is_tracer, unknown
from jaxuq.problem import Problem
from jaxuq.propagation.inputs import in_float64
from jaxuq.propagation.propagate import propagate
from jaxuq.reconstruction.answers import Estimate
from jaxuq.reconstruction.cloud import Cloud

Build = Callable[[Any], Problem]
Terms = Float[np.ndarray, "parameter sample"]  # whose mean is the derivative


@dataclass(frozen=True)
class Gradient:
    """A `value`, and its `gradient` with a standard `error`, both shaped like the parameters."""

    value: Estimate
    gradient: Any
    error: Any


@eqx.filter_jit
def _flight_slopes(build: Build, parameters: Any, at: Station, samples: int, seed: int) -> Any:
    """Of every output, so that one compilation serves all the questions of a design."""
    flat, unravel = ravel_pytree(parameters)

    def outputs(flat: Any) -> dict[str, Any]:
        problem = build(unravel(flat))
        problem = problem.replace(solver=dataclasses.replace(problem.solver, backend="xla"))
        there = propagate(problem, samples, seed=seed, track=()).at(at)
        return {name: there.continued(name) for name in there}

    return jax.jacfwd(outputs)(flat)


@eqx.filter_jit
def _density_slopes(build: Build, parameters: Any, inputs: list[Any]) -> tuple[Any, Any]:
    """The derivative of the inputs' log density, and whether the parameters move anything else."""
    flat, unravel = ravel_pytree(parameters)

    def parts(flat: Any) -> Any:
        problem = build(unravel(flat))
        fixed = [v for name, v in problem.inputs.items() if name not in problem.uncertain]
        ends = [(d.low, d.high) for d in problem.joint().marginals if d.bounded]  # pyright: ignore
        rest = jax.tree.leaves((problem.dynamics, problem.stop, fixed, ends))
        return problem.joint().log_density(inputs) + 0 * flat[0], [x for x in rest if is_tracer(x)]  # pyright: ignore

    scores, rest = jax.jacfwd(parts)(flat)
    return scores.T, sum((jnp.sum(jnp.abs(slope)) for slope in rest), 0.0) > 0


class _Study:
    def __init__(
        self, build: Build, parameters: Any, at: Station | None, samples: int, seed: int
    ) -> None:
        self.parameters = in_float64(jax.tree.map(lambda x: 1.0 * x, parameters))
        problem = build(self.parameters)
        require_distributions(problem, "A gradient")
        self.flown = flown = propagate(
            problem, check_count("samples", samples, 256, 2**22), seed=seed, track=()
        )
        about = flown.description
        self.build, self.at = build, about.levels[-1] if at is None else at
        self.there, self.options = flown.at(self.at), (samples, seed)
        self.floor: dict[str, Limits] = {}
        if about.axis == "time" and about.ground is not None and not isinstance(at, str):
            self.floor = {"altitude": (about.ground, None)}
        self.smooth = at is not None and np.array_equal(self.inside(self.floor), self.there.reached)

    def inside(self, limits: dict[str, Limits]) -> np.ndarray:
        inside = np.ones(len(self.flown), bool)
        for name, (low, high) in limits.items():
            value = self.there.continued(name)
            inside &= (value >= (-np.inf if low is None else low)) & (
                value <= (np.inf if high is None else high)
            )
        return inside

    @functools.cached_property
    def slopes(self) -> dict[str, Terms]:
        with jax.enable_x64():
            found = _flight_slopes(self.build, self.parameters, self.at, *self.options)
        return {name: np.asarray(slope).T for name, slope in found.items()}

    def kernel(self, name: str, level: float, width: float) -> Float[np.ndarray, " sample"]:
        """Terms whose mean is the output's density at `level`."""
        values = self.there.continued(name)
        h = width * np.nanstd(values) * len(values) ** (-1 / 7)
        if not h > 1e-12 * abs(level):
            return np.zeros(len(values))
        u = np.nan_to_num((values - level) / h, nan=100.0)
        return (3 - u**2) * np.exp(-(u**2) / 2) / (2 * h * np.sqrt(2 * np.pi))

    def by_flux(self, limits: dict[str, Limits], width: float) -> Terms:
        limits = dict(limits)
        for name, (ground, _) in self.floor.items():
            low, high = limits.get(name, (None, None))
            limits[name] = (ground if low is None else max(low, ground), high)  # pyright: ignore
        terms = np.zeros((sum(map(np.size, jax.tree.leaves(self.parameters))), len(self.flown)))
        for name, span in limits.items():
            others = self.inside({k: v for k, v in limits.items() if k != name})
            for level, sign in zip(span, (1, -1), strict=True):
                if level is not None and np.isfinite(level):
                    terms += sign * others * self.kernel(name, level, width) * self.slopes[name]
        return terms

    def by_likelihood(self, values: np.ndarray) -> Terms:
        inputs = [self.flown.inputs[name] for name in self.flown.description.uncertain]
        with jax.enable_x64():
            scores, moves_more = _density_slopes(self.build, self.parameters, inputs)
        if moves_more:
            raise JaxuqError(
                f"Some flights end early ({self.flown.tally()}), and that border has no derivative "
                "by a constant, a bound or a model's parameter. Make each parameter the mean or "
                "sigma "
                "of a normal or lognormal input: a small sigma will do."
            )
        return np.asarray(scores) * (values - values.mean())

    def gradient(self, value: Estimate, terms: Callable[[float], Terms]) -> Gradient:
        """The error includes the change with the kernel's width, which stands for its bias."""
        rows, narrower = terms(0.8), terms(0.55).mean(axis=1)
        found = [Cloud((), (), row, "").estimate(lambda _, x: x.mean()) for row in rows]
        mean, error = np.array([(x.value, x.error) for x in found]).T
        leaves, tree = jax.tree.flatten(self.parameters)

        def shaped(flat: np.ndarray) -> Any:
            parts = np.split(flat, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
            return jax.tree.unflatten(
                tree, [p.reshape(np.shape(x))[()] for p, x in zip(parts, leaves, strict=True)]
            )

        return Gradient(value, shaped(mean), shaped(np.hypot(error, mean - narrower)))


def probability_gradient(
    build: Build,
    parameters: Any,
    at: Station | None = None,
    *,
    outcome: str | None = None,
    samples: int = 8192,
    seed: int = 0,
    **limits: Limits,
) -> Gradient:
    """A probability, and its derivative by `parameters`, which `build` turns into a problem.

    Give a station `at` and limits, as for `probability`, or an `outcome` such as "escaped".
    `parameters` is a number, or any pytree of them. Pass the same `build` to compile only once.
    """
    limits = check_limits(limits)
    if (outcome is None) == (at is None) or (outcome and limits):
        raise JaxuqError("Give either a station with limits, or an outcome.")
    if outcome not in (None, *OUTCOMES):
        raise unknown("outcome", outcome, OUTCOMES)
    study = _Study(build, parameters, at, samples, seed)
    counted = reconstruct(study.flown, "histogram")
    value = counted.outcomes[outcome] if outcome else counted.at(study.at).probability(**limits)
    if study.smooth:
        return study.gradient(value, lambda width: study.by_flux(limits, width))
    hits = study.flown.status == outcome if outcome else study.inside(limits) & study.there.reached
    terms = study.by_likelihood(1.0 * hits)
    return study.gradient(value, lambda _: terms)


def quantile_gradient(
    build: Build,
    parameters: Any,
    at: Station,
    name: str,
    probability: float,
    *,
    samples: int = 8192,
    seed: int = 0,
) -> Gradient:
    """A quantile of the output `name`, and its derivative. See `probability_gradient`."""
    share, study = (
        check_share("probability", probability),
        _Study(build, parameters, at, samples, seed),
    )
    value = reconstruct(study.flown, "histogram").at(at).quantile(name, share)
    below, reached = {name: (None, value.value)}, study.there.reached

    def terms(width: float) -> Terms:  # the share below the quantile must not change
        density = study.kernel(name, value.value, width) * reached
        if not density.mean() > 0:
            raise JaxuqError(
                f"{name} has no density at this quantile: fly more samples, or ask nearer the "
                "middle."
            )
        if study.smooth:
            growth = study.by_flux(below, width) - share * study.by_flux({}, width)  # pyright: ignore
        else:
            growth = study.by_likelihood(reached * (study.inside(below) - share))  # pyright: ignore
        slope = -growth.mean(axis=1, keepdims=True) / density.mean()
        return slope - (growth + slope * density) / density.mean()  # the ratio, linearised

    return study.gradient(value, terms)
