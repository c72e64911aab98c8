"""Tabulated functions of one variable, which JAX can differentiate."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxuq.errors import JaxuqError
from jaxuq.execution.pin import pin


class Curve(eqx.Module):
    """A piecewise cubic through a table of one column or several.

    "monotone" (PCHIP) has one continuous derivative and never overshoots; "spline" has two.
    Outside the table it holds its end values or, with `extend`, goes on along its end intervals.
    """

    # A piece's start, then four coefficients a column. The end pieces lie outside the table.
    pieces: Float[np.ndarray, "piece entry"]
    # Equal cells, each with the first piece in it, take the place of most of a binary search.
    cells: Int[np.ndarray, " cell"]
    _halvings: int = eqx.field(static=True)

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
        below, above = (
            np.array([0 * y[0], 0 * y[0], *end])[:, None] for end in ((first, y[0]), (last, y[-1]))
        )
        cubics = np.concatenate([below, inside, above], axis=1).transpose(1, 2, 0)
        self.pieces = np.column_stack([np.append(x[0], x), cubics.reshape(len(x) + 1, -1)])
        count = int(min(2 * np.ptp(x) / np.diff(x).min(), 8 * len(x))) + 1
        edges, slack = np.linspace(x[0], x[-1], count + 1), 1e-9 * np.ptp(x)
        self.cells = np.searchsorted(x, edges[:-1] - slack).astype(np.int32)
        self._halvings = int(
            np.max(np.searchsorted(x, edges[1:] + slack) - self.cells)
        ).bit_length()

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.pieces.shape[1] // 4

    def columns(self, x: ArrayLike) -> list[Float[Array, "..."]]:
        starts, place = jax.lax.stop_gradient((self.pieces[:, 0], x))
        last, count = len(starts) - 1, len(self.cells)
        cell = (place - starts[0]) * (count / (starts[-1] - starts[0]))
        piece = _take(
            self.cells, jnp.where(cell > 0, jnp.minimum(cell, count - 1), 0).astype(jnp.int32)
        )
        for halving in reversed(range(self._halvings)):
            further = jnp.minimum(piece + 2**halving, last)
            piece = jnp.where(place >= _take(starts, further), further, piece)
        # Look-ups do not vectorise: pins keep them out of the loops that do.
        row = pin(_take(self.pieces, pin(piece.astype(float)).astype(jnp.int32)))
        offset, cubics = x - row[..., 0], [row[..., i] for i in range(1, 4 * self.width + 1)]
        return [
            ((a * offset + b) * offset + c) * offset + d
            for a, b, c, d in zip(*[iter(cubics)] * 4, strict=True)
        ]

    def __call__(self, x: ArrayLike) -> Float[Array, "..."]:
        return self.columns(x)[0]


def _take(rows: Any, index: Array) -> Array:
    return jnp.asarray(rows).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
