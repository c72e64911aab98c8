"""Small probabilities: find the likeliest failures by gradient, then sample real flights there."""

import warnings
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Float

from jaxuq.analysis.flights import fly_draws, on_host, require_distributions
from jaxuq.analysis.station import check_limits
from jaxuq.distributions import Stream, standard_draws
from jaxuq.ensemble import Limits, Station
from jaxuq.errors import JaxuqError, JaxuqWarning, check_count
from jaxuq.problem import Problem
from jaxuq.reconstruction.answers import Probability
from jaxuq.reconstruction.cloud import Cloud

Draws = Float[np.ndarray, "input point"]
_FURTHEST = 12.0  # sigmas
_STARTS, _ROUNDS = 24, 25


class RareProbability(Probability):
    """Also the `trajectories` flown, and `causes`: the likeliest inputs in each failure region, in
    SI units, the likeliest region first."""

    trajectories: int
    causes: list[dict[str, float]]


class _Event:
    """Each limit is a margin, positive where it holds or, if `outside`, where it is broken."""

    def __init__(
        self, problem: Problem, at: Station, limits: dict[str, Limits], outside: bool
    ) -> None:
        self.problem, self.at, self.outside, self.flown = problem, at, outside, 0
        sides = (
            (name, end, sign)
            for name, span in limits.items()
            for end, sign in zip(span, (1, -1), strict=True)
        )
        self.faces = [
            (n, end, -sign if outside else sign)
            for n, end, sign in sides
            if end is not None and np.isfinite(end)
        ]
        if not self.faces:
            raise JaxuqError("Give at least one limit, as in speed=(360, None).")
        count = len(self.faces)
        self.clauses = [[i] for i in range(count)] if outside else [list(range(count))]

    def __call__(
        self, z: Draws
    ) -> tuple[Float[np.ndarray, "face point"], Float[np.ndarray, "face input point"], np.ndarray]:
        """The margins, their gradients by the draws, and which flights failed."""
        self.flown += z.shape[1]
        flown = fly_draws(
            self.problem, z, track="jacobian", outputs=[name for name, *_ in self.faces]
        )
        there, inputs = flown.at(self.at), [flown.inputs[name] for name in self.problem.uncertain]
        margins = np.array([sign * (there[name] - end) for name, end, sign in self.faces])
        slopes = [
            sign * flown.joint.pull_back(inputs, there.continued_jacobian(name))
            for name, _, sign in self.faces
        ]
        return margins, np.array(slopes), (flown.status == "failed") & ~there.reached

    def holds(self, margins: Float[np.ndarray, "face point"]) -> Any:
        return (margins > 0).any(axis=0) if self.outside else (margins >= 0).all(axis=0)


def _nearest(z: np.ndarray, margins: np.ndarray, slopes: np.ndarray) -> np.ndarray | None:
    """The shortest vector that meets the linearised limits, by Lawson and Hanson's reduction."""
    rows = np.column_stack([slopes, slopes @ z - margins])
    if not np.isfinite(rows).all():
        return None
    rows /= np.maximum(
        np.linalg.norm(slopes, axis=1, keepdims=True), 1e-30 * np.abs(rows).max() + 1e-300
    )
    target = np.eye(len(z) + 1)[-1]
    residual = rows.T @ scipy.optimize.nnls(rows.T, target)[0] - target
    return -residual[:-1] / residual[-1] if residual[-1] < -1e-9 else None


