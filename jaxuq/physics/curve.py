"""Tabulated functions of one variable, which JAX can differentiate."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxuq.errors import JaxuqError


class Curve(eqx.Module):
    """A piecewise cubic through a table of one column or several.

    "monotone" (PCHIP) has one continuous derivative and never overshoots; "spline" has two.
    Outside the table it holds its end values or, with `extend`, goes on along its end intervals.
    """

    knots: Float[np.ndarray, " knot"]
    coefficients: Float[np.ndarray, "column 4 piece"]  # a piece on each side lies outside the table

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        kind: Literal["monotone", "spline"] = "monotone",
        extend: bool = False,
        name: str = "table",
    ) -> None:
        from scipy import interpolate  # slow to import, and most scenarios have no table

        x, y = np.asarray(x, float), np.asarray(y, float)
        if x.ndim != 1 or x.shape != y.shape[:1] or len(x) < 2:
            raise JaxuqError(f"The {name} needs two or more rows, and columns of one length.")
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            raise JaxuqError(f"The {name} holds a value that is not finite.")
        order = np.argsort(x)
        x, y = x[order], y[order].reshape(len(x), -1)
        if not np.diff(x).all():
            raise JaxuqError(f"The {name} has two rows at {x[np.argmin(np.diff(x))]:g}: keep one.")
        fit = interpolate.CubicSpline if kind == "spline" else interpolate.PchipInterpolator
        slopes, secants = fit(x, y)(x, 1), np.diff(y, axis=0) / np.diff(x)[:, None]
        if extend and kind == "monotone":
            slopes[[0, -1]] = secants[[0, -1]]
        first, last = slopes[[0, -1]] * extend
        inside = interpolate.CubicHermiteSpline(x, y, slopes).c
        self.knots = x
        below, above = (
            np.array([0 * y[0], 0 * y[0], *end])[:, None] for end in ((first, y[0]), (last, y[-1]))
        )
        self.coefficients = np.concatenate([below, inside, above], axis=1).transpose(2, 0, 1).copy()

    def columns(self, x: ArrayLike) -> list[Float[Array, "..."]]:
        knots = jnp.asarray(self.knots)
        method = "compare_all" if len(knots) <= 8 else "scan_unrolled"
        piece = jnp.searchsorted(knots, x, side="right", method=method)
        offset = x - _take(knots, jnp.maximum(piece - 1, 0))
        cubics = ([_take(row, piece) for row in column] for column in self.coefficients)
        return [((a * offset + b) * offset + c) * offset + d for a, b, c, d in cubics]

    def __call__(self, x: ArrayLike) -> Float[Array, "..."]:
        return self.columns(x)[0]


def _take(row: Any, index: Array) -> Array:
    return jnp.asarray(row).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
