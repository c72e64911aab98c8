"""Fly batches until the answers are accurate enough."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxuq import limits
from jaxuq.analysis.flights import fly_draws, on_host
from jaxuq.analysis.result import Refinement, Result, reconstruct
from jaxuq.distributions import standard_draws
from jaxuq.ensemble import Description, Ensemble, Station, join
from jaxuq.errors import JaxuqError, JaxuqWarning, check_count, concrete
from jaxuq.problem import Problem
from jaxuq.propagation.propagate import propagate

_FIRST, _LAST = 256, 512  # ordinary trajectories with Jacobians
_WIDER = 1.8  # a further quarter as many come from a wider spread, to fit and test the tails
_BYTES = 2**30  # for the trajectories without Jacobians
_FAILED = " trajectories failed: "
_DIRECTIONS = ("heading", "flight_path_angle")
Targets = Iterable[str | tuple[Station, str]]


def _read(about: Description, outputs: Iterable[str]) -> list[str]:
    """What an analyst reads at the last station. Under a parachute, that is no direction."""
    aside = _DIRECTIONS if about.radius and about.stations != about.levels else ()
    peaks = (name for name in outputs if name.startswith("peak_"))
    return [name for name in (*about.states, *peaks) if name not in aside]


def _errors(result: Result, refine: Targets) -> dict[str, Any]:
    """Each answer that must meet the tolerance, by a name for people."""
    about, last = result.description, result.last_station
    answers: dict[str, Any] = {f"share {name}": share for name, share in result.outcomes.items()}
    for title in about.windows:
        answers[title] = max(result.window(title).values(), key=lambda p: p.error)
    if result.ensemble.at(last).reached.any():
        for target in (*_read(about, result.ensemble.outputs), *refine):
            station, name = (last, target) if isinstance(target, str) else target
            answers[name if station == last else f"{name} at {station}"] = result.at(
                station
            ).marginal(name)
    return answers


def _verdict(result: Result, tolerance: float, refine: Targets) -> Refinement:
    answers = _errors(result, refine)
    worst = max(answers, key=lambda name: answers[name].error)
    counted = [
        k
        for k, answer in answers.items()
        if answer.method == "histogram" and not k.startswith("share ")
    ]
    flown = len(result.ensemble) + (len(result._tails) if result._tails else 0)
    return Refinement(tolerance, answers[worst].error, worst, flown, tuple(counted))


def quantify(
    problem: Problem,
    tolerance: float = 0.005,
    *,
    seed: int = 0,
    refine: Targets = (),
    budget: int = 2**18,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Propagate and reconstruct, with as many trajectories as `tolerance` needs.

    The tolerance bounds the standard error of the outcomes and windows, and the Hellinger error of
    the 40-bin marginals of the states and peaks at the last station, but for the direction of a
    flight with parachutes. `refine` names further outputs there, or (station, output) pairs.

    The flow model is tried first; where held-out trajectories show that it
    falls short, real trajectories replace it. At `budget` trajectories it stops, with a warning.
    `result.refinement` tells what was done, and `progress` is told as it goes.
    """
    problem, say = on_host(problem, "quantify"), progress or (lambda _: None)
    if not 1e-4 <= (concrete(tolerance) or 0) < 1:
        raise JaxuqError(f"tolerance must be from 1e-4 to below 1, not {tolerance}.")
    budget = check_count("budget", budget, 20, limits.SAMPLES)
    refine = (refine,) if isinstance(refine, str) else tuple(refine)
    if problem.samples is not None or not problem.uncertain:
        say("Compiling, and flying the given inputs")
        result = reconstruct(
            propagate(problem, problem.samples or 1, seed=seed, track=()), "histogram"
        )
        result.refinement = _verdict(result, tolerance, refine)
    else:
        result = _refine(problem, tolerance, seed, refine, budget, say)
        for note in result.description.notes:
            if _FAILED in note:
                warnings.warn(note, JaxuqWarning, stacklevel=2)
    if result.refinement and not result.refinement.met:
        warnings.warn(str(result.refinement), JaxuqWarning, stacklevel=2)
    return result


def _recounted(ensemble: Ensemble) -> Ensemble:
    """Each batch has noted its own failures: make one note of all."""
    about, failed = ensemble.description, np.count_nonzero(ensemble.status == "failed")
    causes = [note.split(_FAILED)[1] for note in about.notes if _FAILED in note]
    notes = [note for note in about.notes if _FAILED not in note]
    notes += [f"{failed:,} of {len(ensemble):,}{_FAILED}{cause}" for cause in causes[:1]]
    return dataclasses.replace(ensemble, description=dataclasses.replace(about, notes=tuple(notes)))


def _refine(
    problem: Problem,
    tolerance: float,
    seed: int,
    refine: Targets,
    budget: int,
    say: Callable[[str], None],
) -> Result:
    inputs, points = (
        len(problem.uncertain),
        2**18 if tolerance >= 0.004 else 2**20 if tolerance >= 0.0015 else 2**22,
    )

    def more(flown: Ensemble | None, count: int, track: Any, wider: bool = False) -> Ensemble:
        done = len(flown) if flown else 0
        draws = standard_draws(
            inputs, count - done, seed // 2 + 2**61 if wider else seed, skip=done
        )
        if wider:
            draws *= _WIDER
            draws[:, 0] *= bool(done)  # the very first is the nominal
        batch = fly_draws(problem, draws, seed, track=track)
        return _recounted(join(flown, batch)) if flown else batch

    def judged(
        sample: Ensemble, core: Ensemble, tails: Ensemble, fits: dict[Any, Any]
    ) -> tuple[Result, Refinement]:
        say(f"Testing the answers from {len(sample) + len(tails):,} trajectories")
        result = Result(sample, "flow", core=core, tails=tails, points=points, fits=fits)
        result.refinement = _verdict(result, tolerance, refine)
        return result, result.refinement

    core = tails = None
    count = min(_FIRST, 4 * budget // 5)
    while True:
        say(
            f"{'Flying' if core else 'Compiling, and flying'} {count + count // 4} trajectories "
            "with Jacobians"
        )
        core, tails, fits = (
            more(core, count, "jacobian"),
            more(tails, count // 4, "jacobian", wider=True),
            {},
        )
        result, verdict = judged(core, core, tails, fits)
        if verdict.met or verdict.error > 3 * tolerance or 2 * count > min(_LAST, 4 * budget // 5):
            break
        count *= 2

    sample = core
    each = 8 * len(core.stations) * len(core._values)
    most = max(min(budget - len(tails), _BYTES // each), len(core))
    while not verdict.met and len(sample) < most:
        # Sampling error falls at least as the root of the count.
        growth = np.clip(1.1 * (verdict.error / tolerance) ** 2, 1.5, 16)
        count = int(min(most, 1024 * np.ceil(growth * len(sample) / 1024)))
        say(
            f"The error is {verdict.error:.2g}, for {verdict.worst}: flying up to {count:,} "
            "trajectories"
        )
        sample = more(sample, count, ())
        result, verdict = judged(sample, core, tails, fits)
    return result
