"""A program as scalar operations, each of which stands for a vector of samples.

Equal operations are one node, and a node lives in the deepest loop that its arguments need, which
hoists invariants. So every operation must be safe on any value, as it may run where JAX would not.

A loop's state lies in `memory` nodes, and what is indexed in `table` or `shared` ones. `set` nodes
write them, and `cell` and `gather` nodes read them.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

REAL, WHOLE, FLAG = "f", "i", "b"  # 64 bits each: a narrower type is rounded after each operation
_TYPES = {REAL: np.float64, WHOLE: np.int64, FLAG: np.bool_}
MEMORIES = ("memory", "table")  # whose `extra` is their size
_MOST_NODES = 500_000

_FOLDS = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")}
_FOLDS |= {name: getattr(operator, name) for name in ("lt", "le", "eq", "ne")}
_FOLDS |= {"and": operator.and_, "or": operator.or_, "div": operator.truediv, "to_real": float}
_COMMUTES = ("add", "mul", "and", "or", "xor", "eq", "ne")
_RESULTS = dict.fromkeys(("lt", "le", "eq", "ne"), FLAG) | {"to_real": REAL, "to_whole": WHOLE}
_RESULTS |= {"bits": WHOLE, "from_bits": REAL}


class Unsupported(Exception):
    """The program needs something that lanes lack. The message names it."""


@dataclass(eq=False)
class Scope:
    """The body of a loop, or the whole program. `mask` tells the lanes that really run it."""

    graph: "Graph"
    depth: int
    mask: "Node | bool"


def _binary(name: str, swap: bool = False) -> Any:
    return lambda a, b: op(name, b, a) if swap else op(name, a, b)


@dataclass(eq=False, slots=True, repr=False)
class Node:
    op: str
    args: tuple["Node", ...]
    kind: str
    extra: Any
    scope: Scope
    number: int
    axes: int  # a bit for each set of tangent directions along which the value varies

    __add__, __sub__, __mul__, __truediv__ = map(_binary, ("add", "sub", "mul", "div"))
    __radd__, __rsub__ = _binary("add", True), _binary("sub", True)
    __rmul__, __rtruediv__ = _binary("mul", True), _binary("div", True)
    __and__, __or__, __xor__, __lt__, __le__ = map(_binary, ("and", "or", "xor", "lt", "le"))
    __gt__, __ge__ = _binary("lt", True), _binary("le", True)

    def __neg__(self) -> "Node":
        return self.args[0] if self.op == "neg" else op("neg", self)

    def __abs__(self) -> "Node":
        return op("abs", self)

    def __invert__(self) -> "Node":
        return self ^ (True if self.kind == FLAG else -1)

    def equals(self, value: Any) -> bool:
        """Whether this is that constant."""
        return self.op == "constant" and self.extra == value


class Graph:
    def __init__(self) -> None:
        self.top = self.here = Scope(self, 0, True)
        self.nodes: list[Node] = []
        self.seen: dict[Any, Any] = {}
        self.directions: list[int] = []  # how many there are along each axis
        self.tables: list[np.ndarray] = []  # constants, which follow the caller's shared arrays
        self.shared = 0  # the size of both
        self._settled = 0

    def add(
        self, name: str, args: Sequence[Node], kind: str, extra: Any, scope: Scope, axes: int = 0
    ) -> Node:
        """A new node, where it is told."""
        if len(self.nodes) > _MOST_NODES:
            raise Unsupported(f"programs of more than {_MOST_NODES:,} scalar operations")
        for arg in args:
            axes |= arg.axes
        self.nodes.append(Node(name, tuple(args), kind, extra, scope, len(self.nodes), axes))
        return self.nodes[-1]

    def pure(self, name: str, args: Sequence[Node], kind: str, extra: Any = None) -> Node:
        """The node that computes this, as far out of loops as it can be."""
        key = (name, kind, extra, *args)
        if key not in self.seen:
            self.seen[key] = self.add(name, args, kind, extra, self.deepest(args))
        return self.seen[key]

    def deepest(self, nodes: Sequence[Node]) -> Scope:
        scope = self.top
        for node in nodes:
            scope = node.scope if node.scope.depth > scope.depth else scope
        return scope

    def constant(self, value: Any, kind: str) -> Node:
        if isinstance(value, Node):
            return value
        value = _TYPES[kind](value)
        key = (kind, value.tobytes())  # tells -0.0 from 0.0, and finds NaN
        if key not in self.seen:
            self.seen[key] = self.add("constant", (), kind, value, self.top)
        return self.seen[key]

    def cell(self, memory: Node, offset: int) -> Node:
        return self.pure("cell", (memory,), memory.kind, (offset, 0))

    def write(self, cell: Node, value: Node, scope: Scope) -> None:
        """A memory's arguments are its writes, so that they live if it is read."""
        cell.args[0].args += (self.add("set", (value,), value.kind, cell, scope),)

    def settle(self) -> None:
        """Carry `axes` round the loops that have been closed since the last call."""
        fresh, self._settled = self.nodes[self._settled :], len(self.nodes)
        changed = bool(self.directions)
        while changed:
            changed = False
            for node in fresh:
                axes = node.extra.args[0].axes if node.op == "set" else 0
                for arg in () if node.op == "view" else node.args:
                    axes |= arg.axes
                if axes & ~node.axes:
                    node.axes, changed = node.axes | axes, True

    def count(self, axes: int) -> int:
        """How many values a node with these axes has."""
        return int(np.prod([n for i, n in enumerate(self.directions) if axes >> i & 1]))


