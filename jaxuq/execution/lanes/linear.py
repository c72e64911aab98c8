"""A pass that moves work out of the loops over tangent directions.

Tangents are sums of other tangents times coefficients that all directions share. So a (b u + c v)
can be (a b) u + (a c) v, with the products found once. This is vertex elimination (Griewank and
Walther, Evaluating Derivatives, chapter 9). It changes only rounding. It never passes through a
`select`, which may be what keeps a NaN out.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

from jaxuq.execution.lanes.graph import REAL, Graph, Node, reachable

Terms = dict[Node, Node]  # each source's coefficient


def _terms(graph: Graph, node: Node) -> Terms:
    """The node as a sum, or nothing if it is none."""
    if not node.axes or node.kind != REAL:
        return {}
    one, wide = graph.constant(1, REAL), [arg.axes == node.axes for arg in node.args]
    match node.op, node.args, wide:
        case "neg", (a,), _:
            return {a: -one}
        case "add" | "sub", (a, b), [True, True] if a is not b:
            return {a: one, b: one if node.op == "add" else -one}
        case "add", (a, _), [True, True]:
            return {a: one + one}
        case ("mul", (a, b), [True, False]) | ("mul", (b, a), [False, True]):
            return {a: b}
        case "div", (a, b), [True, False]:
            return {a: 1 / b}
    return {}


def _is_unit(coefficient: Node) -> bool:
    return coefficient.equals(1) or coefficient.equals(-1)


def _pays(node: Node, sums: dict[Node, Terms], readers: Sequence[Node], directions: int) -> bool:
    """Whether the terms saved in every direction outweigh the products of coefficients."""
    sources = sums[node]
    new = sum(source not in sums[reader] for reader in readers for source in sources)
    factors = sum(not _is_unit(sums[reader][node]) for reader in readers)
    products = factors * sum(not _is_unit(c) for c in sources.values())
    return directions * (len(sources) + len(readers) - new) >= products


def _rebuild(node: Node, terms: Terms) -> None:
    total = None
    for source, c in sorted(terms.items(), key=lambda term: not _is_unit(term[1])):
        if total is None:
            total = source * c
        elif c.op == "neg" or c.equals(-1):
            total = total - source * -c
        else:
            total = total + source * c
    assert total is not None
    node.op, node.args = "copy", (total,)


def shorten(graph: Graph, roots: Sequence[Node]) -> None:
    live = reachable(roots)
    # Nodes are about to change, and must not be taken for what they were.
    graph.seen = {}
    sums = {node: terms for node in live if (terms := _terms(graph, node))}
    readers: dict[Node, dict[Node, None]] = defaultdict(dict)  # ordered, for a repeatable result
    needed = set(roots)
    for node in live:
        for arg in node.args:
            if arg in sums.get(node, ()) and arg.scope is node.scope:
                readers[arg][node] = None
            else:
                needed.add(arg)

    def eliminate(node: Node) -> None:
        for reader in readers[node]:
            terms = sums[reader]
            factor = terms.pop(node)
            for source, c in sums[node].items():
                terms[source] = terms[source] + factor * c if source in terms else factor * c
                readers[source][reader] = None
        for source in sums.pop(node):
            readers[source].pop(node, None)

    for most in (1, 2, 4, 8, 16, 32, math.inf, math.inf):  # the cheapest first, after Markowitz
        for node in [node for node in sums if node not in needed]:
            cheap = len(sums[node]) * len(readers[node]) <= most
            if cheap and _pays(node, sums, list(readers[node]), graph.count(node.axes)):
                eliminate(node)
    for node, terms in sums.items():
        _rebuild(node, terms)
