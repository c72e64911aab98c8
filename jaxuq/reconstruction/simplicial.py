"""The reconstruction of Trisolini and Colombo: integrate the carried density over simplices.

It uses only the points, their densities and their density gradients. The variable of a marginal is
cut into bins, and each bin, widened by a buffer, gets an alpha shape of its own.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxuq.ensemble import Ensemble, Snapshot
from jaxuq.errors import JaxuqError
from jaxuq.reconstruction import bins
from jaxuq.reconstruction.answers import Marginal
from jaxuq.reconstruction.cloud import Cloud
from jaxuq.reconstruction.distances import hellinger
from jaxuq.reconstruction.mesh import MOST_POINTS, Column, FlatError, Points
from jaxuq.reconstruction.patch import Options, Patch
from jaxuq.reconstruction.pool import checked_column

Mask = Bool[np.ndarray, " point"]
MOST_SAMPLES = 20_000
# The most samples in a slab, by dimension. In five or six, a small mesh misses much of the mass.
_SLAB = {2: 2000, 3: 1000, 4: 500, 5: 1000, 6: 1000}
_NODES = 60_000  # of quadrature, in a slab


class _Samples:
    """The distinct samples that have a density at one station."""

    def __init__(self, snapshot: Snapshot, names: tuple[str, ...], options: Options) -> None:
        self.snapshot, self.options = snapshot, options
        points = np.column_stack([snapshot[name] for name in names])
        log = snapshot.log_density
        score = np.column_stack([snapshot.score[n] for n in names]) if options.gradients else None
        if snapshot.folded.any() and not snapshot.folded[snapshot.reached].all():
            raise JaxuqError(
                f'{snapshot.density_note} Sheets cannot share a mesh: use method="flow".'
            )
        usable = np.flatnonzero(
            np.isfinite(log) & (score is None or np.isfinite(score).all(axis=1))
        )
        self.rows = usable[np.sort(np.unique(points[usable], axis=0, return_index=True)[1])]
        self.points, self.log = points[self.rows], log[self.rows]
        self.score = None if score is None else score[self.rows]
        self.notes: list[str] = []
        self._last: tuple[Mask, Patch] | None = None  # one mesh often serves many questions
        if lost := snapshot.reached.sum() - len(usable):
            self.notes.append(
                f"{lost:,} samples with no density were left out. {snapshot.density_note}"
            )
        if twice := len(usable) - len(self.rows):
            self.notes.append(f"{twice:,} duplicate samples were left out.")

    def column(self, name: str) -> Column:
        return checked_column(self.snapshot, name)[self.rows]

    def patch(self, chosen: Mask) -> Patch:
        if chosen.sum() <= self.points.shape[1] + 1:
            raise FlatError(f"{chosen.sum()} points do not fill {self.points.shape[1]} dimensions.")
        if self._last is None or not np.array_equal(chosen, self._last[0]):
            score = None if self.score is None else self.score[chosen]
            self._last = chosen, Patch(self.points[chosen], self.log[chosen], score, self.options)
        return self._last[1]

    def nothing(self, cause: object) -> JaxuqError:
        return JaxuqError(
            " ".join([f"The simplicial method found no mass here. {cause}", *self.notes])
            + ' Use more samples, fewer bins or a larger alpha, or method="flow".'
        )


def _between(column: Column, low: float, high: float) -> Mask:
    return (column >= low) & (column <= high)


def _at_nodes(column: Column, vertices: np.ndarray, weights: Points) -> Column:
    """An output between samples. One that spans decades, as loads do, varies geometrically."""
    if 0 < 4 * column.min() < column.max():
        return np.exp(np.sum(np.log(column)[vertices] * weights, axis=1))
    return column[0] + np.sum((column - column[0])[vertices] * weights, axis=1)


def _nodes(patch: Patch, columns: Sequence[Column], each: int) -> tuple[list[Column], Column]:
    """`each` random points in every simplex or, for zero, its barycentre: outputs and masses."""
    simplices, corners = np.repeat(patch.kept, each or 1), patch.mesh.simplices.shape[1]
    weights = np.full((len(simplices), corners), 1 / corners)
    if each:
        weights = np.random.default_rng(0).dirichlet(np.ones(corners), len(simplices))
    masses = (
        patch.density_in(simplices, weights) * np.repeat(patch.volumes, each or 1) / (each or 1)
    )
    return [
        _at_nodes(column, patch.mesh.simplices[simplices], weights) for column in columns
    ], masses


class Simplicial:
    def __init__(self, ensemble: Ensemble, options: Options) -> None:
        self.ensemble, self.options, self.names = ensemble, options, ensemble.description.uncertain
        if len(self.names) not in MOST_POINTS or len(ensemble) > MOST_SAMPLES:
            raise JaxuqError(
                f"The simplicial method takes 2 to 6 uncertain inputs and up to {MOST_SAMPLES:,} "
                f'samples, not {len(self.names)} and {len(ensemble):,}. Use method="flow".'
            )
        if ensemble.log_density is None or (options.gradients and ensemble.score is None):
            raise JaxuqError(
                'The simplicial method needs "density" and "score" in propagate\'s track=.'
            )
        self._samples = functools.lru_cache(maxsize=1)(
            lambda row: _Samples(Snapshot(ensemble, row), self.names, options)
        )
        self._cloud = functools.lru_cache(maxsize=4)(self._integrate)

    def density(self, row: int, points: Float[np.ndarray, "point input"]) -> Column:
        """The joint density, from one mesh of all samples."""
        samples = self._samples(row)
        try:
            return samples.patch(np.ones(len(samples.rows), bool)).density(points)
        except FlatError as error:
            raise samples.nothing(error) from None

    def _paper_bin(
        self, samples: _Samples, columns: list[Column], box: Sequence[Sequence[float]]
    ) -> tuple[list[Column], Column]:
        """The extended bin's barycentres, scaled by the mean of the two volumes over its own."""
        pairs = list(zip(columns, box, strict=False))
        inner = np.all([_between(column, *ends) for column, ends in pairs], axis=0)
        reach = [self.options.buffer * (high - low) for low, high in box]
        outer = np.all(
            [_between(c, lo - r, hi + r) for (c, (lo, hi)), r in zip(pairs, reach, strict=True)],
            axis=0,
        )
        patch = samples.patch(outer)
        try:
            within = samples.patch(inner).volumes.sum()
        except FlatError:
            within = 0.0
        values, masses = _nodes(patch, [column[outer] for column in columns], 0)
        values[0] = np.clip(values[0], box[0][0], box[0][1])
        return values, masses * 0.5 * (1 + within / (patch.volumes.sum() or 1.0))

    def _clipped_slab(
        self, samples: _Samples, columns: list[Column], ranks: np.ndarray, part: np.ndarray
    ) -> tuple[list[Column], Column]:
        """Quadrature nodes of an extended slab, of which only those inside the slab are kept."""
        order, reach = np.sort(columns[0]), int(self.options.buffer * len(part))
        outer = _between(ranks, part[0] - reach, part[-1] + reach)
        patch = samples.patch(outer)
        each = -(-_NODES // max(len(patch.kept), 1))
        values, masses = _nodes(patch, [column[outer] for column in columns], each)
        high = order[part[-1] + 1] if part[-1] + 1 < len(order) else np.inf
        inside = (values[0] >= order[part[0]]) & (values[0] < high)
        return [value[inside] for value in values], masses[inside]

    def _integrate(self, row: int, names: tuple[str, ...]) -> tuple[Cloud, str]:
        samples = self._samples(row)
        if not len(samples.rows):
            raise samples.nothing("")
        columns = [samples.column(name) for name in names]
        columns.insert(
            0, next((c for c in columns if np.ptp(c)), samples.points[:, 0])
        )  # to cut along
        if self.options.rescale == "paper":
            edges = np.linspace(columns[0].min(), columns[0].max(), 21)
            jobs = [
                functools.partial(self._paper_bin, samples, columns, [e])
                for e in itertools.pairwise(edges)
            ]
        else:
            ranks, count = np.argsort(np.argsort(columns[0])), len(columns[0])
            parts = np.array_split(np.arange(count), -(-count // _SLAB[len(self.names)]))
            jobs = [
                functools.partial(self._clipped_slab, samples, columns, ranks, p) for p in parts
            ]
        pieces, note = _gather(samples, jobs)
        pieces = [piece for piece in pieces if piece is not None]
        masses = np.concatenate([mass for _, mass in pieces])
        values = tuple(
            np.concatenate(part) for part in zip(*(v[1:] for v, _ in pieces), strict=True)
        )
        if self.options.normalise:
            masses *= samples.snapshot.reached.mean() / masses.sum()
        return Cloud(names, values, masses * len(masses), "simplicial"), note

    def cloud(self, row: int, names: tuple[str, ...], size: int = 0) -> Cloud:
        return self._cloud(row, names)[0]

    def marginal(
        self, row: int, names: tuple[str, ...], edges: bins.Edges, counted: Marginal
    ) -> Marginal:
        """`counted` is the histogram of the same trajectories, which gives the error alone."""
        if self.options.rescale == "paper":
            samples = self._samples(row)
            columns = [samples.column(name) for name in names]
            boxes = itertools.product(*map(itertools.pairwise, edges))
            pieces, note = _gather(
                samples, [functools.partial(self._paper_bin, samples, columns, b) for b in boxes]
            )
            mass = np.reshape(
                [piece[1].sum() if piece else 0.0 for piece in pieces], counted.mass.shape
            )
            if self.options.normalise:
                mass *= counted.total / mass.sum()
        else:
            cloud, note = self._cloud(row, names)
            mass = bins.histogram(cloud.columns, cloud.weights, edges) / len(cloud.weights)
        # The two are independent enough that their squared distances from the truth add.
        square = max(hellinger(mass, counted.mass) ** 2 - counted.error**2, counted.error**2 / 2)
        return dataclasses.replace(
            counted, mass=mass, error=float(np.sqrt(square)), method="simplicial", note=note
        )


def _gather(samples: _Samples, jobs: list) -> tuple[list[tuple[list[Column], Column] | None], str]:
    """Each bin's nodes, or None if it has none, and a note of what was left out."""
    pieces, cause = [], "No simplex passes the alpha test."
    for job in jobs:
        try:
            piece = job()
            pieces.append(piece if piece[1].any() else None)
        except FlatError as error:
            pieces.append(None)
            cause = str(error)
    if not any(pieces):
        raise samples.nothing(cause)
    notes = list(samples.notes)
    if empty := pieces.count(None):
        notes.append(
            f"{empty} of {len(pieces)} bins hold no mass: too few samples, or no simplex within "
            "alpha."
        )
    return pieces, " ".join(notes)
