"""The questions that can be asked at one station."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from jaxuq.ensemble import Limits, Snapshot
from jaxuq.errors import JaxuqError, concrete
from jaxuq.reconstruction import bins as binning
from jaxuq.reconstruction import cloud as clouds
from jaxuq.reconstruction.answers import Estimate, Marginal, Probability
from jaxuq.reconstruction.cloud import Cloud
from jaxuq.reconstruction.simplicial import Simplicial

if TYPE_CHECKING:
    from jaxuq.analysis.result import Result

_Answer = TypeVar("_Answer", bound=Any)
_FEW_POINTS = 2**18  # enough for a single number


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

    def _clouds(self, names: tuple[str, ...], size: int = _FEW_POINTS) -> list[Cloud]:
        ensemble = self._result.ensemble
        found = [source.cloud(self._row, names, size) for source in self._result._sources]
        return [cloud for cloud in found if cloud is not None and cloud.weights.any()] or [
            self._result._histogram.cloud(self._row, names, len(ensemble))
        ]

    def _require_flights(self) -> None:
        ensemble = self._result.ensemble
        if not Snapshot(ensemble, self._row).reached.any():
            raise JaxuqError(
                f"No trajectory reached the station at {ensemble.stations[self._row]!r} "
                f"({ensemble.tally()}), so it has no statistics. Ask at an earlier station. "
                + " ".join(ensemble.description.notes)
            )

    def _best(
        self, names: tuple[str, ...], ask: Callable[[Cloud], _Answer], size: int = _FEW_POINTS
    ) -> _Answer:
        """The answer with the least error: a poor model gives way to the real trajectories."""
        self._require_flights()
        return min(map(ask, self._clouds(names, size)), key=lambda answer: answer.error)

    @property
    def reached(self) -> Probability:
        """The probability that a flight gets here."""
        return min((cloud.probability({}) for cloud in self._clouds(())), key=lambda p: p.error)

    def marginal(self, *names: str, bins: Any = 40, range: Any = None) -> Marginal:
        """The distribution of one output or two. `bins` and `range` are as in NumPy."""
        if len(names) not in (1, 2) or not all(isinstance(name, str) for name in names):
            raise JaxuqError('A marginal takes one name or two, as in marginal("speed", bins=40).')
        self._require_flights()
        found = self._clouds(names, self._result._points if len(names) == 1 else 2**20)
        edges = binning.make_edges([c[found[0].weights > 0] for c in found[0].columns], bins, range)
        return min((cloud.marginal(edges) for cloud in found), key=lambda marginal: marginal.error)

    def probability(self, **limits: Limits) -> Probability:
        """Of getting here with every named output in its `(low, high)`. None is an open end."""
        limits = check_limits(limits)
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

    def density(self, **values: Any) -> Any:
        """The interpolated joint density of the uncertain variables, for the simplicial method."""
        raise JaxuqError('Only method="simplicial" interpolates the joint density.')

    def __repr__(self) -> str:
        return f"<{self._result.description.name!r} at {self._result.stations[self._row]!r}>"


class SimplicialStationResult(StationResult):
    """The method has no measure of its own error, so the histogram of its samples supplies one."""

    def __init__(self, result: "Result", row: int, simplicial: Simplicial) -> None:
        super().__init__(result, row)
        self._simplicial = simplicial

    def _best(
        self, names: tuple[str, ...], ask: Callable[[Cloud], _Answer], size: int = 0
    ) -> _Answer:
        counted, found = super()._best(names, ask), ask(self._simplicial.cloud(self._row, names))
        return dataclasses.replace(
            found, error=float(np.hypot(found.value - counted.value, counted.error))
        )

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
