"""The surface in the space of inputs that parts two kinds of trajectory."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxuq.reconstruction.fit import Column, Doubts, Model, Points
from jaxuq.reconstruction.polynomial import Polynomial, terms_of

_MOST_TERMS, _MOST_POINTS = 130, 2**14
_HALVES = (16, 32, 64)  # each takes alternate runs of this length


class Border(NamedTuple):
    margin: Model  # positive inside
    doubts: Doubts
    cost: float = 0.0  # trajectories on the wrong side, and a charge for freedom


def separate(points: Points, inside: Bool[np.ndarray, " point"], degree: int) -> Polynomial:
    """Logistic regression, with just enough of a penalty to have a solution."""
    import scipy.optimize  # slow to import
    import scipy.special

    terms = terms_of(points.shape[1], degree)
    rows = (terms.at(points, degree) * np.where(inside, 1.0, -1.0)).T
    penalty = 1e-5 * 10.0**terms.orders  # of all that fit, the flattest

    def loss(w: Column) -> tuple[float, Column]:
        value = np.logaddexp(0, -rows @ w).sum() + penalty @ w**2 / 2
        return value, penalty * w - scipy.special.expit(-rows @ w) @ rows

    def curvature(w: Column) -> Float[np.ndarray, "term term"]:
        p = scipy.special.expit(rows @ w)
        near = np.abs(p - 0.5) < 0.5 - 1e-9
        return (rows[near].T * (p * (1 - p))[near]) @ rows[near] + np.diag(penalty)

    options = {"gtol": 1e-3, "maxiter": 60, "max_trust_radius": 1e5, "initial_trust_radius": 10}
    found = scipy.optimize.minimize(
        loss,
        np.zeros(len(penalty)),
        jac=True,
        hess=curvature,
        method="trust-exact",
        options=options,
    )
    return Polynomial(terms, 0.0, found.x, float)


def fit_border(points: Points, inside: Bool[np.ndarray, " point"]) -> Border:
    """The polynomial surface of the lowest degree that pays."""
    if len(points) > _MOST_POINTS:  # but none of a rare kind is left out
        rare = inside == (inside.mean() < 0.5)
        kept = (np.arange(len(points)) < _MOST_POINTS) | (rare & (rare.mean() < 1e-3))
        points, inside = points[kept], inside[kept]
    best = None
    for degree in (1, 2, 3):
        count = terms_of(points.shape[1], 1).count(degree)
        if best and (count > _MOST_TERMS or count / 2 >= best[0]):
            break
        margin = separate(points, inside, degree)
        cost = np.count_nonzero((margin(points) > 0) != inside) + count / 2
        best = min(best or (np.inf, margin), (cost, margin), key=lambda option: option[0])
    assert best is not None
    cost, margin = best
    values = margin(points)
    wrong = np.count_nonzero((values > 0) != inside)
    nearest = np.argsort(np.abs(values))
    # The surface may be out by as many trajectories, net, as chance gives of those it is unsure of.
    near = nearest[: int(4 * cost) + 8]
    shift = np.abs(values[near]).max() / len(near) * (3 * np.sqrt(cost) + wrong / 2)
    # It may tilt too. A fit on half of the trajectories shows how, and is about twice as far out.
    # One half may agree by chance, so there are several.
    near, rivals = nearest[: max(len(near), len(points) // 4)], []
    for run in _HALVES:
        half = np.arange(len(points)) // run % 2 == 0
        if inside[half].any() and not inside[half].all():
            rival = separate(points[half], inside[half], margin.terms.degree)
            rivals.append((np.std(values[near]) / (np.std(rival(points[near])) or np.inf), rival))

    def doubts(at: Points, margins: Column) -> list[Column]:
        tilts = [
            0.7 * (scale * rival(at) - margins) / len(rivals) ** 0.5 for scale, rival in rivals
        ]
        return [np.full(len(at), -shift), *tilts]

    return Border(margin, doubts, float(cost))
