"""What the benchmarks share: options, timing, cases and output."""

import argparse
import os
import platform
import time
from importlib import metadata
from pathlib import Path

import matplotlib
import numpy as np

import jaxuq as jq
from jaxuq.distributions import standard_draws

matplotlib.use("Agg")
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def options(description, only=()):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--tiny", action="store_true", help="only check that the script works")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    if only:
        parser.add_argument("--only", choices=only, help="run one part")
    arguments = parser.parse_args(namespace=argparse.Namespace(only=""))
    arguments.out.mkdir(parents=True, exist_ok=True)
    print(f"Python {platform.python_version()}, JAX {metadata.version('jax')}, {CORES} cores\n")
    return arguments


def timed(function):
    start = time.perf_counter()
    value = function()
    return time.perf_counter() - start, value


def race(contenders, rounds):
    """Each one's least warm time, its first call's extra time, and its answer. Runs interleave."""
    first = {name: timed(run) for name, run in contenders.items()}
    times = [{name: timed(run)[0] for name, run in contenders.items()} for _ in range(rounds)]
    best = {name: min(row[name] for row in times) for name in contenders}
    return {
        name: (best[name], max(first[name][0] - best[name], 0.0), first[name][1]) for name in best
    }


def table(title, header, rows):
    """Print a Markdown table."""
    print(f"{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in row) + " |")
    print(flush=True)


def mars_to_ground(heading=False):
    """The Mars case with one station. With the heading uncertain too, the trace applies."""
    problem = jq.load("mars").replace(stations=jq.Stations(altitude=[0.0]))
    spread = {"heading": jq.Normal(problem.inputs["heading"], np.radians(0.05))}
    return problem.replace(inputs=spread) if heading else problem


def draws(problem, count, seed=0, sampler="sobol"):
    z = standard_draws(len(problem.uncertain), count, seed, sampler)
    return dict(zip(problem.uncertain, problem.joint().from_normal(z), strict=True))


def sampled(problem, count, seed=10**6, **options):
    """A histogram of many trajectories: the reference for a reconstruction."""
    return jq.reconstruct(jq.propagate(problem, count, seed=seed, track=(), **options), "histogram")


def central_edges(there, name, bins=40):
    """Bins from the 0.01% to the 99.99% quantile."""
    return np.linspace(
        there.quantile(name, 1e-4).value, there.quantile(name, 1 - 1e-4).value, bins + 1
    )
