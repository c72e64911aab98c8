"""A pass that puts the live nodes in order, in blocks, and finds room for what outlives a block."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from jaxuq.execution.lanes.graph import MEMORIES, Graph, Node, Scope, Unsupported, reachable
from jaxuq.execution.lanes.tangents import size

# These are read where they are used, and take no place in a block.
AT_HAND = ("constant", "counter", "cell", "shared", "memory", "table", "after")


class Block(NamedTuple):
    """Nodes that run in a row, once for each direction along `axes`."""

    axes: int
    nodes: list[Node]


class Plan(NamedTuple):
    steps: dict[Scope, list[Block | Node]]  # blocks and loops
    slots: dict[Node, int]  # in the scratch memory, each of one value a lane
    room: int


def _in_order(live: Sequence[Node]) -> dict[Scope, list[Node]]:
    """As they were made, but that the nodes of later passes come just before their first use."""
    order, placed = defaultdict(list), {node for node in live if node.op in AT_HAND}
    for root in live:
        stack = [root]
        while stack:
            node = stack[-1]
            waiting = [] if node in placed else [a for a in node.args if a not in placed]
            stack += reversed(waiting)
            if not waiting and stack.pop() not in placed:
                placed.add(node)
                order[node.scope].append(node)
    return order


def _blocks(nodes: Sequence[Node], scope: Scope) -> list[Block]:
    """What the directions share comes first. But it is overwritten last, once all have read it."""

    def turn(node: Node) -> tuple[int, int]:
        ends_round = (
            node.op == "set" and node.extra.scope is scope and node.extra.args[0].op != "table"
        )
        return (1, -node.axes) if ends_round and node.axes != widest else (0, node.axes)

    widest = max((node.axes for node in nodes), default=0)
    groups = itertools.groupby(sorted(nodes, key=turn), lambda node: node.axes)
    return [Block(axes, list(group)) for axes, group in groups]


def schedule(graph: Graph, roots: Sequence[Node]) -> Plan:
    live = reachable(roots)
    for node in live:
        if node.op == "lacking":
            raise Unsupported(f"the primitive {node.extra!r}")
        if node.op == "loop" and node.axes:
            raise Unsupported("a loop or branch that depends on a tangent")
    steps: dict[Scope, list[Block | Node]] = defaultdict(list)
    for scope, nodes in _in_order(live).items():
        for barrier, run in itertools.groupby(nodes, lambda node: node.op in ("loop", "view")):
            run = list(run)
            steps[scope] += [n for n in run if n.op == "loop"] if barrier else _blocks(run, scope)

    blocks = [step for scope in steps.values() for step in scope if isinstance(step, Block)]
    home = {node: i for i, block in enumerate(blocks) for node in block.nodes}
    kept = {node for node in roots if node in home} | {n for n in live if n.op in MEMORIES}
    for node in live:
        if node.op not in MEMORIES:
            kept.update(arg for arg in node.args if home.get(arg, -1) not in (-1, home.get(node)))
    slots, room = {}, 0
    for node in sorted(kept, key=lambda node: (node.scope.depth, node.number)):
        slots[node], room = room, room + size(node) * graph.count(node.axes)
    for node in live:
        if node.op in ("after", "view"):
            slots[node] = slots[node.args[0]]
    return Plan(steps, slots, room)
