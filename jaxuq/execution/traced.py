"""Running a task under a caller's `jit`, `vmap`, `jacfwd` or `grad`.

Samples are independent, so one forward solve for each perturbed scalar gives every
sample's derivative by it. Tangents are then a linear function of those, which JAX can
transpose: reverse mode needs no tape of the adaptive loops, and a lost sample is masked out.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import PyTree

from jaxuq.execution import xla
from jaxuq.execution.program import Task

_DIRECTIONS_AT_ONCE = 64


@eqx.filter_jit
def run(task: Task, own: PyTree) -> dict[str, Any]:
    """The task's results for every sample of `own`, a block at a time."""
    count = len(jax.tree.leaves(own)[0])
    size = min(xla.block_size(jax.default_backend()), count)
    blocks = jax.tree.map(lambda x: jnp.pad(x, (0, -count % size), "edge").reshape(-1, size), own)
    shared, static = eqx.partition(task, eqx.is_array)  # the rule must close over no tracer
    shared, task_tree = jax.tree.flatten(shared)
    columns, own_tree = jax.tree.flatten(blocks)

    def fly(order: int, *leaves: Any) -> dict[str, Any]:
        task = eqx.combine(jax.tree.unflatten(task_tree, leaves[: len(shared)]), static)
        blocks = jax.tree.unflatten(own_tree, leaves[len(shared) :])
        transforms = xla.TRANSFORMS._replace(order=order)
        arrays = jax.lax.map(lambda block: task.function(task.shared, block, transforms), blocks)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), arrays)

    arrays = _differentiable(fly, len(shared))(*shared, *columns)
    return jax.tree.map(lambda x: x[..., :count], arrays)


def _differentiable(fly: Any, shared: int) -> Any:
    """Give `fly` its derivative rule. Its first `shared` leaves belong to all samples."""
    function = jax.custom_jvp(functools.partial(fly, 0))

    def rule(primals: Any, tangents: Any) -> Any:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        shapes = {i: primals[i].shape if i < shared else () for i in moving}
        zero, unravel = jax.flatten_util.ravel_pytree({i: jnp.zeros(s) for i, s in shapes.items()})

        def shifted(shift: Any) -> Any:
            moved = unravel(shift)
            leaves = (x + moved[i] if i in moved else x for i, x in enumerate(primals))
            return eqx.partition(fly(2, *leaves), eqx.is_inexact_array)

        def along(direction: Any) -> Any:
            return jax.jvp(shifted, (zero,), (direction,), has_aux=True)

        basis = jnp.eye(len(zero))
        if len(zero) <= _DIRECTIONS_AT_ONCE:
            real, slopes, whole = jax.vmap(along, out_axes=(None, 0, None))(basis)
            values = eqx.combine(real, whole)
        else:
            values = function(*primals)
            slopes = jax.lax.map(lambda d: along(d)[1], basis, batch_size=_DIRECTIONS_AT_ONCE)
        samples = jax.tree.leaves(values)[0].shape[-1]
        rows = [tangents[i].reshape((-1, 1) if i < shared else (1, -1)) for i in moving]
        steps = jnp.concatenate([jnp.broadcast_to(row, (len(row), samples)) for row in rows])

        def tangent(value: Any, slope: Any) -> Any:
            if slope is None:
                return zero_from_primal(value, symbolic_zeros=True)
            slope = jnp.where(jnp.isfinite(value), slope, 0.0)
            return jnp.einsum("d...n,dn->...n", slope, steps)

        return values, jax.tree.map(tangent, values, slopes)

    function.defjvp(rule, symbolic_zeros=True)
    return function