def _search(event: _Event, seed: int, allowance: int) -> Draws:
    """The points of the event nearest to the origin, from many starts at once."""
    inputs = len(event.problem.uncertain)
    half = standard_draws(inputs, max(allowance // 16, 4), seed, stream=Stream.SCOUTS) * min(
        2.5, 6 / np.sqrt(inputs)
    )
    scouts = np.hstack([np.zeros((inputs, 1)), half, -half])
    margins, slopes, _ = event(scouts)
    walkers = []
    for clause in event.clauses:
        aims = [
            (_nearest(z, margins[clause, i], slopes[clause, :, i]), z)
            for i, z in enumerate(scouts.T)
        ]
        aims = sorted(
            ((aim, z) for aim, z in aims if aim is not None),
            key=lambda pair: np.linalg.norm(pair[0]),
        )
        chosen: list[Any] = []
        for aim, z in aims:  # the most promising in each direction
            if len(chosen) < max(2, _STARTS // len(event.clauses)) and all(
                _apart(aim, other, 0.3) for other, *_ in chosen
            ):
                chosen.append((aim, z, clause))
        walkers += chosen
    found = []
    for turn in range(_ROUNDS):
        if not walkers or event.flown + len(walkers) > allowance:
            break
        pace = 1.0 if turn < 8 else 0.5  # full steps can cycle on a curved limit
        steps = [
            (aim - z) * min(pace, 3 / (np.linalg.norm(aim - z) + 1e-12)) for aim, z, _ in walkers
        ]
        places = np.array([z + step for (_, z, _), step in zip(walkers, steps, strict=True)])
        (margins, slopes, _), going = event(places.T), []
        for i, (place, (_, before, clause)) in enumerate(zip(places, walkers, strict=True)):
            aim = _nearest(place, margins[clause, i], slopes[clause, :, i])
            if aim is None:  # it never got to the station: step back
                going.append(((place + before) / 2, before, clause))
            elif np.linalg.norm(aim - place) < 0.02:
                found.append(aim)
            elif np.linalg.norm(place) < _FURTHEST:
                going.append((aim, place, clause))
        walkers = going
    found += [aim for aim, z, _ in walkers if np.linalg.norm(aim - z) < 1]
    kept: list[np.ndarray] = []
    for point in sorted(found, key=np.linalg.norm):
        likely = not kept or point @ point < kept[0] @ kept[0] + 14  # a thousandth of the likeliest
        if (
            likely
            and np.linalg.norm(point) < _FURTHEST
            and all(_apart(point, other, 0.1) for other in kept)
        ):
            kept.append(point)
    return np.reshape(kept, (-1, inputs)).T


def _apart(a: np.ndarray, b: np.ndarray, share: float) -> bool:
    return bool(np.linalg.norm(a - b) > share * max(np.linalg.norm(a), np.linalg.norm(b), 1.0))


def _sample(centres: Draws, count: int, seed: int) -> tuple[Draws, np.ndarray]:
    """Draws from a mixture, and their weights: a Gaussian at each centre, in proportion to its
    first-order probability, and a wide one and the true one to catch what the search missed."""
    inputs = len(centres)
    shares = (
        scipy.special.softmax(scipy.special.log_ndtr(-np.linalg.norm(centres, axis=0)))
        if centres.size
        else np.empty(0)
    )
    shares = np.append(0.8 * shares + 0.08 / max(len(shares), 1), [0.06, 0.06])
    shares /= shares.sum()
    reach = np.linalg.norm(centres[:, 0]) if centres.size else 5.0
    means, widths = np.hstack([centres, np.zeros((inputs, 2))]), np.ones(len(shares))
    widths[-2] = np.sqrt(1 + reach**2 / inputs)
    draws = standard_draws(inputs + 1, count, seed)
    which = np.minimum(
        np.searchsorted(np.cumsum(shares), scipy.special.ndtr(draws[0])), len(shares) - 1
    )
    z = means[:, which] + widths[which] * draws[1:]
    squares = np.sum((z[:, None] - means[..., None]) ** 2, axis=0) / widths[:, None] ** 2
    mixture = scipy.special.logsumexp(
        (np.log(shares) - inputs * np.log(widths))[:, None] - squares / 2, axis=0
    )
    return z, np.exp(-np.sum(z**2, axis=0) / 2 - mixture)


def rare_probability(
    problem: Problem,
    at: Station,
    *,
    seed: int = 0,
    outside: bool = False,
    budget: int = 4096,
    **limits: Limits,
) -> RareProbability:
    """The probability of reaching station `at` with every named output in its `(low, high)`.

    With `outside`, it is that of reaching it with any of them out of its range. At most `budget`
    trajectories are flown, and the estimate rests on real ones alone.
    """
    problem, budget = (
        on_host(problem, "rare_probability"),
        check_count("budget", budget, 256, 2**20),
    )
    require_distributions(problem, "rare_probability")
    event = _Event(problem, at, check_limits(limits), outside)
    centres = _search(event, seed, min(budget // 4, 1024))
    z, weights = _sample(centres, (budget - event.flown) // 16 * 16, seed)
    margins, _, failed = event(z)
    hits = weights * event.holds(margins)
    value = Cloud((), (), hits, "").estimate(lambda _, weights: weights.mean())
    error = value.error
    if not hits.any():
        error = weights.max() / len(weights)
    elif hits.sum() ** 2 < 20 * np.sum(hits**2):
        error = max(error, hits.max() / len(hits))
        warnings.warn(
            "A few trajectories carry this estimate, so its error is rough: raise budget.",
            JaxuqWarning,
            stacklevel=2,
        )
    if (lost := np.mean(weights * failed)) > error:
        warnings.warn(
            f"Flights with a probability of {lost:.2g} failed before the station, and count "
            "as no hit.",
            JaxuqWarning,
            stacklevel=2,
        )
    if not centres.size and hits.any():
        centres = z[:, [np.argmin(np.where(hits > 0, np.sum(z**2, axis=0), np.inf))]]
    estimate = RareProbability(min(float(value), 1.0), error, "importance sampling")
    causes = np.transpose(problem.joint().from_normal(centres)).tolist()
    estimate.trajectories = event.flown
    estimate.causes = [dict(zip(problem.uncertain, cause, strict=True)) for cause in causes]
    return estimate
