"""Swap the scalar library calls in a function for arithmetic that XLA can vectorise.

On a CPU, XLA calls `sin` and `cos` in float64 one element at a time, and the loop around the call
stays scalar too. Rewriting the traced function gives any model the remedy, with no change to it.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, Float

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Pi in three parts, the first two short enough that a whole multiple of them is exact.
_PI = (3.141592502593994, 1.5099578831723193e-07, 1.0780605716316238e-14)
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10, 0, -1)]


def _sine(
    x: Float[Array, "..."], half_turns: Float[Array, "..."], whole: Any
) -> Float[Array, "..."]:
    """(-1)^whole sin(x - half_turns pi), where the angle is within a quarter turn of zero."""
    for part in _PI:
        x = x - half_turns * part
    square, series = x * x, _SINE[0]
    for coefficient in _SINE[1:]:
        series = series * square + coefficient
    value = x + x * square * series
    return jnp.where(jnp.floor(0.5 * whole) == 0.5 * whole, value, -value)


@jax.custom_jvp
def sincos(x: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Sine and cosine to 1e-15, for angles up to 1e8."""
    turns = x * (1 / math.pi)
    nearest, below = jnp.floor(turns + 0.5), jnp.floor(turns)
    return _sine(x, nearest, nearest), _sine(x, below + 0.5, below + 1)


@sincos.defjvp
def _(primals: Any, tangents: Any) -> Any:
    sine, cosine = sincos(*primals)
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


_SWAPS = {
    "sin": lambda x: sincos(x)[0],
    "cos": lambda x: sincos(x)[1],
    "tan": lambda x: jnp.divide(*sincos(x)),
}


def _run(closed: Any, *arguments: Any) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    # Skip what no result needs: every later transformation would have to trace it again.
    needed, kept = {v for v in jaxpr.outvars if not isinstance(v, core.Literal)}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or needed.intersection(equation.outvars):
            kept.append(equation)
            needed.update(v for v in equation.invars if not isinstance(v, core.Literal))
    for equation in reversed(kept):
        name, values = equation.primitive.name, [read(atom) for atom in equation.invars]
        if name in _SWAPS and equation.invars[0].aval.dtype == jnp.float64:
            results = [_SWAPS[name](*values)]
        elif name == "jit":
            results = _run(equation.params["jaxpr"], *values)
        else:
            primitive = equation.primitive
            results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
            results = results if primitive.multiple_results else [results]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def vectorised(function: _Function) -> _Function:
    """`function` of pytrees of arrays, with its trigonometry done by `sincos`."""

    def rewritten(*arguments: Any) -> Any:
        closed, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _run(closed, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shape), map(jnp.asarray, results))

    return rewritten  # pyright: ignore[reportReturnType]
