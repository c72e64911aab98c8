"""Seconds until the Mars landing marginals are within a Hellinger distance of 0.005.

Each contender's sample count is the least power of two that gets the marginals of longitude,
latitude, speed and flight-path angle (40 bins) there. Only the run at that count is timed.
"""

import functools
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import common
import numpy as np
import peers

import jaxuq as jq

NAMES = peers.MOVING[:4]


def flow(problem, edges, count):
    landing = jq.reconstruct(jq.propagate(problem, count, track="jacobian", outputs=())).at(0.0)
    return [landing.marginal(name, bins=edges[name]).mass for name in NAMES]


def counted(fly, problem, edges, sampler, count):
    landing = fly(common.draws(problem, count, sampler=sampler))
    return [np.histogram(landing[name], edges[name])[0] / count for name in NAMES]


def quickest_heyoka(problem):
    """The seconds that it took to build, and the integrator."""
    built = [
        common.timed(lambda b=b: peers.Heyoka(problem, "states", 1e-4, b)) for b in peers.BATCHES
    ]
    inputs = common.draws(problem, 8192)
    times = common.race({pair: functools.partial(pair[1], inputs) for pair in built}, 3)
    return min(times, key=lambda pair: times[pair][0])


def main():
    options = common.options(__doc__)
    problem, target = common.mars_to_ground(), 0.1 if options.tiny else 0.005
    reference = common.sampled(problem, 2**14 if options.tiny else 2**22, outputs=()).at(0.0)
    edges = {name: common.central_edges(reference, name) for name in NAMES}
    truth = [reference.marginal(name, bins=edges[name]).mass for name in NAMES]

    def needed(run, count):
        while max(map(jq.hellinger, run(count), truth)) > target:
            count *= 2
        return count

    building, heyoka = quickest_heyoka(problem)
    runs = {"jaxuq, warm": functools.partial(flow, problem, edges)}
    for title, sampler in (("Monte Carlo", "random"), ("Sobol", "sobol")):
        runs[f"{title} on heyoka"] = functools.partial(counted, heyoka, problem, edges, sampler)
    counts = {name: needed(run, 16) for name, run in runs.items()}
    results = common.race(
        {name: functools.partial(run, counts[name]) for name, run in runs.items()}, 3
    )
    rows = [
        [name, counts[name], seconds, building if "heyoka" in name else ""]
        for name, (seconds, *_) in results.items()
    ]

    code = (
        "import time_to_answer as t; t.flow(t.common.mars_to_ground(), dict.fromkeys(t.NAMES, "
        f"40), {rows[0][1]})"
    )
    fresh = functools.partial(
        subprocess.check_call,
        [sys.executable, "-c", code],
        cwd=sys.path[0],
        env=os.environ | {"JAXUQ_CACHE": ""},
    )
    rows.insert(
        1, ["jaxuq, a new process with no cache", rows[0][1], common.timed(fresh)[0], "included"]
    )

    few = 8 if options.tiny else 512
    loop = functools.partial(peers.scipy_loop, problem, method="RK45", tolerance=1e-4)
    with ProcessPoolExecutor(common.CORES, get_context("spawn")) as pool:
        shares = [common.draws(problem, few // common.CORES, seed) for seed in range(common.CORES)]
        seconds, _, landed = common.race({"": lambda: np.hstack(list(pool.map(loop, shares)))}, 2)[
            ""
        ]
    assert abs(landed[3].mean() - reference.mean("speed").value) < 10
    for title in ("Monte Carlo", "Sobol"):
        count = counts[f"{title} on heyoka"]
        rows.append([f"{title} on SciPy, scaled up from {few}", count, seconds / few * count, ""])
    common.table(f"Time to {target}", ["contender", "trajectories", "seconds", "compiles, s"], rows)


if __name__ == "__main__":
    main()
