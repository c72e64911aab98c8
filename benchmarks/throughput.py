"""Trajectories a second on each back end, at the default tolerance."""

import functools

import common
import numpy as np

import jaxuq as jq


def landing(problem, backend, count, track, outputs):
    problem = problem.replace(solver=jq.Solver(backend=backend))
    return jq.propagate(problem, count, track=track, outputs=outputs).at(
        problem.stations.levels[-1]
    )


def main():
    options = common.options(__doc__)
    mars, wide = common.mars_to_ground(), common.mars_to_ground(heading=True)
    cases = {
        "states alone": (mars, 32_768, (), ()),
        "all outputs and peaks, at 16 stations": (jq.load("mars"), 32_768, (), None),
        "density and score by the trace": (wide, 32_768, ("density", "score"), ()),
        "density and score by the determinant": (mars, 4096, ("density", "score"), ()),
        "flow Jacobian": (mars, 32_768, ("jacobian",), ()),
        "capsule, all outputs": (jq.load("capsule"), 2048, (), None),
        "capsule, all outputs and their Jacobian": (jq.load("capsule"), 512, ("jacobian",), None),
    }
    rows = []
    for name, (problem, count, track, outputs) in list(cases.items())[
        : 1 if options.tiny else None
    ]:
        count = 256 if options.tiny else count
        found = common.race(
            {
                b: functools.partial(landing, problem, b, count, track, outputs)
                for b in ("lanes", "xla")
            },
            1 if options.tiny else 3,
        )
        tight = problem.replace(solver=jq.Solver(1e-11, max_steps=10**6))
        truth = jq.propagate(tight, 256, track=(), outputs=None if outputs is None else ())
        truth = truth.at(problem.stations.levels[-1])["speed"]
        miss = max(np.abs(there["speed"][:256] - truth).max() for *_, there in found.values())
        assert miss < 1e-2
        assert "score" not in track or np.isfinite(found["lanes"][2].score["speed"]).all()
        (lanes, first, _), (xla, second, _) = found.values()
        speeds = (f"{count / seconds:,.0f}" for seconds in (lanes, xla))
        rows.append([name, *speeds, xla / lanes, f"{first:.1f} / {second:.1f}", miss])
    header = ["carried", "lanes", "XLA", "gain", "compiles, s", "worst error in speed, m/s"]
    common.table("Trajectories a second", header, rows)


if __name__ == "__main__":
    main()
