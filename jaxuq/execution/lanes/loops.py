"""Loops and branches. Lanes part ways under masks, and a loop runs until none is left in it."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxuq.execution.lanes import arrays
from jaxuq.execution.lanes.arrays import Refs
from jaxuq.execution.lanes.elementary import clamp
from jaxuq.execution.lanes.graph import FLAG, WHOLE, Graph, Node, Scope, op, select

Body = Callable[[Sequence[Refs]], list[Refs]]
_SHORT = 64  # rounds of a scan whose past values are worth keeping


def _flat(graph: Graph, values: Sequence[Refs]) -> list[Node]:
    return [node for value in values for node in arrays.nodes(graph, value)]


def _shaped(flat: Sequence[Node], like: Sequence[Refs]) -> list[Refs]:
    rest = iter(flat)
    return [arrays.refs([next(rest) for _ in range(x.size)], x.shape) for x in like]


class _Loop:
    """A loop that is being built."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.outer = graph, graph.here
        self.scope = graph.here = Scope(graph, self.outer.depth + 1, self.outer.mask)
        self.counter = graph.add("counter", (), WHOLE, None, self.scope)

    def variable(self, first: Node) -> Node:
        cell = self.graph.cell(self.graph.add("memory", (), first.kind, 1, self.scope), 0)
        self.graph.write(cell, first, self.outer)
        return cell

    def close(self, going: Node | int) -> None:
        """It runs while a variable is set in some lane, or for a number of rounds."""
        test = [going] if isinstance(going, Node) else []
        self.graph.here = self.outer
        self.node = self.graph.add("loop", test, FLAG, (self.counter, going), self.outer)

    def after(self, memory: Node) -> Node:
        """The memory as the loop leaves it."""
        return self.graph.add("after", (memory, self.node), memory.kind, None, self.outer)


def masked(
    graph: Graph,
    first: Sequence[Refs],
    entering: Node,
    body: Body,
    again: Callable[[Sequence[Refs]], Node],
) -> list[Refs]:
    """Lanes that are `entering` run `body` until `again` fails. The others keep their values."""
    loop = _Loop(graph)
    loop.scope.mask = active = loop.variable(entering & loop.outer.mask)
    old = [loop.variable(value) for value in _flat(graph, first)]
    new = body(_shaped(old, first))
    going = active & again(new)
    for cell, value in zip(old, _flat(graph, new), strict=True):
        graph.write(cell, select(active, value, cell), loop.scope)
    graph.write(active, going, loop.scope)
    loop.close(active)
    return _shaped([graph.cell(loop.after(cell.args[0]), 0) for cell in old], first)


def branch(
    graph: Graph, index: Node, sides: Sequence[Body], operands: Sequence[Refs], blank: list[Refs]
) -> list[Refs]:
    """Each side is a loop of at most one round, so one that no lane takes is skipped."""
    index = clamp(0, index, len(sides) - 1)
    if index.op == "constant":
        return sides[index.extra](operands)
    # Scalars pass through the loop's variables, or all that follows from them would be hoisted.
    scalars = [i for i, operand in enumerate(operands) if not operand.ndim]
    found = blank
    for number, side in enumerate(sides):

        def body(values: Sequence[Refs], side: Body = side) -> list[Refs]:
            inside = dict(zip(scalars, values, strict=False))
            return [*inside.values(), *side([inside.get(i, x) for i, x in enumerate(operands)])]

        first, taken = [*(operands[i] for i in scalars), *found], op("eq", index, number)
        found = masked(graph, first, taken, body, lambda _: graph.constant(False, FLAG))
        found = found[len(scalars) :]
    return found


def _chains(old: Sequence[Node], new: Sequence[Node]) -> list[list[int]]:
    """The variables in groups, in which each takes the value that the next one had."""
    index, follower = {cell: i for i, cell in enumerate(old)}, {}
    for i, value in enumerate(new):
        if index.get(value, i) < i:  # looking one way only, there can be no circle
            follower.setdefault(index[value], i)
    chains = [[i] for i in sorted(set(range(len(old))) - set(follower.values()))]
    for chain in chains:
        while chain[0] in follower:
            chain.insert(0, follower[chain[0]])
    return chains


def scan(
    graph: Graph, first: Sequence[Refs], rows: Sequence[Refs], length: int, body: Body
) -> list[Refs]:
    """The last carried values, and then the columns of `body`'s further results.

    Values that only shift along, as the slopes of a Runge-Kutta step do, are not copied: they lie
    in one memory, through which a window moves.
    """
    if length == 1:
        found = body([*first, *(row[0, ...] for row in rows)])
        return [*found[: len(first)], *(row[None] for row in found[len(first) :])]
    loop, starts = _Loop(graph), _flat(graph, first)
    old = [graph.add("cell", (), start.kind, None, loop.scope) for start in starts]  # placed below

    def row_of(array: Refs) -> Refs:
        columns = array.reshape(length, array.size // length).T
        return arrays.refs(
            [arrays.pick(graph, c, [loop.counter]) for c in columns], array.shape[1:]
        )

    def history(before: Sequence[Node], value: Node, moving: bool) -> Node:
        memory = graph.add("memory", (), value.kind, len(before) + length * moving, loop.scope)
        for offset, start in enumerate(before):
            graph.write(graph.cell(memory, offset), start, loop.outer)
        place = (len(before), 1) if moving else (0, 0)
        graph.write(
            graph.pure("cell", (memory, loop.counter), value.kind, place), value, loop.scope
        )
        return memory

    found = body([*_shaped(old, first), *map(row_of, rows)])
    new, places = _flat(graph, found[: len(first)]), {}
    for chain in _chains(old, new) if length <= _SHORT else [[i] for i in range(len(old))]:
        moving = len(chain) > 1
        memory = history([starts[i] for i in chain], new[chain[-1]], moving)
        for offset, i in enumerate(chain):
            old[i].args, old[i].extra = (memory, loop.counter), (offset, int(moving))
            places[i] = memory, offset + length * moving
    kept = [[history((), y, True) for y in arrays.nodes(graph, ys)] for ys in found[len(first) :]]
    loop.close(length)
    last = [graph.cell(loop.after(places[i][0]), places[i][1]) for i in range(len(old))]
    columns = [
        np.array([arrays.cells(loop.after(memory), range(length)) for memory in memories], np.int64)
        for memories in kept
    ]
    shapes = [(length, *ys.shape) for ys in found[len(first) :]]
    return [*_shaped(last, first), *(c.T.reshape(s) for c, s in zip(columns, shapes, strict=True))]