def _nodes(values: Sequence[Any]) -> list[Node]:
    """Plain numbers take the kind of the node beside them."""
    known = next(value for value in values if isinstance(value, Node))
    return [known.scope.graph.constant(value, known.kind) for value in values]


def op(name: str, *values: Any, extra: Any = None) -> Node:
    """One operation, simplified. 0 x is never made 0 among reals: that would hide a NaN."""
    args = _nodes(values)
    graph, kind = args[0].scope.graph, _RESULTS.get(name, args[0].kind)
    if name in _FOLDS and all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return graph.constant(_FOLDS[name](*(arg.extra for arg in args)), kind)
    if kind == REAL and name in ("add", "sub", "mul", "div") and any(a.op == "neg" for a in args):
        return _unsigned(name, *args)
    if name in _COMMUTES:
        args.sort(key=lambda arg: (arg.op == "constant", arg.number))
    if len(args) == 2 and args[1].op == "constant":
        first, value = args[0], args[1].extra
        if name in ("add", "sub", "or", "xor") and value == 0:
            return first
        if name in ("mul", "div") and abs(value) == 1:
            return first if value == 1 else -first
        if name in ("and", "or") and kind == FLAG:
            return first if name == "and" and value else args[1]
    return graph.pure(name, args, kind, extra)


def _unsigned(name: str, a: Node, b: Node) -> Node:
    """Signs move outward, where they cancel or join a sum, and what is left is more often equal."""
    if name in ("mul", "div"):
        return -op(name, -a, b) if a.op == "neg" else -op(name, a, -b)
    if b.op == "neg":
        return a - -b if name == "add" else a + -b
    # -(a + b) would have the wrong sign where it is zero.
    return b - -a if name == "add" else a.scope.graph.pure("sub", (a, b), REAL)


def select(flag: Node, yes: Any, no: Any) -> Node:
    graph = flag.scope.graph
    if not isinstance(yes, Node) and not isinstance(no, Node):
        yes = graph.constant(yes, REAL if isinstance(yes, float) else WHOLE)
    yes, no = _nodes((yes, no))
    if flag.op == "constant" or yes is no:
        return no if flag.equals(False) else yes
    if yes.op == "select" and yes.args[2] is no:  # as when a masked loop keeps a step or not
        return select(flag & yes.args[0], yes.args[1], no)
    return graph.pure("select", (flag, yes, no), yes.kind)


def reachable(roots: Sequence[Node]) -> list[Node]:
    """What `roots` need, in the order made."""
    found, stack = set(roots), list(roots)
    while stack:
        for arg in stack.pop().args:
            if arg not in found:
                found.add(arg)
                stack.append(arg)
    return sorted(found, key=lambda node: node.number)
