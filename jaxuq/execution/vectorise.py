"""Rewrite a traced function so that XLA's CPU backend runs it well. Any model gets this unasked.

XLA calls `sin` and `cos` in float64 one element at a time: `sincos` replaces them. Repeated and
unused work is dropped, so that later transformations trace less, and work that several results
share is pinned.
"""

import collections
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Float

from jaxuq.execution.pin import FOR_XLA, pin

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Pi in three parts, the first two short enough that a whole multiple of them is exact.
_PI = (3.141592502593994, 1.5099578831723193e-07, 1.0780605716316238e-14)
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10, 0, -1)]


_WORTH_A_PIN = 40  # operations saved, against the cost of one more loop
_PINNED = ("sin", "cos", "tan", "pin")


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


class _Graph:
    """A traced function as one flat list of distinct operations on numbered values."""

    def __init__(self) -> None:
        self.values: dict[int, Any] = {}  # the inputs at first, and all results in the end
        self.operations: list[tuple[Any, tuple[int, ...], list[int]]] = []
        self._seen: dict[Any, list[int]] = {}
        self._numbers = itertools.count()

    def given(self, value: Any, key: Any = None) -> int:
        key = id(value) if key is None else key
        if key not in self._seen:
            self._seen[key] = [next(self._numbers)]
            self.values[self._seen[key][0]] = value
        return self._seen[key][0]

    def add(self, closed: Any, arguments: Sequence[int]) -> list[int]:
        jaxpr = closed.jaxpr
        known = dict(
            zip(
                (*jaxpr.constvars, *jaxpr.invars),
                (*map(self.given, closed.consts), *arguments),
                strict=True,
            )
        )

        def read(atom: Any) -> int:
            if isinstance(atom, core.Literal):
                return self.given(atom.val, (np.asarray(atom.val).tobytes(), atom.aval))
            return known[atom]

        for equation in jaxpr.eqns:
            inputs = tuple(map(read, equation.invars))
            if equation.primitive.name == "jit":
                outputs = self.add(equation.params["jaxpr"], inputs)
            else:
                key = (
                    equation.primitive,
                    inputs,
                    *equation.params.items(),
                    bool(equation.effects) and id(equation),
                )
                if key not in self._seen:
                    self._seen[key] = [next(self._numbers) for _ in equation.outvars]
                    self.operations.append((equation, inputs, self._seen[key]))
                outputs = self._seen[key]
            known.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def evaluate(self, wanted: list[int]) -> list[Any]:
        uses, kept = collections.Counter(set(wanted)), []
        for equation, inputs, outputs in reversed(self.operations):
            if equation.effects or any(uses[i] for i in outputs):
                kept.append((equation, inputs, outputs))
                uses.update(set(inputs))
        work: dict[
            int, frozenset[int]
        ] = {}  # the operations that XLA would copy along with a value
        for equation, inputs, outputs in reversed(kept):
            primitive, values = equation.primitive, [self.values[i] for i in inputs]
            real = bool(outputs) and equation.outvars[0].aval.dtype == jnp.float64
            if primitive.name in _SWAPS and real and FOR_XLA.value:
                results = [_SWAPS[primitive.name](*values)]
            else:
                results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
                results = results if primitive.multiple_results else [results]
            if len(outputs) == 1 and primitive.name not in _PINNED:
                cone = frozenset(outputs).union(*(work.get(i, ()) for i in inputs))
                if real and len(cone) * (uses[outputs[0]] - 1) >= _WORTH_A_PIN:
                    results = [pin(results[0])]
                else:
                    work[outputs[0]] = cone
            self.values.update(zip(outputs, results, strict=True))
        return [jnp.asarray(self.values[i]) for i in wanted]


def distinct(function: _Function) -> _Function:
    """`function` of pytrees of arrays, rewritten. A reverse pass then visits shared work once."""

    def rewritten(*arguments: Any) -> Any:
        closed, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
        graph = _Graph()
        wanted = graph.add(closed, [graph.given(leaf) for leaf in jax.tree.leaves(arguments)])
        return jax.tree.unflatten(jax.tree.structure(shape), graph.evaluate(wanted))

    return rewritten  # pyright: ignore[reportReturnType]


def vectorised(function: _Function) -> _Function:
    """As `distinct`, where only XLA would gain. Lanes do the same without a second trace."""

    def chosen(*arguments: Any) -> Any:
        return (distinct(function) if FOR_XLA.value else function)(*arguments)

    return chosen  # pyright: ignore[reportReturnType]
