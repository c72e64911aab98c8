"""A model of one output, with what held-out trajectories tell of its error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "point input"]
Column = Float[np.ndarray, " point"]
Model = Callable[[Points], Column]
# Plausible errors of a model, each of its own kind, at points where it has these values.
Doubts = Callable[[Points, Column], list[Column]]
GOOD_ENOUGH = 3e-3  # a loss, over the output's deviation


def root_mean_square(values: Column) -> float:
    return float(np.sqrt(np.mean(values**2)))


def loss_of(miss: Column, outward: Column) -> float:
    """The error out in the tails. Held-out points lie near the centre, but the error's slope
    `outward`, along each one's radius, tells of what lies beyond."""
    return root_mean_square(miss + 0.5 * outward)


@dataclass(frozen=True, eq=False)
class Fit:
    """A `model`, and a plausible shape and size for its error."""

    model: Model
    rival: Model  # the same fit on fewer trajectories
    gain: float
    miss: Column  # of each trajectory, when it was held out
    loss: float

    @classmethod
    def tested(cls, model: Model, rival: Model, apart: Column, miss: Column, loss: float) -> "Fit":
        """At the trajectories, the two models are `apart`. The few largest misses set no size
        here: the trial of a cloud weighs each of them."""
        sizes = np.quantile(np.abs([miss, apart]), 0.9, axis=1)
        return cls(model, rival, sizes[0] / (sizes[1] or np.inf), miss, loss)

    def doubts(self, points: Points, modelled: Column) -> list[Column]:
        return [self.gain * (self.rival(points) - modelled)]
