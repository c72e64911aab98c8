"""Finding the likeliest points of a rare event, in the space of standard normal draws."""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.optimize
from jaxtyping import Bool, Float

from jaxuq.distributions import Stream, standard_draws
from jaxuq.reconstruction.border import separate

Draws = Float[np.ndarray, "input point"]
Place = Float[np.ndarray, " input"]
_FURTHEST = 12.0  # sigmas
_MOST_WALKERS, _ROUNDS = 128, 25


class Trial(NamedTuple):
    hits: Bool[np.ndarray, " point"]
    failed: Bool[np.ndarray, " point"]
    margins: Float[np.ndarray, "face point"]  # positive on the event's side of each limit
    slopes: Float[np.ndarray, "face input point"]


class Event(Protocol):
    inputs: int
    flown: int
    clauses: list[list[int]]  # it holds where all the faces of any one of these do

    def __call__(self, z: Draws) -> Trial: ...


class Regions(NamedTuple):
    centres: Draws  # the likeliest first
    missed: float  # an estimate of the probability in regions not found, over that in these


def _nearest(z: Place, margins: np.ndarray, slopes: np.ndarray) -> Place | None:
    """The shortest vector that meets the linearised limits, by Lawson and Hanson's reduction."""
    rows = np.column_stack([slopes, slopes @ z - margins])
    if not np.isfinite(rows).all():
        return None
    least = 1e-30 * np.abs(rows).max() + 1e-300
    rows /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), least)
    target = np.eye(len(z) + 1)[-1]
    residual = rows.T @ scipy.optimize.nnls(rows.T, target)[0] - target
    return -residual[:-1] / residual[-1] if residual[-1] < -1e-9 else None


def _apart(a: Place, others: list[Place], share: float) -> bool:
    b = np.reshape(others, (-1, len(a)))
    sizes = np.maximum(np.linalg.norm(b, axis=1), max(np.linalg.norm(a), 1.0))
    return bool(np.all(np.linalg.norm(a - b, axis=1) > share * sizes))


def _scouts(inputs: int, count: int, seed: int) -> Draws:
    """The origin, a point far along each axis, and draws of two widths."""
    axes = 6.0 * np.eye(inputs)[:, : count // 4]
    half = standard_draws(inputs, max(count // 2 - axes.shape[1], 4), seed, stream=Stream.SCOUTS)
    half *= np.where(np.arange(half.shape[1]) % 2, 3.0, min(2.0, 6 / np.sqrt(inputs)))
    return np.hstack([np.zeros((inputs, 1)), axes, -axes, half, -half])


def _walk(event: Event, scouts: Draws, seen: Trial, allowance: int) -> list[Place]:
    """Follow the gradients from the most promising scout in each direction."""
    walkers = []
    most = min(_MOST_WALKERS, (allowance - event.flown) // 3)
    for clause in event.clauses:
        pairs = [
            (aim, z)
            for i, z in enumerate(scouts.T)
            if (aim := _nearest(z, seen.margins[clause, i], seen.slopes[clause, :, i])) is not None
            and np.linalg.norm(aim) < 3 * _FURTHEST
        ]
        pairs.sort(key=lambda pair: np.linalg.norm(pair[0]))
        chosen: list[Place] = []
        for aim, z in pairs:
            if _apart(aim, chosen, 0.3):
                chosen.append(aim)
                if len(chosen) <= max(2, most // len(event.clauses)):
                    walkers.append((aim, z, clause))
    found: list[Place] = []
    for turn in range(_ROUNDS):
        walkers = walkers[: allowance - event.flown]
        if not walkers:
            break
        pace = 1.0 if turn < 8 else 0.5  # full steps can cycle on a curved limit
        longest = _FURTHEST * 3 if turn == 0 else 3
        steps = [
            (aim - z) * min(pace, longest / (np.linalg.norm(aim - z) + 1e-12))
            for aim, z, _ in walkers
        ]
        places = np.array([z + step for (_, z, _), step in zip(walkers, steps, strict=True)])
        there, going = event(places.T), []
        for i, (place, (_, before, clause)) in enumerate(zip(places, walkers, strict=True)):
            aim = _nearest(place, there.margins[clause, i], there.slopes[clause, :, i])
            if aim is None:  # it never got to the station: step back
                going.append(((place + before) / 2, before, clause))
            elif np.linalg.norm(aim - place) < 0.02:
                found.append(aim)
            elif np.linalg.norm(aim) < 3 * _FURTHEST and _apart(
                aim, found + [g[0] for g in going if g[2] == clause], 0.05
            ):
                going.append((aim, place, clause))
        walkers = going
    found += [aim for aim, z, _ in walkers if np.linalg.norm(aim - z) < 1]
    return found


def _feel(event: Event, start: Place, rng: np.random.Generator, each: int) -> Place | None:
    """With no gradient: go from a hit toward the origin as far as it holds, then fit planes to
    hits and misses, each about the foot of the last."""
    ray = start[:, None] * np.linspace(0, 1, 17)
    place, z, hits = (
        ray[:, np.argmax(event(ray).hits)],
        np.empty((len(start), 0)),
        np.empty(0, bool),
    )
    for turn in range(4):
        more = place[:, None] + rng.standard_normal((len(start), each))
        z, hits = np.hstack([z[:, -each:], more]), np.append(hits[-each:], event(more).hits)
        if hits.all() or not hits.any():
            return place if hits.any() or turn else None
        offset, *normal = separate(z.T, hits, 1).coefficients
        place = np.array(normal) * max(-offset, 0.0) / np.dot(normal, normal)
        if np.linalg.norm(place) > _FURTHEST:
            return None
    return place


def _unexplained(hits: Draws, found: list[Place]) -> Draws:
    """Those that lie well short of every region's tangent plane, the likeliest first."""
    for centre in found:
        size = np.linalg.norm(centre)
        slack = 0.2 * np.linalg.norm(hits, axis=0) / np.sqrt(max(len(centre) / 8, 1))
        hits = hits[:, centre @ hits < size * (size - slack)]
    return hits[:, np.argsort(np.linalg.norm(hits, axis=0))]


def search(event: Event, seed: int, allowance: int) -> Regions:
    """The points of the event nearest to the origin, from many starts at once."""
    scouts = _scouts(event.inputs, allowance // 6, seed)
    seen = event(scouts)
    found = _walk(event, scouts, seen, allowance * 2 // 3)
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(Stream.SCOUTS, 1)))
    hits, each = _unexplained(scouts[:, seen.hits], found), max(48, 6 * event.inputs)
    while hits.size and event.flown + 17 + 4 * each <= allowance:
        place = _feel(event, hits[:, 0], rng, each)
        found += [] if place is None else [place]
        hits = _unexplained(hits[:, 1:], found)
    kept: list[Place] = []
    for point in sorted(found, key=np.linalg.norm):
        likely = not kept or point @ point < kept[0] @ kept[0] + 14  # a thousandth of the likeliest
        if likely and np.linalg.norm(point) < _FURTHEST and _apart(point, kept, 0.1):
            kept.append(point)
    centres = np.reshape(kept, (-1, event.inputs)).T
    return Regions(centres, _missed(scouts[:, seen.hits], kept))


def _missed(hits: Draws, kept: list[Place]) -> float:
    """The scouts that hit are a sample of the regions: what share of them fell in none found?"""
    count = hits.shape[1]
    lost = _unexplained(hits, kept).shape[1]
    return lost / max(count - lost, 1)
