"""One output as a smooth function of the inputs, from its values and gradients.

A linear trend is removed, and the rest interpolated with the inverse multiquadric kernel
k = (1 + r^2)^(-1/2). Distance is stretched along the directions in which the output curves.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from jaxtyping import Float

Points = Float[np.ndarray, "point input"]
Column = Float[np.ndarray, " point"]

_LENGTHS = (1.5, 3.0, 6.0, 12.0, 24.0)
_NUGGETS = (1e-11, 1e-8, 1e-5, 1e-2)
_UNKNOWNS = 2400  # in one linear system
_DIRECTIONS = 10  # along which gradients are matched
_GOOD_ENOUGH = 1e-3  # error out in the tails, over the output's deviation
_HELD_OUT = 1024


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
        if not len(self.centres):
            return out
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
    points: Points, values: Column, slopes: Points, metric: np.ndarray, nugget: float
) -> Kernel:
    trend = slopes.mean(axis=0)
    offset = float(np.mean(values - points @ trend))
    n, r = len(points), min(points.shape[1], _DIRECTIONS)
    centres = points @ metric
    apart = centres[:, None] - centres
    k = 1 / np.sqrt(1 + np.sum(apart**2, axis=-1))
    apart, cubed = apart[..., :r], k**3
    matrix = np.empty((n * (r + 1), n * (r + 1)))
    matrix[:n, :n] = k
    matrix[:n, n:] = (cubed[..., None] * apart).reshape(n, -1)
    matrix[n:, :n] = matrix[:n, n:].T
    second = (-3 * k**5)[:, None, :, None] * apart.transpose(0, 2, 1)[..., None] * apart[:, None]
    for axis in range(r):
        second[:, axis, :, axis] += cubed
    matrix[n:, n:] = second.reshape(n * r, -1)
    along = np.linalg.solve(metric, (slopes - trend).T).T[:, :r]
    data = np.concatenate([values - offset - points @ trend, along.ravel()])
    matrix.flat[:: len(matrix) + 1] += nugget
    factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    solved = scipy.linalg.cho_solve(factor, data, check_finite=False)
    return Kernel(offset, trend, metric, centres, solved[:n], solved[n:].reshape(n, r))


def _metric(slopes: Points) -> np.ndarray:
    """Principal axes of the gradient's variation, the strongest first and the longest."""
    strengths, axes = np.linalg.eigh(np.atleast_2d(np.cov(slopes.T)))
    shares = np.maximum(strengths[::-1] / (strengths[-1] or 1.0), 1e-6)
    return axes[:, ::-1] * shares**0.35


def _root_mean_square(values: Column) -> float:
    return float(np.sqrt(np.mean(values**2)))


@dataclass(frozen=True, eq=False)
class Fit:
    """A `model`, and a plausible shape and size for its error, from trajectories held out."""

    model: Kernel
    rival: Kernel  # the same fit on half of the trajectories
    gain: float
    error: float  # root mean square

    def doubt(self, points: Points, modelled: Column) -> Column:
        return self.gain * (self.rival(points) - modelled)


def fit(points: Points, values: Column, slopes: Points) -> Fit:
    """The smallest model that is good enough or, failing that, the best that the data allow.

    `points` have unit variance, and any run of them from the first is spread evenly.
    """
    n, m = points.shape
    trend = slopes.mean(axis=0)
    offset = float(values[0] + np.mean(values - values[0] - points @ trend))
    if np.max(np.abs(values - offset - points @ trend)) <= 1e-9 * np.std(values):
        line = Kernel(offset, trend, np.eye(m), np.empty((0, m)), np.empty(0), np.empty((0, m)))
        return Fit(line, line, 0.0, 0.0)

    metric, most = _metric(slopes), min(400, _UNKNOWNS // (min(m, _DIRECTIONS) + 1))

    def build(count: int, length: float, nugget: float) -> Kernel:
        return _interpolate(points[:count], values[:count], slopes[:count], metric / length, nugget)

    @functools.cache
    def trial(count: int, length: float, nugget: float) -> tuple[float, Kernel, Column]:
        model, held = build(count, length, nugget), slice(count, count + _HELD_OUT)
        at = points[held]
        modelled = model(at)
        miss = modelled - values[held]
        # Held-out points lie near the centre. The error's outward slope tells of the tails.
        outward = (model(1.01 * at) - modelled) / 0.01 - np.sum(slopes[held] * at, axis=1)
        return _root_mean_square(miss + 0.5 * outward), model, miss

    last, goal = min(3 * n // 4, most), _GOOD_ENOUGH * np.std(values)
    count, lengths, nugget, before = min(24, last), _LENGTHS, _NUGGETS[0], np.inf
    while True:
        length = min(lengths, key=lambda length: trial(count, length, nugget)[0])
        # Solver noise, as from a table, needs smoothing. But it blurs, so it must clearly pay.
        if trial(count, length, nugget)[0] > goal:
            nugget = min(
                _NUGGETS, key=lambda nugget: trial(count, length, nugget)[0] * nugget**0.05
            )
        loss, model, miss = trial(count, length, nugget)
        stuck = count >= 96 and 10 * goal > loss > 0.7 * before  # on noise
        if loss < goal or count == last or stuck:
            break
        count, before = 2 * count if 3 * count <= last else last, loss
        lengths = (length / 2, length, 2 * length)
    rival, at = build(max(count // 2, 1), length, nugget), points[count : count + _HELD_OUT]
    error = _root_mean_square(miss)
    gain = error / (_root_mean_square(rival(at) - model(at)) or np.inf)
    if loss >= goal and count == last < min(n, most):
        model = build(min(n, most), length, nugget)
    return Fit(model, rival, gain, error)
