"""A model of one output, with what held-out trajectories tell of its error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "point input"]
Column = Float[np.ndarray, " point"]
Model = Callable[[Points], Column]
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
    error: float  # root mean square
    loss: float

    @classmethod
    def tested(cls, model: Model, rival: Model, apart: Column, miss: Column, loss: float) -> "Fit":
        """At held-out points the two models are `apart`, and the truth is missed by `miss`."""
        error = root_mean_square(miss)
        return cls(model, rival, error / (root_mean_square(apart) or np.inf), error, loss)

    def doubt(self, points: Points, modelled: Column) -> Column:
        return self.gain * (self.rival(points) - modelled)
