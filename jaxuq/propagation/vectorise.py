"""Rewrite a traced function so that XLA's CPU backend runs it well. Any model gets this unasked.

XLA calls `sin` and `cos` in float64 one element at a time: `sincos` replaces them. And it gives each
result a loop of its own, into which it copies all the cheap work that the result needs, however
often that repeats it: `pin` stops that.
"""

import collections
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


_WORTH_A_PIN = 40  # operations saved, against the cost of one more loop
_NEVER_COPIED = ("div", "exp", "log", "pow", "sqrt", "sin", "cos", "tan")


@jax.custom_jvp
def pin(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x`, computed once and stored. XLA never copies a division, and cannot see that this one is
    by one. (`optimization_barrier` is dropped before fusion in JAX 0.10.)"""
    return x / jnp.where(jnp.isnan(x), 2.0, 1.0)


pin.defjvp(lambda primals, tangents: (pin(*primals), tangents[0]))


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
    return pin(_sine(x, nearest, nearest)), pin(_sine(x, below + 0.5, below + 1))


@sincos.defjvp
def _(primals: Any, tangents: Any) -> Any:
    sine, cosine = sincos(*primals)
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


_SWAPS = {
    "sin": lambda x: sincos(x)[0],
    "cos": lambda x: sincos(x)[1],
    "tan": lambda x: jnp.divide(*sincos(x)),
}


def _variables(atoms: Any) -> set[Any]:
    return {atom for atom in atoms if not isinstance(atom, core.Literal)}


def _run(closed: Any, *arguments: Any) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    # Skip what no result needs: every later transformation would have to trace it again.
    uses, kept = collections.Counter(_variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(uses[v] for v in equation.outvars):
            kept.append(equation)
            uses.update(_variables(equation.invars))
    work: dict[Any, frozenset[Any]] = {}  # the operations that XLA would copy along with a value
    for equation in reversed(kept):
        primitive, values = equation.primitive, [read(atom) for atom in equation.invars]
        if primitive.name in _SWAPS and equation.invars[0].aval.dtype == jnp.float64:
            results = [_SWAPS[primitive.name](*values)]
        elif primitive.name == "jit":
            results = _run(equation.params["jaxpr"], *values)
        else:
            results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
            results = results if primitive.multiple_results else [results]
        if len(results) == 1 and primitive.name not in _NEVER_COPIED:
            (out,) = equation.outvars
            cone = frozenset([out]).union(*(work.get(v, ()) for v in _variables(equation.invars)))
            if len(cone) * (uses[out] - 1) >= _WORTH_A_PIN and out.aval.dtype == jnp.float64:
                results = [pin(results[0])]
            else:
                work[out] = cone
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def vectorised(function: _Function) -> _Function:
    """`function` of pytrees of arrays, rewritten."""

    def rewritten(*arguments: Any) -> Any:
        closed, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _run(closed, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shape), map(jnp.asarray, results))

    return rewritten  # pyright: ignore[reportReturnType]
