"""From a jaxpr to a graph of scalars. Calls are inlined."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend import core

from jaxuq.execution.lanes import arrays, loops, primitives, tangents
from jaxuq.execution.lanes.arrays import Refs
from jaxuq.execution.lanes.elementary import kind_of
from jaxuq.execution.lanes.graph import Graph, Node, Unsupported
from jaxuq.execution.lanes.primitives import Call, Rule


def translate(graph: Graph, program: Any, arguments: Sequence[Refs]) -> list[Refs]:
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
        known[variable] = arrays.constants(graph, value, variable.aval.dtype)

    def read(atom: Any) -> Refs:
        if isinstance(atom, core.Literal):
            return arrays.constants(graph, atom.val, atom.aval.dtype)  # pyright: ignore
        return known[atom]

    for equation in jaxpr.eqns:
        avals = [variable.aval for variable in equation.outvars]
        call = Call(graph, list(map(read, equation.invars)), equation.params, avals)
        found = _apply(equation.primitive.name, call, bool(equation.effects))
        found = found if isinstance(found, list) else [found]
        known.update(zip(equation.outvars, map(np.asarray, found), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(name: str, call: Call, has_effects: bool) -> Any:
    if name in _CALLS:
        return _CALLS[name](call)
    if name not in _RULES and has_effects:
        raise Unsupported(f"the primitive {name!r}")
    try:
        kinds = [kind_of(aval.dtype) for aval in call.avals]
    except Unsupported as error:
        raise Unsupported(f"{error}, which the primitive {name!r} gives") from None
    if name in _RULES:
        return _RULES[name](call)
    # That matters only if the result is used, as an output that nobody asked for is not.
    lacking = [call.graph.pure("lacking", (), kind, name) for kind in kinds]
    return [np.full(a.shape, x.number) for a, x in zip(call.avals, lacking, strict=True)]


def _inline(call: Call) -> list[Refs]:
    program = call.params["jaxpr" if "jaxpr" in call.params else "call_jaxpr"]
    return translate(call.graph, program, call.args)


def _while(call: Call) -> list[Refs]:
    graph, args, p = call.graph, call.args, call.params
    middle, end = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]

    def test(values: Sequence[Refs]) -> Node:
        return arrays.node(graph, translate(graph, p["cond_jaxpr"], [*args[:middle], *values])[0])

    def body(values: Sequence[Refs]) -> list[Refs]:
        return translate(graph, p["body_jaxpr"], [*args[middle:end], *values])

    return loops.masked(graph, args[end:], test(args[end:]), body, test)


def _zeros(graph: Graph, avals: Sequence[Any]) -> list[Refs]:
    return [arrays.constants(graph, np.zeros(aval.shape), aval.dtype) for aval in avals]


def _scan(call: Call) -> list[Refs]:
    graph, args, p = call.graph, call.args, call.params
    if "ft_in" in p:  # JAX 0.11 and later
        fixed, carried, _ = map(len, p["ft_in"].unpack())
    else:
        fixed, carried = p["num_consts"], p["num_carry"]
    first, way = args[fixed : fixed + carried], -1 if p["reverse"] else 1
    if not p["length"]:
        return [*first, *_zeros(graph, call.avals[carried:])]

    def body(values: Sequence[Refs]) -> list[Refs]:
        return translate(graph, p["jaxpr"], [*args[:fixed], *values])

    rows = [array[::way] for array in args[fixed + carried :]]
    found = loops.scan(graph, first, rows, p["length"], body)
    return [*found[:carried], *(array[::way] for array in found[carried:])]


def _cond(call: Call) -> list[Refs]:
    graph, (index, *operands) = call.graph, call.args
    sides = [functools.partial(translate, graph, side) for side in call.params["branches"]]
    return loops.branch(
        graph, arrays.node(graph, index), sides, operands, _zeros(graph, call.avals)
    )


_INLINED = "jit call closed_call eval_jaxpr custom_jvp_call custom_vjp_call remat2 checkpoint"
_CALLS: dict[str, Rule] = dict.fromkeys(_INLINED.split(), _inline)
_CALLS |= {"while": _while, "scan": _scan, "cond": _cond}
_RULES = primitives.RULES | tangents.RULES
