"""The trajectories that `quantify` has flown so far."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuq.analysis.flights import fly_draws
from jaxuq.analysis.result import Result
from jaxuq.distributions import Stream, standard_draws
from jaxuq.ensemble import Ensemble, join
from jaxuq.problem import Problem
from jaxuq.reconstruction.pool import WIDER


class Counts(NamedTuple):
    core: int  # fair ones with Jacobians
    tails: int  # from a wider spread, with Jacobians
    plain: int  # fair ones without, which test the models or replace them
    probes: int = 0  # on the borders between kinds of flight


class Fleet:
    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._seed, self._fits = problem, seed, {}
        self._parts: dict[str, Ensemble] = {}

    @property
    def counts(self) -> Counts:
        return Counts(*(len(self._parts.get(kind, ())) for kind in Counts._fields))

    def _draws(self, count: int, skip: int, stream: Stream) -> Float[np.ndarray, "input sample"]:
        inputs = len(self._problem.uncertain)
        return standard_draws(inputs, count, self._seed, "sobol", skip, stream)

    def _fly(self, kind: str, draws: Float[np.ndarray, "input sample"], track: Any = ()) -> None:
        if draws.size:
            batch = fly_draws(self._problem, draws, self._seed, track=track)
            self._parts[kind] = join(self._parts[kind], batch) if kind in self._parts else batch

    def grow(self, counts: Counts, last: Result | None = None) -> None:
        """Fly up to `counts`. Probes go where the models of the `last` result have borders."""
        have = self.counts
        more, fair = (
            Counts(*np.maximum(np.subtract(counts, have), 0).tolist()),
            have.core + have.plain,
        )
        draws = self._draws(more.core + more.plain, fair, Stream.FLIGHTS)
        self._fly("core", draws[:, : more.core], "jacobian")
        self._fly("plain", draws[:, more.core :])
        self._fly("tails", WIDER * self._draws(more.tails, have.tails, Stream.TAILS), "jacobian")
        if more.probes and last and (models := last.models) and models.borders:
            # The band about a border narrows as the border becomes known.
            count = min(32 * (more.probes + 3 * have.probes), 2**18)
            draws = self._draws(count, 512 * have.probes, Stream.PROBES)
            draws[:, : count // 4] *= WIDER
            points = models.coordinates.of_draws(last.joint, draws)
            sizes = [np.abs(border.margin(points)) for border in models.borders[-16:]]
            ranks = np.argsort(np.argsort(sizes)).min(axis=0)
            self._fly("probes", draws[:, np.sort(np.argsort(ranks)[: more.probes])])

    def result(self, points: int) -> Result:
        core, tails, plain, probes = map(self._parts.get, Counts._fields)
        assert core is not None
        sample, fits = join(core, plain) if plain else core, self._fits
        return Result(
            sample, "flow", core=core, tails=tails, probes=probes, points=points, fits=fits
        )
