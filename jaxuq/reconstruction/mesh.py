"""Delaunay meshes, their alpha shapes, and interpolation on them."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.spatial
from jaxtyping import Float, Int

from jaxuq.errors import JaxuqError

Points = Float[np.ndarray, "point axis"]
Column = Float[np.ndarray, " point"]

NEIGHBOUR_RULES = {"minimum": np.min, "mean": np.mean, "median": np.median, "maximum": np.max}
ALPHA_RULES = (*NEIGHBOUR_RULES, "cross-validation")
# The most points in one mesh, by dimension: about two million simplices.
MOST_POINTS = {2: 1_000_000, 3: 300_000, 4: 60_000, 5: 12_000, 6: 2_200}


class FlatError(JaxuqError):
    """Points that do not fill their space."""


class Mesh:
    """The Delaunay simplices of some points, with their volumes and circumradii."""

    def __init__(self, points: Points) -> None:
        count, axes = points.shape
        if count > MOST_POINTS[axes]:
            raise JaxuqError(
                f"A mesh of {count:,} points in {axes} dimensions is too large: the limit is "
                f'{MOST_POINTS[axes]:,}. Use fewer samples, more bins, or method="flow".'
            )
        try:
            self.delaunay = scipy.spatial.Delaunay(points)
        except scipy.spatial.QhullError:
            raise FlatError(f"{count} points do not fill {axes} dimensions.") from None
        self.points, self.simplices = points, self.delaunay.simplices
        edges = points[self.simplices[:, 1:]] - points[self.simplices[:, :1]]
        self.volumes = np.abs(np.linalg.det(edges)) / math.factorial(axes)
        self._edges = edges

    @property
    def radii(self) -> Float[np.ndarray, " simplex"]:
        """A circumcentre c has 2 e . c = e . e for each edge e from the first vertex."""
        solid, radii = self.volumes > 0, np.full(len(self.volumes), np.inf)
        edges = self._edges[solid]
        centres = np.linalg.solve(2 * edges, np.sum(edges**2, axis=2, keepdims=True))
        radii[solid] = np.linalg.norm(centres[..., 0], axis=1)
        return radii

    def shape(self, alpha: float) -> Int[np.ndarray, " kept"]:
        """The numbers of the simplices in the alpha shape."""
        return np.flatnonzero(self.volumes > 0 if alpha == np.inf else self.radii < alpha)

    def locate(self, points: Points) -> tuple[Int[np.ndarray, " point"], Points]:
        """Each point's simplex, or -1 outside the hull, and its barycentric coordinates."""
        found = self.delaunay.find_simplex(points)
        transform = self.delaunay.transform[found]
        weights = np.einsum("pij,pj->pi", transform[:, :-1], points - transform[:, -1])
        return found, np.column_stack([weights, 1 - weights.sum(axis=1)])


def interpolate(
    corners: Float[np.ndarray, "point vertex axis"],
    weights: Float[np.ndarray, "point vertex"],
    values: Float[np.ndarray, "point vertex"],
    gradients: Float[np.ndarray, "point vertex axis"] | None = None,
) -> Column:
    """Barycentric interpolation. With gradients it is the reduced dual Taylor form (Kraaijpoel and
    van Leeuwen, 2010): each vertex gives f + grad f . (x - vertex) / 2, exact for a quadratic."""
    if gradients is not None:
        offsets = np.einsum("pv,pva->pa", weights, corners)[:, None] - corners
        values = values + 0.5 * np.einsum("pva,pva->pv", gradients, offsets)
    return np.einsum("pv,pv->p", weights, values)


def choose_alpha(points: Points, rule: float | str) -> float:
    if not isinstance(rule, str):
        return rule
    if rule in NEIGHBOUR_RULES:
        distances = scipy.spatial.KDTree(points).query(points, k=2)[0][:, 1]
        return float(NEIGHBOUR_RULES[rule](distances))
    return _cross_validate(points)


@dataclass
class _Fold:
    radii: Column  # rising
    volumes: Column  # of the shape up to each radius
    needed: float  # the least alpha that keeps the held-out points


def _cross_validate(points: Points, count: int = 5) -> float:
    """The alpha of least mean volume whose shapes hold the held-out points of all folds.

    A held-out point beyond the convex hull is in no shape at all, so it is not counted.
    """
    folds = []
    for held in np.array_split(np.random.default_rng(0).permutation(len(points)), count):
        mesh = Mesh(np.delete(points, held, axis=0))
        radii, found = mesh.radii, mesh.delaunay.find_simplex(points[held])
        order = np.argsort(radii)
        volumes = np.append(0.0, np.cumsum(mesh.volumes[order]))
        folds.append(_Fold(radii[order], volumes, radii[found[found >= 0]].max(initial=0.0)))
    needed, hull = max(f.needed for f in folds), max(f.volumes[-1] for f in folds)
    if not 0 < needed < np.inf:
        return np.inf

    def score(log_alpha: np.ndarray) -> float:
        alpha = np.exp(log_alpha[0])
        if alpha <= needed:
            return 2 * hull * needed / alpha  # worse than any alpha that passes
        return float(np.mean([f.volumes[np.searchsorted(f.radii, alpha)] for f in folds]))

    radii = np.concatenate([f.radii[np.isfinite(f.radii)] for f in folds])
    best = scipy.optimize.differential_evolution(
        score,
        [(np.log(radii.min()), np.log(2 * radii.max()))],
        strategy="best1bin",
        popsize=40,
        maxiter=60,
        mutation=0.5,
        recombination=0.7,
        tol=0,
        polish=False,
        rng=0,  # pyright: ignore[reportCallIssue]
    )
    return float(np.exp(best.x[0]))
