"""One output as a smooth function of the inputs, from its values and gradients.

A linear trend is removed, and the rest interpolated with the inverse multiquadric kernel
k = (1 + r^2)^(-1/2). Distance is stretched along the directions in which the output curves.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxuq.reconstruction.fit import GOOD_ENOUGH, Column, Fit, Points, loss_of

_LENGTHS = (1.5, 3.0, 6.0, 12.0, 24.0)
_NUGGETS = (1e-11, 1e-8, 1e-5, 1e-2)
_UNKNOWNS = 2400  # in one linear system
_DIRECTIONS = 10  # along which gradients are matched, at most
_SLIGHT = 1e-5  # a direction's share of the gradient's variation that is not worth matching
_HELD_OUT = 1024
_SEARCHED = 144  # points, beyond which a trial costs too much to try every setting


@dataclass(frozen=True, eq=False)
class Kernel:
    offset: float
    trend: Float[np.ndarray, " input"]
    metric: Float[np.ndarray, "input input"]
    centres: Points  # in the metric
    on_values: Column
    on_slopes: Float[np.ndarray, "point direction"]

    def __call__(self, points: Points) -> Column:
        out = self.offset + points @ self.trend
        c, b = self.centres, self.on_slopes
        # One product gives 1 + |x - c|^2, and another the sum of k^3 b . (x - c).
        left = np.column_stack([-2 * c, np.ones(len(c)), 1 + np.sum(c * c, axis=1)])
        pull = np.vstack([b.T, -np.sum(b * c[:, : b.shape[1]], axis=1)])
        chunk = max(64, 2**15 // len(c))  # stays in the cache
        right = np.ones((len(self.metric) + 2, chunk))
        for start in range(0, len(points), chunk):
            part = points[start : start + chunk]
            x = right[:, : len(part)]
            np.matmul(self.metric.T, part.T, out=x[:-2])
            np.einsum("ij,ij->j", x[:-2], x[:-2], out=x[-2])
            square = left @ x
            np.reciprocal(square, out=square)
            k = np.sqrt(square)
            square *= k
            sums = pull @ square
            slopes = np.einsum("ij,ij->j", sums[:-1], x[: b.shape[1]])
            out[start : start + chunk] += self.on_values @ k + slopes + sums[-1]
        return out


def _interpolate(
    points: Points, values: Column, slopes: Points, metric: np.ndarray, r: int, nugget: float
) -> tuple[Kernel, Callable[[], Column]]:
    """Gradients are matched along the first `r` axes of the metric. The function gives the miss
    at each point of the same fit without it."""
    trend = slopes.mean(axis=0)
    offset = float(np.mean(values - points @ trend))
    n, centres = len(points), points @ metric
    apart = centres.T[:, :, None] - centres.T[:, None]
    square = 1 / (1 + np.einsum("aij,aij->ij", apart, apart))
    blocks = np.zeros((r + 1, n, r + 1, n))  # only the upper triangle is read
    blocks[0, :, 0] = np.sqrt(square)
    cubed = blocks[0, :, 0] * square
    for a in range(r):
        blocks[0, :, a + 1] = first = cubed * apart[a]
        second = blocks[a + 1, :, a + 1 :].swapaxes(0, 1)
        np.multiply(-3 * square * first, apart[a:r], out=second)
        second[0] += cubed
    matrix = blocks.reshape(n * (r + 1), -1)
    along = np.linalg.solve(metric, (slopes - trend).T)[:r]
    data = np.concatenate([values - offset - points @ trend, along.ravel()])
    matrix.flat[:: len(matrix) + 1] += nugget
    factor = scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False), True
    solved = scipy.linalg.cho_solve(factor, data, check_finite=False)

    def misses() -> Column:  # Rippa's formula (1999), for a point's value and slopes together
        invert: Any = scipy.linalg.get_lapack_funcs("trtri", factor[:1])
        inverse = invert(factor[0], lower=True)[0].T.reshape(r + 1, n, -1)
        own = np.einsum("aik,bik->iab", inverse, inverse, optimize=True)
        return -np.linalg.solve(own, solved.reshape(r + 1, n).T[..., None])[:, 0, 0]

    return Kernel(offset, trend, metric, centres, solved[:n], solved[n:].reshape(r, n).T), misses


def _metric(slopes: Points) -> tuple[np.ndarray, int]:
    """Principal axes of the gradient's variation, the strongest first and the longest, and how
    many of them matter."""
    strengths, axes = np.linalg.eigh(np.atleast_2d(np.cov(slopes.T)))
    shares = np.maximum(strengths[::-1] / (strengths[-1] or 1.0), 1e-6)
    return axes[:, ::-1] * shares**0.35, int(np.clip(np.sum(shares > _SLIGHT), 1, _DIRECTIONS))


def fit(points: Points, values: Column, slopes: Points) -> Fit:
    """The smallest model that is good enough or, failing that, the best that the data allow.

    `points` have unit variance, and any run of them from the first is spread evenly.
    """
    n, (metric, directions) = len(points), _metric(slopes)
    most = min(400, _UNKNOWNS // (directions + 1))

    def build(chosen: Any, length: float, nugget: float) -> tuple[Kernel, Callable[[], Column]]:
        data = (points[chosen], values[chosen], slopes[chosen])
        return _interpolate(*data, metric / length, directions, nugget)

    @functools.cache
    def trial(count: int, length: float, nugget: float) -> float:
        model, held = build(slice(count), length, nugget)[0], slice(count, count + _HELD_OUT)
        at = points[held]
        modelled = model(at)
        miss = modelled - values[held]
        outward = (model(1.01 * at) - modelled) / 0.01 - np.sum(slopes[held] * at, axis=1)
        return loss_of(miss, outward)

    last, goal = min(3 * n // 4, most // 2), GOOD_ENOUGH / 3 * np.std(values)
    count, lengths, nugget, before = min(24, last), _LENGTHS, _NUGGETS[0], np.inf
    while True:
        length = min(lengths, key=lambda length: trial(count, length, nugget))
        # Solver noise, as from a table, needs smoothing. But it blurs, so it must clearly pay.
        if trial(count, length, nugget) > goal and count <= _SEARCHED:
            nugget = min(_NUGGETS, key=lambda nugget: trial(count, length, nugget) * nugget**0.05)
        loss = trial(count, length, nugget)
        stuck = count >= 96 and 10 * goal > loss > 0.7 * before  # on noise
        if loss < goal or count == last or stuck:
            break
        count, before = 2 * count if 3 * count <= last else last, loss
        lengths = (length / 2, length, 2 * length)[: 3 if count <= _SEARCHED else 2]
    chosen = np.arange(count)
    if loss >= goal and count == last:  # further centres go where the model misses most
        miss = np.abs(build(chosen, length, nugget)[0](points[count:]) - values[count:])
        worst = np.argsort(-miss)[: most - count]
        chosen = np.append(chosen, count + np.sort(worst))
    (model, misses), rival = build(chosen, length, nugget), build(chosen[::2], length, nugget)[0]
    modelled = model(points)
    miss = modelled - values
    miss[chosen] = misses()
    return Fit.tested(model, rival, rival(points) - modelled, miss, loss)
