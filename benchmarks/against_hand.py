"""`jax.jacfwd` against hand-derived gradients, in the same solve and in a SciPy loop."""

import functools
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import by_hand
import common
import jax
import jax.numpy as jnp
import numpy as np
import peers
from scipy.integrate import solve_ivp

import jaxuq as jq
from jaxuq.execution import driver
from jaxuq.execution.program import Task
from jaxuq.propagation import characteristics
from jaxuq.propagation.characteristics import Density
from jaxuq.propagation.course import make_course
from jaxuq.propagation.inputs import Sampling, in_float64
from jaxuq.propagation.passes import trace_pass

TRACK = frozenset({"density", "score"})


def hand_transport(dynamics, t, s, carried):
    rates, log, score = by_hand.transport(jnp, dynamics, s, carried.score)
    return rates, Density(log, score)


def loop_share(job):
    problem, inputs, first, method, tolerance = job
    return peers.scipy_loop(problem, inputs, first, method=method, tolerance=tolerance)


def scipy_on_all_cores(pool, problem, course, block, count, method, tolerance):
    """The SciPy loop on the first `count` trajectories. Returns log density and score."""
    inputs, log, score, _ = jax.tree.map(lambda x: x[:count], block)
    first = jax.tree.map(np.asarray, ENTER(course, inputs, Density(log, score))[0])
    parts = np.array_split(np.arange(count), common.CORES)
    jobs = [
        (problem, *jax.tree.map(lambda x, p=p: x[p], (inputs, first)), method, tolerance)
        for p in parts
    ]
    rows, states = np.hstack(list(pool.map(loop_share, jobs))), problem.dynamics.states
    last = Density(rows[len(states)], dict(zip(first.score, rows[len(states) + 1 :], strict=True)))
    last = LEAVE(course, inputs | dict(zip(states, rows, strict=False)), last)[0]
    return {
        "log_density": np.array([last.log]),
        "score": np.array([[last.score[n] for n in problem.uncertain]]),
    }


ENTER, LEAVE = (
    jax.jit(jax.vmap(f, (None, 0, 0))) for f in (characteristics.enter, characteristics.leave)
)


def error(found, truth):
    count = found["log_density"].shape[-1]
    return float(
        max(
            np.max(
                np.sqrt(np.mean((found[k] - truth[k][..., :count]) ** 2, -1)) / np.std(truth[k], -1)
            )
            for k in found
            if k in ("log_density", "score")
        )
    )


def compare(pool, problem, count, few, rounds):
    problem = in_float64(problem)
    inputs = common.draws(problem, count)
    block, course = Sampling(problem, inputs).block(TRACK), make_course(problem, inputs, ())
    tight = make_course(problem.replace(solver=jq.Solver(1e-12)), inputs, ())
    passes = {
        "jax.jacfwd": trace_pass,
        "by hand, same solve": functools.partial(trace_pass, transport=hand_transport),
    }

    def fly(solve, course=course):
        return driver.run([Task(solve, course)], block)[0]

    contenders = {name: functools.partial(fly, solve) for name, solve in passes.items()}
    plain = jax.tree.map(lambda x: float(x) if isinstance(x, np.ndarray) else x, problem)
    for method in ("RK45", "DOP853"):
        for tolerance in (1e-5, 1e-6, 1e-7, 1e-8, 1e-9):
            arguments = (pool, plain, course, block, few, method, tolerance)
            contenders[f"by hand, SciPy {method} at {tolerance:g}"] = functools.partial(
                scipy_on_all_cores, *arguments
            )
    # The two solves are close, so they race on their own, and for longer.
    solves = {name: contenders.pop(name) for name in passes}
    results = common.race(solves, 8 * rounds) | common.race(contenders, 1)
    truth = fly(trace_pass, tight)
    rows = [
        [k, 1e6 * t / (count if k in passes else few), error(found, truth), extra]
        for k, (t, extra, found) in results.items()
    ]
    assert rows[1][2] < 2 * rows[0][2] + 1e-9 < 1e-2, "the hand-derived equations disagree"
    # The quickest SciPy setting that comes within a factor of two of jaxuq's error.
    rows = [
        *rows[:2],
        min((row for row in rows[2:] if row[2] <= 2 * rows[0][2]), key=lambda row: row[1]),
    ]
    header = ["contender", "µs a trajectory", "error", "compiles, s", "time over jacfwd's"]
    common.table(problem.name, header, [[*row, row[1] / rows[0][1]] for row in rows])


def as_printed():
    """What the paper's equations give, uncorrected."""
    problem = jq.load("strategic").replace(stations=jq.Stations(time=[0.0, 30.0]))
    ensemble = jq.propagate(
        problem,
        {k: [problem.inputs[k].mean + 500 * (k == "speed")] for k in problem.uncertain},
        track=TRACK,
        outputs=(),
    )
    start, end = ensemble.at(0.0), ensemble.at(30.0)
    growth = float(np.exp(end.log_density - start.log_density)[0])
    s = {name: start[name][0] for name in problem.uncertain}
    slope = by_hand.three_states(np, problem.dynamics, s, s)[2]["speed"]
    mars = jq.load("mars")

    def fly(power):
        def rates(t, y):
            s = mars.nominal | dict(zip(mars.dynamics.states, y, strict=True))
            found, planet = by_hand.six_states(np, mars.dynamics, s, None), mars.dynamics.planet
            path, latitude, v = s["flight_path_angle"], s["latitude"], s["speed"]
            whirl = (planet.radius + y[0]) * planet.rotation_rate**2 * np.cos(latitude)
            whirl *= np.cos(latitude) * np.cos(path) + np.cos(s["heading"]) * np.sin(
                latitude
            ) * np.sin(path)
            found["flight_path_angle"] += whirl * (v ** (2 - power) - 1) / v
            return list(found.values())

        events = [lambda t, y: y[0], lambda t, y: y[4]]
        for event in events:
            event.terminal = True
        h = solve_ivp(
            rates,
            (0, 1e3),
            [mars.nominal[n] for n in mars.dynamics.states],
            events=events,
            rtol=1e-9,
        ).y[0, -1]
        return f"levels off at {h / 1e3:.0f} km" if h > 1 else "lands"

    rows = [
        ["three states: density at 30 s over its first value", 1 / growth, growth],
        [
            "three states: score of speed at the start, one sigma fast, s/m",
            float(slope),
            float(start.score["speed"][0]),
        ],
        ["the Mars nominal", fly(1), fly(2)],
    ]
    common.table("The equations as printed", ["quantity", "as printed", "corrected"], rows)


def main():
    options = common.options(__doc__)
    jax.config.update("jax_enable_x64", True)
    sizes = (256, 4, 1) if options.tiny else (65_536, 64, 5)
    three = jq.load("strategic")
    three = three.replace(
        dynamics=jq.physics.Planar(three.dynamics.planet, three.dynamics.atmosphere),
        stations=jq.Stations(time=[26.0]),
        windows={},
    )
    with ProcessPoolExecutor(common.CORES, get_context("spawn")) as pool:
        for problem in (three, common.mars_to_ground(heading=True)):
            compare(pool, problem, *sizes)
    as_printed()


if __name__ == "__main__":
    main()
