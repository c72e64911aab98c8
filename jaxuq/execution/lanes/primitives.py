"""The table of JAX's primitives, but for those that call other programs."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxuq.execution.lanes import arrays, elementary as el
from jaxuq.execution.lanes.arrays import Refs
from jaxuq.execution.lanes.graph import FLAG, REAL, WHOLE, Graph, Node, Unsupported, op, select


class Call(NamedTuple):
    """One equation."""

    graph: Graph
    args: list[Refs]
    params: dict[str, Any]
    avals: list[Any]  # of the results

    @property
    def shape(self) -> tuple[int, ...]:
        return self.avals[0].shape

    @property
    def dtype(self) -> np.dtype:
        return self.avals[0].dtype

    def each(self, function: Callable[..., Node], *args: Refs) -> Refs:
        return arrays.each(self.graph, function, *(args or self.args))

    def rounded(self, function: Callable[..., Node]) -> Callable[..., Node]:
        return lambda *x: el.narrow(function(*x), self.dtype)

    def constant(self, value: Any) -> Refs:
        return arrays.constants(self.graph, value, self.dtype)


Rule = Callable[[Call], Any]  # gives the result, or a list of them


def _real(x: Node) -> Node:
    return el.convert(x, np.dtype(float))


def _ordered(compare: Callable[[Node, Node], Node]) -> Callable[[Node, Node], Node]:
    """Flags compare as zero and one."""
    return lambda *x: compare(*(select(a, 1, 0) if a.kind == FLAG else a for a in x))


def _select_n(which: Node, *cases: Node) -> Node:
    value = cases[0]
    for i, case in enumerate(cases[1:]):
        value = select(which if which.kind == FLAG else which > i, case, value)
    return value


_equal = functools.partial(op, "eq")
# Elementwise, with results that need no rounding to a narrower type.
_EXACT: dict[str, Callable[..., Node]] = {
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "max": el.maximum,
    "min": el.minimum,
    "clamp": el.clamp,
    "select_n": _select_n,
    "eq": _equal,
    "ne": functools.partial(op, "ne"),
    **{name: _ordered(getattr(operator, name)) for name in ("lt", "le", "gt", "ge")},
    "eq_to": lambda a, b: _equal(el.total_order(a), el.total_order(b)),
    "lt_to": _ordered(lambda a, b: el.total_order(a) < el.total_order(b)),
    "le_to": _ordered(lambda a, b: el.total_order(a) <= el.total_order(b)),
    "is_finite": lambda x: abs(x) < math.inf,
    "floor": functools.partial(op, "floor"),
    "ceil": functools.partial(op, "ceil"),
    "sign": lambda x: select(x > 0, 1, select(x < 0, -1, x)),
}
_FROM_C = (
    "acos acosh asin asinh atan atan2 atanh cbrt cosh erf erfc exp2 expm1 lgamma log1p log2 sinh "
    "tanh"
)
_ROUNDED: dict[str, Callable[..., Node]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    **{name: functools.partial(el.library, name) for name in _FROM_C.split()},
    "add_any": operator.add,
    "abs": lambda x: abs(x) if x.kind == REAL else select(x < 0, -x, x),
    "not": lambda x: ~x,
    "div": el.divide,
    "rem": el.remainder,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": lambda x, *terms: functools.reduce(lambda a, c: a * x + c, terms[::-1]),
    "sqrt": functools.partial(op, "sqrt"),
    "rsqrt": lambda x: 1 / op("sqrt", x),
    "pow": lambda x, y: el.library("pow", x, _real(y)),
    "exp": el.exp,
    "log": el.log,
    "logistic": lambda x: 1 / (1 + el.exp(-x)),
    "sin": el.sine,
    "cos": lambda x: el.sine(x, 1),
    "tan": lambda x: el.sine(x) / el.sine(x, 1),
}
# Each way to combine two values, and the value that changes nothing.
_COMBINE: dict[str, tuple[Callable[[Node, Node], Node], Any]] = {
    "sum": (operator.add, 0),
    "prod": (operator.mul, 1),
    "and": (operator.and_, -1),
    "or": (operator.or_, 0),
    "max": (el.maximum, -math.inf),
    "min": (el.minimum, math.inf),
}


def _rows(call: Call, array: Refs, axes: tuple[int, ...]) -> list[list[Node]]:
    """For each element of the result, the values along `axes`."""
    moved = np.moveaxis(array, axes, range(array.ndim - len(axes), array.ndim))
    rows = moved.reshape(math.prod(call.shape), math.prod(array.shape[a] for a in axes))
    return [arrays.nodes(call.graph, row) for row in rows]


def _reduce(name: str, call: Call) -> Refs:
    combine, neutral = _COMBINE[name]
    if not call.args[0].size and math.prod(call.shape):
        if math.isinf(neutral) and call.dtype.kind != "f":
            raise Unsupported(f"the {name} of no whole numbers")
        return call.constant(np.full(call.shape, neutral).astype(call.dtype))
    rows = _rows(call, call.args[0], call.params["axes"])
    return arrays.refs([functools.reduce(call.rounded(combine), row) for row in rows], call.shape)


def _cumulate(name: str, call: Call) -> Refs:
    found = call.args[0].copy()
    rows = np.moveaxis(found, call.params["axis"], 0)[:: -1 if call.params["reverse"] else 1]
    for i in range(1, len(rows)):
        rows[i] = call.each(call.rounded(_COMBINE[name][0]), rows[i - 1, ...], rows[i, ...])
    return found


def _arg(better: Callable[[Node, Node], Node], call: Call) -> Refs:
    """The first of the best. NaN is best of all."""
    found = []
    for best, *others in _rows(call, call.args[0], call.params["axes"]):
        index = call.graph.constant(0, WHOLE)
        for i, value in enumerate(others, 1):
            wins = _ordered(better)(value, best)
            if value.kind == REAL:
                wins = wins | (el.is_nan(value) & ~el.is_nan(best))
            best, index = select(wins, value, best), select(wins, i, index)
        found.append(index)
    return arrays.refs(found, call.shape)


def _dot(call: Call) -> Refs:
    summed, batched = call.params["dimension_numbers"]
    if el.kind_of(call.dtype) == FLAG:
        raise Unsupported("products of arrays of flags")

    def as_matrices(side: int) -> Refs:  # by batch, free index and summed index
        array = call.args[side]
        if arrays.node(call.graph, array.flat[0]).kind != el.kind_of(call.dtype):
            array = call.each(lambda x: el.convert(x, call.dtype), array)
        free = [a for a in range(array.ndim) if a not in (*summed[side], *batched[side])]
        groups = (batched[side], free, summed[side])
        sizes = [math.prod(array.shape[a] for a in group) for group in groups]
        return array.transpose([a for group in groups for a in group]).reshape(sizes)

    if not (call.args[0].size and call.args[1].size):
        return call.constant(np.zeros(call.shape))
    products = call.each(operator.mul, as_matrices(0)[:, :, None], as_matrices(1)[:, None])
    rows = _rows(call, products, (3,))
    return arrays.refs([el.narrow(sum(r[1:], r[0]), call.dtype) for r in rows], call.shape)


def _broadcast(call: Call) -> Refs:
    sizes = dict(zip(call.params["broadcast_dimensions"], call.args[0].shape, strict=True))
    shaped = call.args[0].reshape([sizes.get(axis, 1) for axis in range(len(call.shape))])
    return np.broadcast_to(shaped, call.shape)


def _pad(call: Call) -> Refs:
    array, value = call.args
    for axis, (low, _, between) in enumerate(call.params["padding_config"]):
        rows = np.moveaxis(array, axis, 0)
        padded = np.full((call.shape[axis], *rows.shape[1:]), value)
        places = low + np.arange(len(rows)) * (between + 1)
        kept = (places >= 0) & (places < len(padded))
        padded[places[kept]] = rows[kept]
        array = np.moveaxis(padded, 0, axis)
    return array


def _slice(call: Call) -> Refs:
    p = call.params
    strides = p["strides"] or [1] * len(call.shape)
    return call.args[0][tuple(map(slice, p["start_indices"], p["limit_indices"], strides))]


def _reshape(call: Call) -> Refs:
    order = call.params.get("dimensions")
    return (call.args[0] if order is None else call.args[0].transpose(order)).reshape(call.shape)


def _starts(call: Call, first: int) -> list[Node]:
    return [arrays.node(call.graph, start) for start in call.args[first:]]


def _scatter(combine: Callable[[Node, Node], Node], call: Call) -> Refs:
    if call.params["update_jaxpr"] is not None and combine is _replace:
        raise Unsupported("a scatter that applies a function")
    array, indices, patches = call.args
    return arrays.scatter(call.graph, array, indices, patches, call.params, call.rounded(combine))


def _replace(_: Node, new: Node) -> Node:
    return new


def _next_after(call: Call) -> Refs:
    single = functools.partial(el.library, "nextafterf")
    return call.each(el.next_after if call.dtype.itemsize == 8 else single)


def _over_all(name: str, call: Call) -> Refs:
    """Equinox reduces over a whole batch with these. A lane is a sample on its own."""
    return _reduce(name, call._replace(params={"axes": tuple(range(call.args[0].ndim))}))


_NOTHING = ("copy", "stop_gradient", "optimization_barrier", "name", "pin", "nonbatchable")
_SCATTERS = {"": _replace, "-add": operator.add, "-sub": operator.sub, "-mul": operator.mul}
_SCATTERS |= {"-max": el.maximum, "-min": el.minimum}

RULES: dict[str, Rule] = {
    **{name: lambda c, f=f: c.each(f) for name, f in _EXACT.items()},
    **{name: lambda c, f=f: c.each(c.rounded(f)) for name, f in _ROUNDED.items()},
    **{f"reduce_{name}": functools.partial(_reduce, name) for name in _COMBINE},
    **{f"cum{name}": functools.partial(_cumulate, name) for name in ("sum", "prod", "max", "min")},
    **{
        f"scatter{name}".replace("-", dash): functools.partial(_scatter, combine)
        for name, combine in _SCATTERS.items()
        for dash in "-_"  # versions of JAX differ
    },
    **dict.fromkeys(_NOTHING, lambda c: c.args),
    "unvmap_any": functools.partial(_over_all, "or"),
    "unvmap_all": functools.partial(_over_all, "and"),
    "unvmap_max": functools.partial(_over_all, "max"),
    "platform_index": lambda c: c.constant(
        [p is None or "cpu" in p for p in c.params["platforms"]].index(True)
    ),
    "select_if_vmap": lambda c: c.args[1],
    "convert_element_type": lambda c: c.each(lambda x: el.convert(x, c.dtype)),
    "integer_pow": lambda c: c.each(c.rounded(lambda x: el.integer_power(x, c.params["y"]))),
    "round": lambda c: c.each(lambda x: op("rint" if c.params["rounding_method"] else "round", x)),
    "nextafter": _next_after,
    "argmax": functools.partial(_arg, operator.gt),
    "argmin": functools.partial(_arg, operator.lt),
    "dot_general": _dot,
    "iota": lambda c: c.constant(np.indices(c.shape)[c.params["dimension"]]),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda c: c.args[0].reshape(c.shape),
    "transpose": lambda c: c.args[0].transpose(c.params["permutation"]),
    "rev": lambda c: np.flip(c.args[0], c.params["dimensions"]),
    "tile": lambda c: np.tile(c.args[0], c.params["reps"]),
    "concatenate": lambda c: np.concatenate(c.args, c.params["dimension"]),
    "stack": lambda c: np.stack(c.args, c.params["axis"]),
    "unstack": lambda c: list(np.moveaxis(c.args[0], c.params["axis"], 0)),
    "split": lambda c: np.split(c.args[0], np.cumsum(c.params["sizes"])[:-1], c.params["axis"]),
    "pad": _pad,
    "slice": _slice,
    "dynamic_slice": lambda c: arrays.window(c.graph, c.args[0], _starts(c, 1), c.shape),
    "dynamic_update_slice": lambda c: arrays.update(c.graph, c.args[0], _starts(c, 2), c.args[1]),
    "gather": lambda c: arrays.gather(c.graph, c.args[0], c.args[1], c.params, c.avals[0]),
}
