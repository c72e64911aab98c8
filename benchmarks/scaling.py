"""Time and peak memory against trajectories, uncertain inputs and cores. A process a point."""

import os
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import common
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxuq as jq


class Rippled(jq.physics.Spherical):
    """The Mars model with any number of further inputs, each a ripple in the density."""

    def input_units(self):
        return super().input_units() | {f"ripple_{k}": "" for k in range(30)}

    def air(self, t, s):
        ripples = [
            x * jnp.sin(int(name[7:]) + s["altitude"] / 2e4)
            for name, x in s.items()
            if "ripple" in name
        ]
        return super().air(t, {**s, "density_scale": s["density_scale"] * (1 + sum(ripples))})


def with_inputs(count):
    problem = common.mars_to_ground()
    if count <= 6:
        return problem.replace(
            inputs={name: problem.nominal[name] for name in problem.uncertain[: 6 - count]}
        )
    model = Rippled(problem.dynamics.planet, problem.dynamics.atmosphere)
    return problem.replace(
        dynamics=model, inputs={f"ripple_{k}": jq.Normal(0.0, 0.01) for k in range(count - 6)}
    )


def measure(count, inputs, track):
    problem = with_inputs(inputs)

    def fly(count=count):
        return float(
            np.mean(jq.propagate(problem, count, track=track, outputs=()).at(0.0)["speed"])
        )

    fly(1)
    seconds, _, speed = common.race({"": fly}, 1 if count > 2e5 else 3)[""]
    assert abs(speed - 307.4) < 2
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def point(count, inputs, track, cores):
    every = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(every)[:cores])  # the child inherits it
    try:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            seconds, memory = pool.submit(measure, count, inputs, track).result()
    finally:
        os.sched_setaffinity(0, every)
    return [
        ", ".join(track) or "states alone",
        count,
        inputs,
        cores,
        seconds,
        1e6 * seconds / count,
        memory,
    ]


def main():
    options = common.options(__doc__)
    counts, widths, middle = (
        ([256], [9], 256)
        if options.tiny
        else ([10**k for k in (3, 4, 5, 6)], [3, 6, 12, 30], 32_768)
    )
    tracks = [()] if options.tiny else [(), ("jacobian",)]
    with tempfile.TemporaryDirectory() as os.environ["JAXUQ_CACHE"]:
        by_count = [[point(n, 6, track, common.CORES) for n in counts] for track in tracks]
        by_width = [point(middle // 2, m, tracks[-1], common.CORES) for m in widths]
        by_cores = [
            point(middle * (1 if track else 8), 6, track, cores)
            for track in tracks
            for cores in (1, 2)
        ]
    header = [
        "carried",
        "trajectories",
        "inputs",
        "cores",
        "seconds",
        "µs a trajectory",
        "peak memory, GiB",
    ]
    common.table("Scaling", header, [*sum(by_count, []), *by_width, *by_cores])
    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    for rows in by_count:
        axes[0].loglog(counts, [row[4] for row in rows], "o-", label=rows[0][0])
        axes[1].semilogx(counts, [row[6] for row in rows], "o-")
    axes[2].plot(widths, [row[5] for row in by_width], "o-", color="C1")
    for ax, x, y in zip(
        axes, ("trajectories", "trajectories", "uncertain inputs"), (4, 6, 5), strict=True
    ):
        ax.set(xlabel=x, ylabel=header[y])
    axes[0].legend()
    figure.savefig(options.out / "scaling.png", dpi=90)


if __name__ == "__main__":
    main()
