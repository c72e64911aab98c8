"""Weighted points that stand for a distribution, and statistics of them that know their error.

Sampling error comes from the scatter between consecutive batches of the points. Model error comes
from `doubts`: copies of the first points, each moved by one plausible error of the model.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxuq.ensemble import Limits
from jaxuq.reconstruction import bins
from jaxuq.reconstruction.answers import Estimate, Marginal, Probability

Column = Float[np.ndarray, " point"]
Statistic = Callable[[Sequence[Column], Column], Any]  # of the columns and the weights
_BATCHES = 16


@dataclass(frozen=True, eq=False)
class Cloud:
    """Probability is the mean of `weights`, which are zero for points that never got here."""

    names: tuple[str, ...]
    columns: tuple[Column, ...]
    weights: Column
    method: str
    doubts: tuple["Cloud", ...] = ()

    def _on(self, statistic: Statistic, part: slice) -> Any:
        return np.asarray(statistic([column[part] for column in self.columns], self.weights[part]))

    def sampling_variance(self, statistic: Statistic) -> Any:
        ends = np.linspace(0, len(self.weights), min(_BATCHES, len(self.weights)) + 1).astype(int)
        batches = np.array(
            [self._on(statistic, slice(*pair)) for pair in zip(ends, ends[1:], strict=False)]
        )
        batches = batches[np.isfinite(batches).reshape(len(batches), -1).all(axis=1)]
        if len(batches) < 2:
            return np.full(batches.shape[1:], np.inf)
        return batches.var(axis=0, ddof=1) / len(batches)

    def doubted(self, statistic: Statistic) -> list[tuple[Any, Any]]:
        """The statistic without and with each doubt."""
        if not self.doubts:
            return []
        plain = self._on(statistic, slice(len(self.doubts[0].weights)))
        return [(plain, doubt._on(statistic, slice(None))) for doubt in self.doubts]

    def assess(self, statistic: Statistic) -> tuple[Any, Any]:
        """The statistic and its standard error."""
        model = sum(
            (np.nan_to_num(moved - plain) ** 2 for plain, moved in self.doubted(statistic)), 0.0
        )
        return self._on(statistic, slice(None)), np.sqrt(self.sampling_variance(statistic) + model)

    def estimate(self, statistic: Statistic) -> Estimate:
        value, error = self.assess(statistic)
        return Estimate(value, error, self.method)

    def share(
        self, inside: Callable[[Sequence[Column]], Bool[np.ndarray, " point"] | bool]
    ) -> Probability:
        """The probability of getting here and being `inside`."""
        value, error = self.assess(lambda columns, weights: np.mean(weights * inside(columns)))
        # A model is trusted no further into the tails than its doubts were tried.
        certain = value in (0.0, 1.0) and self.doubts
        grain = max(self.weights.max(), 1.0) / len((self.doubts[0] if certain else self).weights)
        return Probability(float(value), float(min(np.hypot(error, grain), 1.0)), self.method)

    def probability(self, limits: Mapping[str, Limits]) -> Probability:
        def inside(columns: Sequence[Column]) -> Any:
            found = True
            for name, column in zip(self.names, columns, strict=True):
                low, high = limits[name]
                found &= True if low is None else column >= low
                found &= True if high is None else column <= high
            return found

        return self.share(inside)

    def marginal(self, edges: bins.Edges) -> Marginal:
        def mass_of(columns: Sequence[Column], weights: Column) -> Any:
            return bins.histogram(columns, weights, edges) / len(weights)

        mass, grain = self._on(mass_of, slice(None)), self.weights.max() / len(self.weights)
        seen = mass > 0
        square = np.sum(self.sampling_variance(mass_of)[seen] / (8 * mass[seen]))
        # Bins with one hit tell how much mass lies in bins with none (Good and Turing).
        square += 0.35 * (np.sum(mass[mass < 1.5 * grain]) + grain)
        square += sum(0.5 * np.sum((a**0.5 - b**0.5) ** 2) for a, b in self.doubted(mass_of))
        shaped = edges[0] if len(edges) == 1 else tuple(edges)
        return Marginal(self.names, shaped, mass, float(min(np.sqrt(square), 1.0)), self.method)


def mean(columns: Sequence[Column], weights: Column) -> float:
    total, first = weights.sum(), columns[0][0]  # the offset keeps a constant exact
    return float(first + (columns[0] - first) @ weights / total) if total else np.nan


def deviation(columns: Sequence[Column], weights: Column) -> float:
    return float(np.sqrt(mean([(columns[0] - mean(columns, weights)) ** 2], weights)))


def quantiles(column: Column, weights: Column, shares: Any) -> Any:
    kept = weights > 0
    if not kept.any():
        return np.full(np.shape(shares), np.nan)
    if np.ptp(weights[kept]) == 0:  # no sort is needed
        return np.quantile(column[kept], shares, method="hazen")
    return np.quantile(column[kept], shares, weights=weights[kept], method="inverted_cdf")


def quantile(cloud: Cloud, share: float) -> Estimate:
    """Its error is that of the probability below it, mapped back (Woodruff, 1952)."""
    value = float(quantiles(cloud.columns[0], cloud.weights, share))
    doubt = cloud.estimate(
        lambda columns, weights: mean([1.0 * (columns[0] <= value)], weights)
    ).error
    doubt = np.hypot(doubt, cloud.weights.max() / cloud.weights.sum())
    if not 2 * doubt < min(share, 1 - share):  # it may lie beyond every point
        return Estimate(value, np.inf if np.ptp(cloud.columns[0]) else 0.0, cloud.method)
    low, high = quantiles(cloud.columns[0], cloud.weights, [share - 2 * doubt, share + 2 * doubt])
    return Estimate(value, float(high - low) / 4, cloud.method)
