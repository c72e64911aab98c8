"""Mars trajectories a second, flown to the ground at the default tolerance."""

import functools

import common
import numpy as np

import jaxuq as jq


def main():
    options = common.options(__doc__)
    count = 256 if options.tiny else 32_768
    mars, wide = common.mars_to_ground(), common.mars_to_ground(heading=True)
    cases = {
        "states alone": (mars, (), ()),
        "all outputs and peaks, at 16 stations": (jq.load("mars"), (), None),
        "density and score by the trace": (wide, ("density", "score"), ()),
        "density and score by the determinant": (mars, ("density", "score"), ()),
        "flow Jacobian": (mars, ("jacobian",), ()),
    }
    contenders = {
        name: functools.partial(jq.propagate, problem, count, track=track, outputs=outputs)
        for name, (problem, track, outputs) in cases.items()
    }
    rows = []
    for name, (seconds, compiling, ensemble) in common.race(
        contenders, 1 if options.tiny else 3
    ).items():
        problem, track, _ = cases[name]
        landing = ensemble.at(0.0)
        assert "score" not in track or np.isfinite(landing.score["speed"]).all()
        truth = jq.propagate(
            problem.replace(solver=jq.Solver(1e-12)), 256, track=(), outputs=()
        ).at(0.0)
        miss = np.abs(landing["speed"][:256] - truth["speed"]).max()
        assert miss < 1e-2
        rows.append([name, f"{count / seconds:,.0f}", compiling, miss])
    common.table(
        "Warm throughput",
        ["carried", "trajectories a second", "compiles, s", "worst error in speed, m/s"],
        rows,
    )


if __name__ == "__main__":
    main()
