"""Work against precision, for jaxuq and heyoka, on the Mars case flown to the ground."""

import functools
import itertools

import common
import numpy as np
from matplotlib import pyplot
from peers import BATCHES, MOVING, Heyoka

import jaxuq as jq

TRACKS = {"states": (), "score": ("density", "score"), "jacobian": ("jacobian",)}


def ours(problem, carry, tolerance, inputs):
    problem = problem.replace(solver=jq.Solver(tolerance))
    there = jq.propagate(problem, inputs, track=TRACKS[carry], outputs=()).at(0.0)
    found = {name: there[name] for name in MOVING}
    if carry == "score":
        return found | {"log": there.log_density, "score": there.score}
    return found | ({"jacobian": there.jacobian} if carry == "jacobian" else {})


def error(problem, found, truth):
    """The worst, over all that is carried, of the root-mean-square error in its own spread."""

    def relative(a, b):
        return np.sqrt(np.mean((a - b) ** 2)) / np.std(b)

    errors = [relative(found[name], truth[name]) for name in MOVING]
    if "log" in truth:
        errors += [relative(found["log"], truth["log"])]
        errors += [
            relative(found["score"][name], truth["score"][name]) for name in problem.uncertain
        ]
    for name in MOVING if "jacobian" in truth else ():
        a, b = (
            np.array([x["jacobian"][name][k] * problem.inputs[k].sigma for k in problem.uncertain])
            for x in (found, truth)
        )
        errors.append(np.linalg.norm(a - b) / np.linalg.norm(b))
    return max(errors)


def cost_at(curve, level):
    """The least time that reaches an error of `level`, between measured points if need be."""
    errors, times = np.log(sorted(curve)).T
    return float(np.exp(np.interp(np.log(level), errors, np.minimum.accumulate(times))))


def main():
    options = common.options(__doc__)
    count, rounds = (256, 1) if options.tiny else (32_768, 5)
    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    rows = []
    for ax, carry in zip(axes, ["states"] if options.tiny else TRACKS, strict=False):
        problem = common.mars_to_ground(heading=carry == "score")
        inputs, contenders, building = common.draws(problem, count), {}, {}
        for tolerance in [1e-6] if options.tiny else [1e-6, 1e-4, 1e-5, 1e-7, 1e-8, 1e-9]:
            contenders["jaxuq", tolerance] = functools.partial(
                ours, problem, carry, tolerance, inputs
            )
        tolerances = [1e-6] if options.tiny else [1e-4, 1e-5, 1e-6, 1e-7, 1e-9]
        for tolerance, batch in itertools.product(tolerances, BATCHES):
            building[tolerance], peer = common.timed(
                functools.partial(Heyoka, problem, carry, tolerance, batch)
            )
            contenders["heyoka", tolerance, batch] = functools.partial(peer, inputs)
        results, truth = common.race(contenders, rounds), ours(problem, carry, 1e-12, inputs)
        points = {  # the quicker batch comes last, and stays
            key[:2]: (error(problem, found, truth), 1e6 * seconds / count)
            for key, (seconds, _, found) in sorted(results.items(), key=lambda item: -item[1][0])
        }
        curves = {
            who: sorted(v for k, v in points.items() if k[0] == who) for who in ("jaxuq", "heyoka")
        }
        assert curves["heyoka"][0][0] < 1e-2, "the two do not solve the same problem"
        for who, curve in curves.items():
            ax.loglog(*zip(*curve, strict=True), "o-", label=who)
        title = {
            "states": "states alone",
            "score": "density and score",
            "jacobian": "flow Jacobian",
        }[carry]
        ax.set(title=title, xlabel="error, in standard deviations", ylabel="µs a trajectory")
        for level in (points["jaxuq", 1e-6][0], 1e-6):
            us, them = (cost_at(curve, level) for curve in curves.values())
            rows.append(
                [
                    title,
                    float(level),
                    us,
                    them,
                    them / us,
                    results["jaxuq", 1e-6][1],
                    building[1e-6],
                ]
            )
    header = [
        "carried",
        "error",
        "jaxuq, µs",
        "heyoka, µs",
        "throughput ratio",
        "jaxuq compiles, s",
        "heyoka compiles, s",
    ]
    common.table("At equal error: jaxuq's default, and 1e-6", header, rows)
    axes[0].legend()
    figure.savefig(options.out / "heyoka.png", dpi=90)


if __name__ == "__main__":
    main()
