"""Do the stated errors of `quantify` cover the truth? Each case is run for many seeds.

For the functions of `known.py` the truth is exact. For entries it is a histogram of many further
trajectories, whose own error is added to the stated one.
"""

import contextlib
import warnings
from pathlib import Path

import common
import known
import numpy as np

import jaxuq as jq

# The station, an output, the tolerance, and the trajectories for the truth.
CASES = {
    "mars": (0.0, "speed", 0.005, 2**22),
    str(Path(__file__).with_name("lunar-return.toml")): (10e3, "longitude", 0.01, 2**21),
    "capsule": (1300.0, "downrange", 0.01, 2**19),
    "msl": (-4500.0, "miss_distance", 0.02, 2**18),
    "aerocapture": ("exit", "periapsis_altitude", 0.02, 2**18),
}


def answers(result, station, name, edges, limit, box):
    there = result.at(station)
    return {
        "marginal": there.marginal(name, bins=edges),
        "probability": there.probability(**{name: (limit, None)}),
        "95% quantile": there.quantile(name, 0.95),
        "in a polygon": there.probability_inside(box),
        "90% footprint's area": there.footprint(0.9).area,
        "share of the commonest outcome": max(result.outcomes.values()),
    }


def calibrate(scenario, seeds, tiny):
    station, name, tolerance, many = CASES[scenario]
    problem = jq.load(scenario)
    problem = problem.replace(
        stations=jq.Stations(
            altitude=problem.stations.levels[-1:] if station == "exit" else [station]
        ),
        windows={},
    )
    if station == "exit":  # so wide that the law saturates, and some flights land or escape
        problem = problem.replace(
            inputs={"flight_path_angle": jq.Normal(np.radians(-11), np.radians(0.5))}
        )
    reference = common.sampled(
        problem, 2**12 if tiny else many, **({"outputs": ()} if scenario == "mars" else {})
    )
    there = reference.at(station)
    (west, east), (south, north) = (
        [there.quantile(n, p) for p in (0.2, 0.9)] for n in ("longitude", "latitude")
    )
    box = [(west, south), (east, south), (east, north), (west, north)]
    question = (station, name, common.central_edges(there, name), there.quantile(name, 0.8), box)
    truth, runs, flown = answers(reference, *question), [], []
    with contextlib.suppress(KeyboardInterrupt):  # Ctrl-C reports the seeds done so far
        for seed in seeds:
            result = jq.quantify(problem, 0.2 if tiny else tolerance, seed=seed, refine=name)
            runs.append(answers(result, *question))
            flown.append(result.refinement.trajectories)
    rows = []
    for key, true in truth.items():
        miss = np.array(
            [
                jq.hellinger(run[key], true) if key == "marginal" else abs(run[key] - true)
                for run in runs
            ]
        )
        stated = np.hypot([run[key].error for run in runs], true.error)
        width = np.sqrt(np.mean(stated**2) / np.mean(miss**2)) if miss.any() else "a bound"
        rows.append(
            [key, f"{np.mean(miss <= 2 * stated):.0%}", width, float(true.error / stated.mean())]
        )
    title = (
        f"{problem.name}: {len(runs)} seeds, tolerance {tolerance}, {np.median(flown):,.0f} "
        "trajectories"
    )
    common.table(
        title, ["answer", "within two errors", "stated over real error", "truth's part of it"], rows
    )


def functions(names, seeds):
    """Each cell: the share within two errors, and the median stated error over the real one."""
    rows, header = [], []
    for name in names:
        results = (jq.quantify(known.problem(name), 0.01, seed=seed) for seed in seeds)
        flown, runs = zip(
            *((r.refinement.trajectories, known.misses(name, r)) for r in results), strict=True
        )
        rows.append([name, f"{np.median(flown):,.0f}"])
        header = ["function", "trajectories", *runs[0]]
        for key in runs[0]:
            miss, stated = np.transpose([run[key] for run in runs])
            width = np.median(stated) / np.sqrt(np.mean(miss**2))
            rows[-1].append(f"{np.mean(miss <= 2 * stated):.0%}, {width:.1f}")
    common.table(f"Test functions: {len(seeds)} seeds, tolerance 0.01", header, rows)


def main():
    options = common.options(
        __doc__, only=("functions", "mars", "lunar", "capsule", "msl", "aerocapture")
    )
    warnings.simplefilter("ignore", jq.JaxuqWarning)
    if options.only in "functions":
        functions(
            list(known.FUNCTIONS)[: 1 if options.tiny else None], range(2 if options.tiny else 40)
        )
    for scenario in CASES:
        guided = scenario in ("msl", "aerocapture")  # they take too long to compile for a check
        if options.only in Path(scenario).name and not (options.tiny and guided):
            calibrate(scenario, range(1 if options.tiny else 20), options.tiny)


if __name__ == "__main__":
    main()
