"""Density and score from the flow Jacobian, for a cloud that does not fill the state space.

With u the uncertain inputs and B the derivative of their values at a station by their first values,
l = l(0) - log|det B|, and the score is B^-T grad_u l. A parameter's row of B is that of the
identity, so only the block of the uncertain states matters to the determinant.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

_Square = Float[Array, "state state *sample"]


def _invert(matrix: _Square) -> tuple[_Square, Float[Array, "*sample"]]:
    """The inverse and determinant, by Gauss-Jordan elimination with partial pivoting.

    jaxlib's batched LAPACK calls share XLA's thread pool, and two at once deadlock on two cores.
    """
    n = len(matrix)
    numbers = jnp.arange(n).reshape(n, *[1] * (matrix.ndim - 2))
    identity = jnp.broadcast_to(numbers[:, None] == numbers, matrix.shape).astype(float)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, determinant = carry
        best = jnp.argmax(jnp.where(numbers >= k, jnp.abs(rows[:, k]), -1.0), axis=0)
        chosen = (numbers == best)[:, None]
        pivot = jnp.sum(jnp.where(chosen, rows, 0.0), axis=0)
        rows, unit = jnp.where(chosen, rows[k], rows), pivot / pivot[k]
        rows = (rows - rows[:, k, None] * unit).at[k].set(unit)
        return rows, determinant * jnp.where(best == k, pivot[k], -pivot[k])

    first = (jnp.concatenate([matrix, identity], axis=1), jnp.ones(matrix.shape[2:]))
    rows, determinant = jax.lax.fori_loop(0, n, eliminate, first)
    return rows[:, n:], determinant


def analyse(
    square: _Square, sizes: Float[Array, " state"], tolerance: Float[Array, ""]
) -> tuple[_Square, Float[Array, "*sample"], Bool[Array, "*sample"], Bool[Array, "*sample"]]:
    """The inverse of the states' block, log|det|, and whether it is flat, or has folded.

    With each state measured in its typical size, a direction that has contracted to near the
    solver's tolerance holds only noise.
    """
    ratio = jnp.expand_dims(sizes / sizes[:, None], range(2, square.ndim))
    inverse, determinant = _invert(square * ratio)
    thinnest = 1 / jnp.sqrt(jnp.sum(inverse**2, axis=(0, 1)))
    flat = ~(thinnest > 10 * tolerance)
    return inverse / ratio, jnp.log(jnp.abs(determinant)), flat, determinant < 0


def score(
    first: Float[Array, "input *sample"],
    inverse: _Square,
    rows: Float[Array, "input state *sample"],
    bend: Float[Array, "input state state *sample"],
    states: list[int],
) -> Float[Array, "input *sample"]:
    """The score, from its `first` value and the derivatives by all inputs of the states (`rows`)
    and of their block (`bend`). `states` are the states' numbers among the inputs."""
    gradient = first - jnp.sum(inverse.swapaxes(0, 1) * bend, axis=(1, 2))
    index = jnp.array(states)
    of_states = jnp.sum(inverse * gradient[index, None], axis=0)
    return (gradient - jnp.sum(rows * of_states, axis=1)).at[index].set(of_states)
