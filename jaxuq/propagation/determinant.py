"""Density and score from the flow Jacobian, for a cloud that does not fill the state space.

With u the uncertain inputs and B the derivative of their values at a station by their first values,
l = l(0) - log|det B|, and the score is B^-T grad_u l. A parameter's row of B is that of the identity,
so only the block of the uncertain states matters to the determinant.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_Block = Float[Array, "station sample state state"]


def fault_code(flat: Bool[Array, "..."], folded: Bool[Array, "..."]) -> Int[Array, "..."]:
    """The index into `DENSITY_FAULTS`."""
    return jnp.where(flat, 2, jnp.where(folded, 1, 0)).astype(jnp.int8)


def usable(block: _Block, sizes: Float[Array, " state"], tolerance: Float[Array, ""]) -> Bool[Array, "station sample"]:
    """Whether the determinant stands clear of the solver's error.

    Each state is measured in its typical size. A direction that has contracted to the solver's
    tolerance holds only noise.
    """
    scaled = jax.lax.stop_gradient(block * sizes / sizes[:, None])
    thinnest = 1 / jnp.linalg.norm(jnp.linalg.inv(scaled), axis=(-2, -1))
    return thinnest > 10 * tolerance


def log_volume(block: _Block, good: Bool[Array, "station sample"]) -> tuple[Array, Array]:
    """The determinant's sign and logarithm, with the identity in place of a block that is no good."""
    return tuple(jnp.linalg.slogdet(_guard(block, good)))  # pyright: ignore[reportReturnType]


def _guard(block: _Block, good: Bool[Array, "station sample"]) -> _Block:
    return jnp.where(good[..., None, None], block, jnp.eye(block.shape[-1]))


def score(
    rows: Float[Array, "station sample state input"],
    states: list[int],
    gradient: Float[Array, "station sample input"],
    good: Bool[Array, "station sample"],
) -> Float[Array, "station sample input"]:
    """Solve B^T score = gradient, where `rows` are those of B for the inputs numbered `states`."""
    index = jnp.array(states)
    block = _guard(rows[..., index], good)
    of_states = jnp.linalg.solve(block.mT, gradient[..., index, None])[..., 0]
    return (gradient - jnp.einsum("...si,...s->...i", rows, of_states)).at[..., index].set(of_states)
