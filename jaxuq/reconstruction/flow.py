"""The flow method: model each output as a function of the inputs, and push many points through."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.distributions import Joint, standard_draws
from jaxuq.ensemble import Ensemble, Snapshot
from jaxuq.reconstruction import kernel
from jaxuq.reconstruction.cloud import Cloud, Column
from jaxuq.reconstruction.fit import Fit, Points
from jaxuq.reconstruction.histogram import checked_column
from jaxuq.reconstruction.polynomial import HIGHEST, Polynomials

FEWEST = 8  # trajectories at a station, for a fit and its test
_DOUBTED = 2**16  # points on which model error is tried
_CHECKS = 4096


class Coordinates:
    """Inputs with unit variance and no correlation, in which the flow is smooth.

    A bounded input keeps its own units, since its map from a normal variable flattens in the tails.
    """

    def __init__(self, joint: Joint) -> None:
        self.marginals = joint.marginals
        identity = np.eye(len(joint.marginals))
        self.mix = identity if joint.correlation is None else np.linalg.cholesky(joint.correlation)
        if any(d.bounded for d in self.marginals) and np.linalg.cond(self.mix) > 10:
            self.mix = identity  # unmixing would magnify the bend between the two scales

    def __call__(self, inputs: Any) -> Points:
        scaled = [
            (x - d.from_normal(0.0)) / d.spread if d.bounded else d.to_normal(x)
            for d, x in zip(self.marginals, inputs, strict=True)
        ]
        return (np.linalg.inv(self.mix) @ scaled).T

    def slopes(self, inputs: Any, jacobian: Float[np.ndarray, "input point"]) -> Points:
        """Derivatives by the inputs, as derivatives by the coordinates."""
        pairs = zip(self.marginals, inputs, strict=True)
        stretch = [d.spread + 0 * x if d.bounded else d.stretch(x) for d, x in pairs]
        return (jacobian * stretch).T @ self.mix


@dataclass(frozen=True, eq=False)
class Surrogate:
    """One output at one station. It may model the logarithm."""

    fit: Fit
    logarithmic: bool
    rough: bool  # whether a better fit is worth a try
    caution: float = 1.0  # how much worse it did on further trajectories

    def __call__(self, points: Points) -> Column:
        modelled = self.fit.model(points)
        return np.exp(modelled) if self.logarithmic else modelled

    def doubt(self, points: Points, values: Column) -> Column:
        doubt = self.caution * self.fit.doubt(
            points, np.log(values) if self.logarithmic else values
        )
        return values * doubt if self.logarithmic else doubt


def _bend(points: Points, values: Column, slopes: Points) -> float:
    return float(np.std(values - points @ slopes.mean(axis=0)) / np.std(values))


class Models:
    """The fits of an ensemble with Jacobians, each made when first asked for and then kept.

    `sample` may hold further trajectories without Jacobians, which serve as a further test. `fits`
    is the store of kernels, which outlives a change of sample.

    A quick fit is a quadratic. A `thorough` one tries higher degrees, and then a kernel.
    """

    def __init__(self, design: Ensemble, sample: Ensemble, fits: dict[Any, Fit]) -> None:
        self.design, self.sample, self.fits = design, sample, fits
        self.coordinates = Coordinates(design.joint)
        self.inputs = self._inputs(design)
        self.points = self.coordinates(self.inputs)
        self._surrogates = functools.cache(self._surrogate)
        self._polynomials = functools.lru_cache(maxsize=4)(
            lambda usable: Polynomials(self.points[np.frombuffer(usable, bool)])
        )
        self.border = functools.cache(self._border)

    def _inputs(
        self, ensemble: Ensemble, part: slice = slice(None)
    ) -> Float[np.ndarray, "input point"]:
        return np.array([ensemble.inputs[name][part] for name in ensemble.description.uncertain])

    @functools.cached_property
    def checks(self) -> tuple[slice, Points]:
        part = slice(-_CHECKS, None) if len(self.sample) > len(self.design) else slice(0)
        return part, self.coordinates(self._inputs(self.sample, part))

    def _height(self, row: int) -> Column | None:
        """Above the ground, at a time station that flights may have landed before."""
        about = self.design.description
        if about.axis != "time" or about.ground is None or row >= len(about.levels):
            return None
        return Snapshot(self.design, row).continued("altitude") - about.ground

    def surrogate(self, row: int, name: str, thorough: bool = True) -> Surrogate | None:
        """None if too few trajectories reached the station."""
        quick = self._surrogates(row, name, False)
        return self._surrogates(row, name, True) if thorough and quick and quick.rough else quick

    def _surrogate(self, row: int, name: str, thorough: bool) -> Surrogate | None:
        snapshot = Snapshot(self.design, row)
        values = checked_column(snapshot, name)
        slopes = self.coordinates.slopes(self.inputs, snapshot.continued_jacobian(name))
        usable = np.isfinite(values) & np.isfinite(slopes).all(axis=1)
        if (height := self._height(row)) is not None and usable.any():
            usable &= height > -np.nanstd(height)  # what happens deep below the ground is no help
        if usable.sum() < FEWEST:
            return None
        data = (self.points[usable], values[usable], slopes[usable])
        logarithmic = False
        if 0 < 2 * data[1].min() < data[1].max():
            logs = (data[0], np.log(data[1]), data[2] / data[1][:, None])
            steep = np.linalg.norm(logs[2], axis=1)
            # An output that heads for zero and may cross it, as altitude does, has no logarithm.
            levels_off = steep[np.argmin(data[1])] < 4 * np.quantile(steep, 0.75)
            decades = data[1].max() > 50 * data[1].min()
            logarithmic = bool(levels_off and (decades or _bend(*logs) < _bend(*data)))
            data = logs if logarithmic else data
        fit, rough = self._polynomials(usable.tobytes()).fit(*data[1:], HIGHEST if thorough else 2)
        if thorough and rough:
            self.fits[row, name] = self.fits.get((row, name)) or kernel.fit(*data)
            fit = min(fit, self.fits[row, name], key=lambda fit: fit.loss)
        part, points = self.checks
        truth = Snapshot(self.sample, row)[name][part]
        if not (seen := np.isfinite(truth)).any() or not fit.error:
            return Surrogate(fit, logarithmic, rough)
        truth = np.log(np.maximum(truth[seen], 1e-300)) if logarithmic else truth[seen]
        miss = np.sqrt(np.mean((fit.model(points[seen]) - truth) ** 2))
        return Surrogate(fit, logarithmic, rough, max(1.0, miss / fit.error))

    def _border(self, row: int) -> tuple[Any, float] | None:
        """A function of the coordinates that is positive where the station is reached, and the
        share of trajectories that it may get wrong. None if all reach it, with room to spare."""
        about, snapshot = self.design.description, Snapshot(self.design, row)
        part, checks = self.checks
        points = np.vstack([self.points, checks])
        reached = np.concatenate([snapshot.reached, Snapshot(self.sample, row).reached[part]])
        options = []
        height = self._height(row)
        near = (
            height is not None
            and np.isfinite(height).any()
            and np.nanmin(height) < 6 * np.nanstd(height)
        )
        if near and (model := self.surrogate(row, "altitude")):
            options.append((lambda at: model(at) - about.ground, 0.0))
        if not reached.all():
            options.append(
                (_separating_plane(points, reached), (1 + points.shape[1] / 2) / len(points))
            )
        scored = [
            (margin, slack + np.mean((margin(points) > 0) != reached)) for margin, slack in options
        ]
        return min(scored, key=lambda option: option[1], default=None)


def _separating_plane(points: Points, positive: np.ndarray) -> Any:
    """Logistic regression, with just enough of a penalty to have a solution."""
    import scipy.optimize  # slow to import
    import scipy.special

    rows = np.column_stack([points, np.ones(len(points))]) * np.where(positive, 1.0, -1.0)[:, None]

    def loss(w: Column) -> tuple[float, Column]:
        value = np.logaddexp(0, -rows @ w).sum() + 1e-3 * w @ w
        return value, 2e-3 * w - rows.T @ scipy.special.expit(-rows @ w)

    w = scipy.optimize.minimize(loss, np.zeros(rows.shape[1]), jac=True).x
    return lambda at: at @ w[:-1] + w[-1]


class Flow:
    """Scrambled Sobol points of `joint`, pushed through `models`."""

    def __init__(self, models: Models, joint: Joint) -> None:
        self.models, self.joint = models, joint
        self._points = np.empty((0, len(joint.marginals)))
        self._pushed = functools.lru_cache(maxsize=48)(self._push)
        self._weights = functools.lru_cache(maxsize=8)(self._survive)

    def points(self, size: int) -> Points:
        if len(self._points) < size:
            seed = self.models.design.description.seed // 2 + 2**62  # apart from the trajectories'
            draws = standard_draws(len(self.joint.marginals), size, seed)
            self._points = self.models.coordinates(self.joint.from_normal(draws))
        return self._points[:size]

    def _push(self, surrogate: Surrogate, size: int) -> tuple[Column, Column]:
        """The output at the points, and its doubt at the first of them."""
        column = surrogate(self.points(size))
        return column, surrogate.doubt(self.points(size)[:_DOUBTED], column[:_DOUBTED])

    def _survive(self, row: int, size: int) -> tuple[Column, Column | None]:
        """Which points reach the station, and which of the first would under a stricter border."""
        if (border := self.models.border(row)) is None:
            return np.ones(size), None
        margin, wrong = border[0](self.points(size)), border[1]
        first = margin[:_DOUBTED]
        if self.models.design.description.axis == "time" and not wrong:
            stricter = np.abs(self._pushed(self.models.surrogate(row, "altitude"), size)[1])
        else:
            stricter = np.quantile(first, min(1.0, np.mean(first <= 0) + wrong))
        return 1.0 * (margin > 0), 1.0 * (first > np.maximum(stricter, 0.0))

    def cloud(
        self, row: int, names: tuple[str, ...], size: int, thorough: bool = True
    ) -> Cloud | None:
        """None if too few trajectories reached the station for a fit."""
        surrogates = [self.models.surrogate(row, name, thorough) for name in names]
        if not all(surrogates):
            return None
        pushed = [self._pushed(surrogate, size) for surrogate in surrogates]
        columns, (weights, stricter) = tuple(c for c, _ in pushed), self._weights(row, size)
        first = tuple(column[:_DOUBTED] for column in columns)
        doubts = [] if stricter is None else [Cloud(names, first, stricter, "flow")]
        for i, (_, doubt) in enumerate(pushed):
            # The error's signs may cancel by chance in a statistic. Its size cannot.
            for shift in (doubt, np.abs(doubt)):
                moved = (*first[:i], first[i] + shift, *first[i + 1 :])
                doubts.append(Cloud(names, moved, weights[:_DOUBTED], "flow"))
        return Cloud(names, columns, weights, "flow", tuple(doubts))
