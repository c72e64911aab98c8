"""The command line. It imports nothing heavy until a command needs it."""

import argparse
import os
import sys
from pathlib import Path

import jaxuq as jq
from jaxuq.errors import JaxuqError


def _run(arguments: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    from jaxuq import display

    os.environ.setdefault(
        "JAXUQ_CACHE",
        str(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxuq"),
    )
    problem = jq.load(arguments.scenario)
    print(f"Compiling and flying {arguments.samples} trajectories", file=sys.stderr)
    ensemble = jq.propagate(problem, arguments.samples, seed=arguments.seed, track=("jacobian",))
    result, about = jq.reconstruct(ensemble), ensemble.description
    last = next((s for s in about.levels[::-1] if ensemble.at(s).reached.any()), about.levels[0])
    names = [name for name in about.states if name != about.axis]
    print(
        f"{about.name}: {ensemble.tally()}\n\nAt {display.station_name(about, last)}: mean, sigma"
    )
    for name in names:
        factor = display.unit_of(about, name)[1]
        mean, sigma = (factor * f(name).value for f in (result.at(last).mean, result.at(last).std))
        print(
            f"  {display.label(about, name):26}{display.number(mean, sigma / 10):>12}{sigma:12.3g}"
        )
    for title in about.windows:
        print(f"\n{title}")
        for station, p in result.window(title).items():
            print(
                f"  {display.station_name(about, station):>8}  {display.percent(p.value, p.error)}"
            )
    figure = Figure((12, 7), layout="constrained")
    axes = iter(figure.subplots(2, 4).flat)
    for name in names:
        jq.plot.marginal(result, last, name, ax=next(axes))
    for title, ax in zip(about.windows, axes, strict=False):
        jq.plot.window(result, title, ax)
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "overview.png")


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="jaxuq", description="Uncertainty in planetary entry.")
    run = parser.add_subparsers(required=True).add_parser("run", help="fly a scenario")
    run.add_argument("scenario", help="a TOML file, or mars, earth or strategic")
    run.add_argument("--samples", type=int, default=256)
    run.add_argument("--seed", type=int, default=0)
    run.add_argument("--out", type=Path, default=Path("jaxuq-results"))
    try:
        _run(parser.parse_args(argv))
    except (JaxuqError, OSError) as error:
        print(f"jaxuq: {error}", file=sys.stderr)
        return 1
    return 0
