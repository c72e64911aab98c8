"""What a question returns."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float


class Estimate(float):
    """A number that also has its `value`, its standard `error`, model error included, and the
    `method` behind it. `sampling_error` is the part that comes of having only so many points."""

    error: float
    sampling_error: float
    method: str

    def __new__(
        cls, value: float, error: float = 0.0, method: str = "", sampling_error: float | None = None
    ) -> Self:
        estimate = super().__new__(cls, value)
        estimate.error, estimate.method = float(error), method
        estimate.sampling_error = float(error if sampling_error is None else sampling_error)
        return estimate

    @property
    def value(self) -> float:
        return float(self)

    def __repr__(self) -> str:
        return f"{self.value:.6g} ± {self.error:.2g}"


class Probability(Estimate):
    """If no sample was a hit, `error` is one sample's share, and three errors are a 95% bound."""

    @property
    def upper_bound(self) -> float:
        """At 95% confidence or more."""
        return min(1.0, self.value + 3 * self.error)

    def __repr__(self) -> str:
        if self.value == 0 and self.error:
            return f"< {self.upper_bound:.2g}"
        if self.value == 1 and self.error:
            return f"> 1 - {min(1.0, 3 * self.error):.2g}"
        return super().__repr__()


@dataclass(frozen=True, eq=False, repr=False)
class Marginal:
    """A histogram of probability in one variable or two.

    `mass` is the probability in each bin: what never reached the station is missing from it.
    `edges` is an array, or a pair of arrays. `error` estimates the Hellinger distance from the
    truth, and `sampling_error` its part that comes of having only so many points.
    `note` says what was left out, if anything was.
    """

    names: tuple[str, ...]
    edges: Float[np.ndarray, " edge"] | tuple[Float[np.ndarray, " edge"], ...]
    mass: Float[np.ndarray, "*bin"]
    error: float
    method: str
    note: str = ""
    sampling_error: float = 0.0

    @property
    def density(self) -> Float[np.ndarray, "*bin"]:
        """Probability per SI unit of each variable."""
        if isinstance(self.edges, tuple):
            return self.mass / np.outer(*map(np.diff, self.edges))  # pyright: ignore
        return self.mass / np.diff(self.edges)

    @property
    def total(self) -> float:
        """The mass in all bins."""
        return float(self.mass.sum())

    def __repr__(self) -> str:
        bins = " x ".join(map(str, self.mass.shape))
        return (
            f"<Marginal of {', '.join(self.names)}: {bins} bins, mass {self.total:.4f}, Hellinger "
            f"error {self.error:.2g}, by {self.method}{'. ' + self.note if self.note else ''}>"
        )
