"""Distances between distributions on the same bins."""

from typing import Any

import numpy as np

from jaxuq.errors import JaxuqError
from jaxuq.reconstruction.answers import Marginal


def _masses(p: Any, q: Any) -> tuple[np.ndarray, np.ndarray]:
    a, b = (np.asarray(x.mass if isinstance(x, Marginal) else x, float) for x in (p, q))
    same = a.shape == b.shape
    if same and isinstance(p, Marginal) and isinstance(q, Marginal):
        same = np.allclose(np.hstack(p.edges), np.hstack(q.edges), rtol=1e-12, atol=0)  # pyright: ignore
    if not same:
        raise JaxuqError("A distance needs the same bins on both sides: pass bins=first.edges.")
    if not ((a >= 0).all() and (b >= 0).all()):
        raise JaxuqError("Masses must be numbers, and not negative.")
    return a, b


def hellinger(p: Any, q: Any) -> float:
    """The Hellinger distance of two marginals, or arrays of mass. Neither is renormalised."""
    a, b = _masses(p, q)
    return float(np.sqrt(0.5 * np.sum((np.sqrt(a) - np.sqrt(b)) ** 2)))


def wasserstein(p: Any, q: Any, edges: Any = None) -> float:
    """The first Wasserstein distance in one variable, in its unit. Arrays of mass need `edges`.

    Each side is scaled to a mass of one, which sits at the centres of the bins.
    """
    a, b = _masses(p, q)
    edges = next((x.edges for x in (p, q) if isinstance(x, Marginal)), edges)
    if a.ndim != 1 or np.shape(edges) != (len(a) + 1,) or not (a.any() and b.any()):
        raise JaxuqError(
            "wasserstein needs two marginals of one variable with some mass, and their edges."
        )
    centres = np.convolve(edges, [0.5, 0.5], "valid")  # pyright: ignore
    return float(np.abs(np.cumsum(a / a.sum() - b / b.sum()))[:-1] @ np.diff(centres))
