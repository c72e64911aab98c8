"""Forward derivatives in many directions, from the code of one.

`jax.jacfwd` is `jax.jvp` under a `vmap`, which lanes would unroll. Here `jax.jvp` is traced once,
along a direction whose number is left open. Whatever depends on that number runs in a short loop
over the directions, just after the values that they all share.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend import core
from jax.interpreters import ad
from jaxtyping import Array, Float

from jaxuq.execution.lanes import arrays
from jaxuq.execution.lanes.arrays import Refs
from jaxuq.execution.lanes.graph import MEMORIES, WHOLE, Node
from jaxuq.execution.lanes.primitives import Call, Rule

_direction, _collect = core.Primitive("direction"), core.Primitive("collect")
_direction.def_abstract_eval(lambda **_: ShapedArray((), np.int64))
_collect.def_abstract_eval(lambda x, count, axis: ShapedArray((*x.shape, count), x.dtype))
ad.defjvp(_collect, lambda tangent, _, **params: _collect.bind(tangent, **params))


def jacfwd(function: Callable[[Any], Any], has_aux: bool) -> Callable[[Any], Any]:
    """`jax.jacfwd` of a function of one vector that `has_aux`, outside any loop."""
    assert has_aux

    def derivative(x: Float[Array, " input"]) -> tuple[Any, Any]:
        params = {"count": len(x), "axis": object()}
        unit = jnp.where(jnp.arange(len(x)) == _direction.bind(**params), 1.0, 0.0)
        _, tangents, aux = jax.jvp(function, (x,), (unit,), has_aux=True)
        return jax.tree.map(lambda tangent: _collect.bind(tangent, **params), tangents), aux

    return derivative


def _open(call: Call) -> Refs:
    graph = call.graph
    axis = graph.seen[call.params["axis"]] = len(graph.directions)
    graph.directions.append(call.params["count"])
    return np.asarray(graph.add("direction", (), WHOLE, axis, graph.top, 1 << axis).number)


def _close(call: Call) -> Refs:
    """A value's directions lie side by side, the innermost last, so a `view` can address them."""
    graph, count = call.graph, call.params["count"]
    bit = 1 << graph.seen[call.params["axis"]]
    graph.settle()
    views: dict[Node, Node] = {}
    found = np.empty((call.args[0].size, count), np.int64)
    for row, ref in zip(found, call.args[0].flat, strict=True):
        value, offset = arrays.place(graph, ref)
        if not value.axes & bit:
            row[:] = ref
            continue
        assert value.axes < 2 * bit
        if value not in views:
            views[value] = graph.add("view", (value,), value.kind, count, graph.top)
            views[value].axes &= ~bit
        row[:] = arrays.cells(views[value], offset + size(value) * np.arange(count))
    return found.reshape(call.shape)


def size(node: Node) -> int:
    """The slots that a node takes for each direction."""
    if node.op in ("after", "view"):
        return size(node.args[0]) * (node.extra or 1)
    return node.extra if node.op in MEMORIES else 1


RULES: dict[str, Rule] = {"direction": _open, "collect": _close}
