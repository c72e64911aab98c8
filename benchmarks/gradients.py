"""Gradients against finite differences, and Sobol indices against SciPy's."""

import functools

import common
import equinox as eqx
import jax
import numpy as np
from scaling import with_inputs
from scipy import stats

import jaxuq as jq


def agreement(scenario, name, samples):
    """The mean plus the deviation of an output, by a mean, a sigma and a parameter of the model."""
    base = jq.load(scenario)
    station = base.stations.levels[-1]
    base = base.replace(
        stations=jq.Stations(altitude=[station]), solver=jq.Solver(1e-10), windows={}
    )
    path = base.inputs["flight_path_angle"]

    def statistic(p):
        model = eqx.tree_at(lambda m: m.planet.mu, base.dynamics, p[2] * base.dynamics.planet.mu)
        problem = base.replace(
            dynamics=model,
            inputs={"flight_path_angle": jq.Normal(p[0] * path.mean, p[1] * path.sigma)},
        )
        values = jq.propagate(problem, samples, track=(), outputs=name).at(station)[name]
        return values.mean() + values.std()

    steps = np.diag([1e-4, 1e-2, 1e-4])
    truth = np.array(
        [(statistic(1 + step) - statistic(1 - step)) / (2 * step.sum()) for step in steps]
    )
    found = [np.asarray(jax.jit(mode(statistic))(np.ones(3))) for mode in (jax.jacfwd, jax.grad)]
    return [f"{scenario}, {name}", *(float(np.max(np.abs(slope / truth - 1))) for slope in found)]


def cost(count, samples):
    """By the mean of each of `count` uncertain inputs, on one model of thirty."""
    base = with_inputs(30)
    laws = {name: base.inputs[name] for name in base.uncertain[:count]}

    def statistic(p):
        moved = {
            name: jq.Normal(d.mean + p[i] * d.sigma, d.sigma)
            for i, (name, d) in enumerate(laws.items())
        }
        return (
            jq.propagate(base.replace(inputs=moved), samples, track=(), outputs=())
            .at(0.0)["speed"]
            .mean()
        )

    def differences():
        return np.array(
            [(statistic(step) - statistic(-step)) / 0.02 for step in 0.01 * np.eye(count)]
        )

    value, gradient, zero = jax.jit(statistic), jax.jit(jax.grad(statistic)), np.zeros(count)
    found = common.race(
        {
            "statistic": lambda: float(value(zero)),
            "grad": lambda: np.asarray(gradient(zero)),
            "differences": differences,
        },
        2,
    )
    (plain, *_), (ours, compiling, slope), (theirs, _, truth) = found.values()
    assert np.linalg.norm(slope - truth) < 1e-3 * np.linalg.norm(truth)
    return [count, plain, ours, ours / plain, theirs, compiling]


def indices(tiny):
    problem = common.mars_to_ground()
    laws = [
        stats.norm(problem.inputs[name].mean, problem.inputs[name].sigma)
        for name in problem.uncertain
    ]

    def fly(x):
        return jq.propagate(
            problem, dict(zip(problem.uncertain, x, strict=True)), track=(), outputs=()
        ).at(0.0)["speed"]

    def scipy(count, seed):
        found = stats.sobol_indices(func=fly, n=count, dists=laws, rng=seed)
        return np.append(found.first_order, found.total_order)

    def ours(count, seed):
        found = (
            jq.reconstruct(jq.propagate(problem, count, seed=seed, track="jacobian", outputs=()))
            .at(0.0)
            .sensitivity("speed")
        )
        return np.array([*found.first.values(), *found.total.values()])

    truth, rows = scipy(2**10 if tiny else 2**16, 100), []
    for who, run, each in (("jaxuq", ours, 1), ("SciPy", scipy, len(laws) + 2)):
        for count in 2 ** np.arange(3, 5 if tiny else 14):
            miss = [
                np.abs(f(seed) - truth).max()
                for f in [functools.partial(run, int(count))]
                for seed in range(10)
            ]
            if max(miss) <= 0.01:
                break
        rows.append([who, each * int(count), float(max(miss))])
    common.table(
        "Sobol indices of the Mars landing speed, all within 0.01 for ten seeds",
        ["method", "trajectories", "worst miss"],
        rows,
    )


def main():
    options = common.options(__doc__, only=("indices", "cost", "agreement"))
    jax.config.update("jax_enable_x64", True)
    if options.only in "indices":
        indices(options.tiny)
    if options.only in "cost":
        rows = [
            cost(count, 256 if options.tiny else 4096)
            for count in ([2] if options.tiny else [3, 10, 30])
        ]
        common.table(
            "One gradient",
            [
                "parameters",
                "statistic, s",
                "jax.grad, s",
                "ratio",
                "differences on lanes, s",
                "compiles, s",
            ],
            rows,
        )
    if options.only in "agreement":
        rows = [
            agreement(*case, 16)
            for case in (("mars", "speed"), ("capsule", "downrange"))[: 1 if options.tiny else 2]
        ]
        assert max(max(row[1:]) for row in rows) < 1e-4, rows
        common.table(
            "Largest relative difference from finite differences",
            ["case", "forward", "reverse"],
            rows,
        )


if __name__ == "__main__":
    main()
