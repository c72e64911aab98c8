"""A pass that joins a product to the sum that alone uses it.

LLVM could, but its choices may vary with the vector's width, and then so would the results.
"""

from collections import Counter
from collections.abc import Sequence

from jaxuq.execution.lanes.graph import REAL, Node, reachable


def fuse(roots: Sequence[Node]) -> None:
    live = reachable(roots)
    uses = Counter([*roots, *(arg for node in live for arg in node.args)])
    for node in live:
        if node.op not in ("add", "sub") or node.kind != REAL:
            continue
        for side in (1, 0):
            product, other = node.args[side], node.args[1 - side]
            together = product.scope is node.scope and product.axes == node.axes
            if product.op == "mul" and uses[product] == 1 and together:
                name = "fma" if node.op == "add" else ("fms", "fnma")[side]
                node.op, node.args = name, (*product.args, other)
                break
