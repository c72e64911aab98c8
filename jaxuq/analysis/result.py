"""The distribution that an ensemble implies."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxuq.analysis.station import SimplicialStationResult, StationResult
from jaxuq.ensemble import OUTCOMES, Description, Ensemble, Limits, Snapshot, Station
from jaxuq.errors import JaxuqError, unknown
from jaxuq.reconstruction.answers import Probability
from jaxuq.reconstruction.cloud import Cloud
from jaxuq.reconstruction.flow import Flow, Models
from jaxuq.reconstruction.histogram import Histogram
from jaxuq.reconstruction.patch import Options
from jaxuq.reconstruction.simplicial import Simplicial

METHODS = ("flow", "simplicial", "histogram")


class Result:
    """Answers about a problem. Each output is fitted when it is first asked for."""

    def __init__(
        self,
        ensemble: Ensemble,
        method: str,
        *,
        design: Ensemble | None = None,
        points: int = 2**20,
        options: Options | None = None,
    ) -> None:
        self.ensemble, self.method = ensemble, method
        self._design, self._points = design or ensemble, points
        self._histogram = Histogram(ensemble)
        self._sources: list[Any] = [self._histogram]
        self._simplicial = None if options is None else Simplicial(ensemble, options)
        if method == "flow":
            self._sources.insert(0, Flow(Models(self._design, ensemble), ensemble.joint))

    @property
    def description(self) -> Description:
        return self.ensemble.description

    @property
    def stations(self) -> tuple[Station, ...]:
        return self.ensemble.stations

    def at(self, station: Station) -> StationResult:
        """One station: a time in s, an altitude in m, or a trigger's name."""
        row = self.description.index(station)
        if self._simplicial is not None:
            return SimplicialStationResult(self, row, self._simplicial)
        return StationResult(self, row)

    @functools.cached_property
    def outcomes(self) -> dict[str, Probability]:
        """The share of each way in which a flight ends. They add up to one."""
        status, weights = self.ensemble._status, self._histogram.weights
        shares = {
            name: Cloud((), (), weights * (status == code), "histogram").probability({})
            for code, name in enumerate(OUTCOMES)
        }
        # If flights either land or reach the last time, the model of the altitude knows better.
        if (
            self.method == "flow"
            and self.description.axis == "time"
            and set(np.unique(status)) == {0, 1}
        ):
            aloft = self.at(self.description.levels[-1]).reached
            if aloft.error < shares["completed"].error:
                shares["completed"] = aloft
                shares["landed"] = Probability(1 - aloft.value, aloft.error, aloft.method)
        return shares

    def window(self, window: str | Mapping[str, Limits]) -> dict[Station, Probability]:
        """A window's probability at every station. Give its name in the problem, or its limits."""
        if isinstance(window, str):
            if window not in self.description.windows:
                raise unknown("window", window, self.description.windows)
            window = self.description.windows[window]
        found = {}
        for row, station in enumerate(self.stations):
            here, flown = self.at(station), Snapshot(self.ensemble, row).reached.any()
            found[station] = here.probability(**window) if flown else here.reached
        return found

    def __repr__(self) -> str:
        return f"<Result of {self.description.name!r} by {self.method}: {self.ensemble.tally()}>"


def reconstruct(ensemble: Ensemble, method: str = "flow", **options: Any) -> Result:
    """The distribution at every station of `ensemble`.

    "flow" models each output from its values and Jacobians; "histogram" counts the trajectories.
    For these two the user's own samples are the distribution itself, so they are always counted.
    "simplicial" is the method of Trisolini and Colombo; `docs/paper.md` lists its `options`.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if not isinstance(ensemble, Ensemble) or not isinstance(ensemble._status, np.ndarray):
        raise JaxuqError("reconstruct needs what propagate returns outside jit, grad and vmap.")
    known = [field.name for field in dataclasses.fields(Options)] if method == "simplicial" else []
    if wrong := options.keys() - set(known):
        raise unknown(f"option of the {method} method", min(wrong), known)
    if method == "simplicial":
        return Result(ensemble, method, options=Options(**options))
    about = ensemble.description
    if method == "flow" and (about.sampler == "given" or not about.uncertain):
        method = "histogram"
    if method == "flow" and ensemble._jacobian is None:
        raise JaxuqError(
            'The flow method needs Jacobians: add "jacobian" to propagate\'s track=, '
            'or use method="histogram".'
        )
    return Result(ensemble, method)
