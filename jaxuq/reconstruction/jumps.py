"""Telling apart the trajectories on the two sides of a jump or a kink."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxuq.reconstruction.fit import Column, Points

Mask = Bool[np.ndarray, " point"]
FEWEST = 8  # trajectories, for a fit and its test


def _gap(feature: Column) -> tuple[float, Mask]:
    """The clearest empty stretch in `feature`: its length over that of the eight spacings about
    it, and what lies above it."""
    ordered, i = np.sort(feature), np.arange(FEWEST - 1, len(feature) - FEWEST)
    gaps, least = ordered[i + 1] - ordered[i], 2e-3 * np.ptp(feature) + 1e-300
    scores = gaps / (ordered[i + 5] - ordered[i - 4] - gaps + least)
    return float(scores.max()), feature > ordered[i[np.argmax(scores)]]


def _clusters(slopes: Points) -> Mask | None:
    """One of two groups of slopes that no chain of short steps joins."""
    from scipy.cluster import hierarchy  # slow to import

    axes, sizes, _ = np.linalg.svd(slopes - slopes.mean(axis=0), full_matrices=False)
    places = axes[:, :4] * np.sqrt(sizes[:4])  # the groups may differ most in a weak direction
    merges = hierarchy.linkage(places, "single")
    node: Any = hierarchy.to_tree(merges)
    while node.dist > 3 * np.quantile(merges[:, 2], 0.9):
        few, node = sorted((node.left, node.right), key=lambda child: child.count)
        if few.count >= FEWEST:
            first, second = (
                np.linalg.norm(places[:, None] - places[side.pre_order()], axis=2).min(axis=1)
                for side in (few, node)
            )
            return first < second
    return None


def one_side(
    points: Points, values: Column, slopes: Points, fired: Bool[np.ndarray, "point trigger"]
) -> Mask | None:
    """None if the trajectories look smooth, or too few lie on a side."""
    if len(values) < 2 * FEWEST:
        return None
    # Slopes do not see a jump, so it stands out in what they leave unexplained.
    found = np.linalg.lstsq(np.column_stack([np.ones(len(points)), points]), slopes)[0]
    left = values - points @ found[0]
    features = (*(1.0 * fired.T), values, left, left - np.sum(points @ found[1:] * points, 1) / 2)
    score, above = max(map(_gap, features), key=lambda gap: gap[0])
    if score > 5:
        return above
    return _clusters(slopes) if np.ptp(slopes, axis=0).max() > 1e-2 * np.std(values) else None
