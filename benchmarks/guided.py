"""What a guided flight costs on one core, and how near it comes to its target."""

import os

import common
import numpy as np

import jaxuq as jq
from jaxuq import guidance


def cases():
    msl, capture = jq.load("msl"), jq.load("aerocapture")
    yield "`msl`, Apollo", msl
    site, push = msl.controller.target, msl.controller.max_roll_acceleration
    law = guidance.PredictorCorrector(msl, site, max_roll_acceleration=push)
    yield "`msl`, predictor-corrector", msl.replace(controller=law)
    yield "`msl`, unguided at its first bank", msl.replace(controller=None)
    yield "`aerocapture`, predictor-corrector", capture


def spread(flown):
    result = jq.reconstruct(flown, "histogram")
    if "exit" in flown.stations:
        low, high = (
            result.at("exit").quantile("apoapsis_altitude", p) / 1e3 for p in (0.005, 0.995)
        )
        return f"apoapsis {low:,.0f} to {high:,.0f} km"
    ellipse = result.at("parachute").footprint(0.99).ellipse
    return f"{ellipse.semi_major / 500:.1f} by {ellipse.semi_minor / 500:.1f} km"


def main():
    options, rows = common.options(__doc__), []
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    count = 512 if options.tiny else 4096
    for name, problem in cases():
        run = {name: lambda problem=problem: jq.propagate(problem, count, track=())}
        seconds, _, flown = common.race(run, 1 if options.tiny else 2)[name]
        assert not np.any(flown.status == "failed")
        rows.append([name, 1e3 * seconds / count, spread(flown)])
        if options.tiny:
            break
    common.table("Guided flights", ["case", "ms a flight", "99% of flights"], rows)


if __name__ == "__main__":
    main()
