"""The questions that can be asked at one station."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from jaxuq.ensemble import Limits, Snapshot
from jaxuq.errors import JaxuqError, concrete
from jaxuq.reconstruction import bins as binning, cloud as clouds, sphere
from jaxuq.reconstruction.answers import Estimate, Marginal, Probability
from jaxuq.reconstruction.cloud import Cloud
from jaxuq.reconstruction.footprint import Footprint, footprint
from jaxuq.reconstruction.sensitivity import Sensitivity
from jaxuq.reconstruction.simplicial import Simplicial

if TYPE_CHECKING:
    from jaxuq.analysis.result import Result

_Answer = TypeVar("_Answer", bound=Any)
_PLACE = ("longitude", "latitude")


def check_limits(limits: dict[str, Any]) -> dict[str, Limits]:
    checked = {}
    for name, span in limits.items():
        try:
            low, high = (None if end is None else concrete(end) for end in span)
        except (TypeError, ValueError):
            raise JaxuqError(
                f"Give the limits of {name} as (low, high), with None for an open end."
            ) from None
        if not (-np.inf if low is None else low) <= (np.inf if high is None else high):
            raise JaxuqError(f"The limits of {name} must be (low, high) in that order, not {span}.")
        checked[name] = (low, high)
    return checked


def check_share(name: str, value: float) -> float:
    if not 0 < (concrete(value) or 0) < 1:
        raise JaxuqError(f"{name} must lie between 0 and 1, not {value}.")
    return float(value)


class StationResult:
    """The distribution at one station, in SI units.

    Marginals and probabilities are shares of all flights. Means, deviations and quantiles are
    those of the flights that reach the station.
    """

    def __init__(self, result: "Result", row: int) -> None:
        self._result, self._row = result, row

    def _clouds(self, names: tuple[str, ...], size: int = 0, thorough: bool = True) -> list[Cloud]:
        size = size or self._result._points // 4  # a single number needs fewer than a marginal
        found = [source.cloud(self._row, names, size, thorough) for source in self._result._sources]
        return [cloud for cloud in found if cloud is not None and cloud.weights.any()] or [
            self._result._histogram.cloud(self._row, names)
        ]

    def _require_flights(self) -> None:
        ensemble = self._result.ensemble
        if not Snapshot(ensemble, self._row).reached.any():
            raise JaxuqError(
                f"No trajectory reached the station at {ensemble.stations[self._row]!r} "
                f"({ensemble.tally()}), so it has no statistics. Ask at an earlier station. "
                + " ".join(ensemble.description.notes)
            )

    def _least(self, answers: Iterable[_Answer]) -> _Answer:
        """The answer with the least error: a poor model gives way to the real trajectories."""
        return self._result._histogram.exact(min(answers, key=lambda answer: answer.error))

    def _best(self, names: tuple[str, ...], ask: Callable[[Cloud], _Answer]) -> _Answer:
        self._require_flights()
        return self._least(map(ask, self._clouds(names)))

    @property
    def reached(self) -> Probability:
        """The probability that a flight gets here."""
        return self._least(cloud.probability({}) for cloud in self._clouds(()))

    def marginal(self, *names: str, bins: Any = 40, range: Any = None) -> Marginal:
        """The distribution of one output or two. `bins` and `range` are as in NumPy."""
        if len(names) not in (1, 2) or not all(isinstance(name, str) for name in names):
            raise JaxuqError('A marginal takes one name or two, as in marginal("speed", bins=40).')
        self._require_flights()
        found = self._clouds(names, self._result._points if len(names) == 1 else 2**20)
        edges = binning.make_edges([c[found[0].weights > 0] for c in found[0].columns], bins, range)
        return self._least(cloud.marginal(edges) for cloud in found)

    def _certain(self, limits: dict[str, Limits]) -> Probability | None:
        """Far from its limits a window needs no careful fit: the answer, if quick ones, their
        doubts and the trajectories all agree that it is zero, or one."""
        if self._result._flow is None:
            return None
        self._require_flights()
        found = self._clouds(tuple(limits), thorough=False)
        answers = [cloud.probability(limits) for cloud in found]
        doubted = [doubt.probability(limits) for doubt in found[0].doubts]
        return self._least(answers) if {*answers, *doubted} in ({0.0}, {1.0}) else None

    def probability(self, **limits: Limits) -> Probability:
        """Of getting here with every named output in its `(low, high)`. None is an open end."""
        limits = check_limits(limits)
        if (certain := self._certain(limits)) is not None:
            return certain
        return self._best(tuple(limits), lambda cloud: cloud.probability(limits))

    def mean(self, name: str) -> Estimate:
        return self._best((name,), lambda cloud: cloud.estimate(clouds.mean))

    def std(self, name: str) -> Estimate:
        """The standard deviation."""
        return self._best((name,), lambda cloud: cloud.estimate(clouds.deviation))

    def quantile(self, name: str, probability: float) -> Estimate:
        """The value below which the output lies with this probability."""
        share = check_share("A quantile's probability", probability)
        return self._best((name,), lambda cloud: clouds.quantile(cloud, share))

    def _on_planet(self, names: tuple[str, str]) -> bool:
        return tuple(names) == _PLACE and self._result.description.radius is not None

    def footprint(self, probability: float = 0.99, *, of: tuple[str, str] = _PLACE) -> Footprint:
        """The smallest region that holds this share of the flights that get here.

        `of` names two other outputs, to be taken as plane coordinates.
        """
        share, about = (
            check_share("A footprint's probability", probability),
            self._result.description,
        )
        self._require_flights()
        options = self._clouds(tuple(of), 2**18 if share < 0.9991 else 2**20)
        # Choose by a coarse marginal, since a footprint's own error is costly to find.
        edges = binning.make_edges(
            [c[options[0].weights > 0] for c in options[0].columns], 12, None
        )
        cloud, plane = min(options, key=lambda cloud: cloud.marginal(edges).error), sphere.Plane()
        if self._on_planet(of):
            longitude, latitude = (column[cloud.weights > 0][:4096] for column in cloud.columns)
            plane = sphere.EqualArea(longitude, latitude, about.radius or 1.0, about.flattening)
        return footprint(cloud, plane, share)

    def probability_inside(self, polygon: Any, *, of: tuple[str, str] = _PLACE) -> Probability:
        """Of getting here within these (longitude, latitude) corners, joined by great circles."""
        inside = sphere.inside_polygon(polygon, self._on_planet(of))
        return self._best(tuple(of), lambda cloud: cloud.share(inside))

    def sensitivity(self, name: str) -> Sensitivity:
        """What drives an output: `first`, `total`, `shapley`, `bound` and `local`, by input."""
        self._require_flights()
        flow, core = self._result._flow, self._result._core
        if flow is None:
            raise JaxuqError('Sensitivities need method="flow", and drawn samples with Jacobians.')
        return Sensitivity(flow.models, core, flow.joint, self._row, name, 1 - self.reached)

    def density(self, **values: Any) -> Any:
        """The interpolated joint density of the uncertain variables, for the simplicial method."""
        raise JaxuqError(
            'Only method="simplicial" interpolates the joint density. jaxuq.density gives it '
            "exactly."
        )

    def __repr__(self) -> str:
        return f"<{self._result.description.name!r} at {self._result.stations[self._row]!r}>"


class SimplicialStationResult(StationResult):
    """The method has no measure of its own error, so the histogram of its samples supplies one."""

    def __init__(self, result: "Result", row: int, simplicial: Simplicial) -> None:
        super().__init__(result, row)
        self._simplicial = simplicial

    def _best(self, names: tuple[str, ...], ask: Callable[[Cloud], _Answer]) -> _Answer:
        counted, found = super()._best(names, ask), ask(self._simplicial.cloud(self._row, names))
        return type(found)(found, np.hypot(found - counted, counted.error), found.method)

    @property
    def reached(self) -> Probability:
        """The total mass that the method finds."""
        return (
            self.probability()
            if Snapshot(self._result.ensemble, self._row).reached.any()
            else super().reached
        )

    def marginal(self, *names: str, bins: Any = 40, range: Any = None) -> Marginal:
        counted = super().marginal(*names, bins=bins, range=range)
        edges = list(counted.edges) if isinstance(counted.edges, tuple) else [counted.edges]
        return self._simplicial.marginal(self._row, names, edges, counted)

    def density(self, **values: Any) -> Any:
        self._require_flights()
        names = self._result.description.uncertain
        if values.keys() != set(names):
            raise JaxuqError(f"The joint density needs a value of each of: {', '.join(names)}.")
        points = np.stack(
            np.broadcast_arrays(*(np.asarray(values[name], float) for name in names)), axis=-1
        )
        if not np.isfinite(points).all():
            raise JaxuqError("The joint density needs finite values.")
        return self._simplicial.density(self._row, points.reshape(-1, len(names))).reshape(
            points.shape[:-1]
        )[()]
