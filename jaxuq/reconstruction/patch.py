"""The density interpolated over one group of samples."""

import itertools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxuq.errors import JaxuqError, check_number, unknown
from jaxuq.reconstruction import mesh as meshes
from jaxuq.reconstruction.mesh import Column, FlatError, Mesh, Points


@dataclass(frozen=True)
class Options:
    """The simplicial method's settings. `docs/paper.md` explains and measures each."""

    alpha: float | str = np.inf
    gradients: bool = True
    logarithmic: bool = True
    straighten: bool = True
    rescale: str = "clip"
    buffer: float = 0.5
    normalise: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.alpha, str):
            if self.alpha not in meshes.ALPHA_RULES:
                raise unknown("rule for alpha", self.alpha, meshes.ALPHA_RULES)
        elif not self.alpha > 0:
            raise JaxuqError(f"alpha must be positive, or the name of a rule, not {self.alpha}.")
        if self.rescale not in ("clip", "paper"):
            raise unknown("rescale", self.rescale, ("clip", "paper"))
        check_number("buffer", self.buffer, 0.0, equal=True)


class _Frame:
    """Coordinates in which the points have unit covariance and, if `straighten`, no bend.

    Straightening takes from each principal component its fit by a polynomial in the larger ones.
    That is a shear, so it keeps volumes, and with them the density.
    """

    def __init__(self, points: Points, straighten: bool) -> None:
        count, axes = points.shape
        self.centre, spread = points.mean(axis=0), points.std(axis=0)
        if count <= axes + 1 or not spread.all():
            raise FlatError(f"{count} points do not fill {axes} dimensions.")
        _, sizes, turn = np.linalg.svd((points - self.centre) / spread, full_matrices=False)
        if sizes[-1] < 1e-9 * sizes[0]:
            raise FlatError("The points are flat in one direction.")
        self.matrix = turn.T / spread[:, None] / sizes * np.sqrt(count)
        self.shears: list[tuple[int, list[tuple[int, ...]], Column]] = []
        self.scale = np.ones(axes)
        white = self(points)
        for axis in range(1, axes) if straighten else ():
            for degree in (3, 2):
                terms = [
                    t
                    for d in range(degree + 1)
                    for t in itertools.combinations_with_replacement(range(axis), d)
                ]
                if 3 * len(terms) <= count:
                    basis = _monomials(white, terms)
                    fit = np.linalg.lstsq(basis, white[:, axis])[0]
                    if 1e-7 < (left := np.std(white[:, axis] - basis @ fit)) < 0.7:
                        self.shears.append((axis, terms, fit))
                        self.scale[axis] = 1 / left
                    break
        self.log_volume = -np.linalg.slogdet(self.matrix * self.scale)[1]  # of a unit cube here

    def __call__(self, points: Points) -> Points:
        white = (points - self.centre) @ self.matrix
        straight = white.copy()
        for axis, terms, fit in self.shears:
            straight[:, axis] -= _monomials(white, terms) @ fit
        return straight * self.scale

    def gradients(self, points: Points, gradients: Points) -> Points:
        """Gradients by the original variables, as gradients by these."""
        # The frame is a polynomial, so a complex step gives its derivative exactly.
        steps = 1e-30j * np.eye(points.shape[1])
        jacobian = np.stack([np.imag(self(points + step)) * 1e30 for step in steps], axis=1)
        return np.linalg.solve(jacobian, gradients[..., None])[..., 0]


def _monomials(points: Points, terms: list[tuple[int, ...]]) -> Points:
    return np.column_stack([points[:, list(term)].prod(axis=1) for term in terms])


class Patch:
    """The alpha shape of some samples, and the density on it. It may raise `FlatError`."""

    def __init__(
        self, points: Points, log_density: Column, score: Points | None, options: Options
    ) -> None:
        self.options, self.frame = options, _Frame(points, options.straighten)
        self.mesh = Mesh(self.frame(points))
        self.kept = self.mesh.shape(meshes.choose_alpha(self.mesh.points, options.alpha))
        self.log_density = log_density
        self.score = None if score is None else self.frame.gradients(points, score)

    @property
    def volumes(self) -> Column:
        """Of the kept simplices, in the original variables."""
        return self.mesh.volumes[self.kept] * np.exp(self.frame.log_volume)

    def density_in(
        self, simplices: Int[np.ndarray, " point"], weights: Float[np.ndarray, "point vertex"]
    ) -> Column:
        vertices = self.mesh.simplices[simplices]
        corners, logs = self.mesh.points[vertices], self.log_density[vertices]
        score = None if self.score is None else self.score[vertices]
        if self.options.logarithmic:
            # Where a simplex spans a fold of the cloud the expansion can overshoot without bound.
            found = meshes.interpolate(corners, weights, logs, score)
            return np.exp(
                np.minimum(found, np.minimum(logs.max(axis=1) + 2, self.log_density.max() + 0.5))
            )
        values = np.exp(logs)
        gradients = None if score is None else values[..., None] * score
        return np.maximum(meshes.interpolate(corners, weights, values, gradients), 0.0)

    def density(self, points: Points) -> Column:
        """Zero outside the shape."""
        found, weights = self.mesh.locate(self.frame(points))
        inside, density = np.isin(found, self.kept), np.zeros(len(points))
        density[inside] = self.density_in(found[inside], weights[inside])
        return density
