"""A plan as LLVM text.

    kernel(shared, inputs, outputs, places, scratch, stop, samples)

`inputs` and `outputs` have a row for each scalar and `samples` columns, a multiple of the width.
`places` is the slot of each output row. The kernel returns early once `stop` is not zero.
"""

import itertools
from collections.abc import Callable
from typing import Any

from jaxuq.execution.lanes import instructions
from jaxuq.execution.lanes.graph import FLAG, Graph, Node, Scope
from jaxuq.execution.lanes.instructions import Writer
from jaxuq.execution.lanes.schedule import Block, Plan
from jaxuq.execution.lanes.tangents import size

_ARGUMENTS = ("shared", "inputs", "outputs", "places", "scratch")


class _Kernel:
    def __init__(self, graph: Graph, plan: Plan, width: int) -> None:
        self.graph, self.plan, self.out = graph, plan, Writer(width)
        self.counters: dict[Node, str] = {}
        self.local: dict[Any, str] = {}  # what the present block has computed or loaded
        self.column = ""  # of the first lane

    def repeat(self, going: Callable[[str], str], body: Callable[[str], None]) -> None:
        """A loop that counts from zero while `going`."""
        out, name = self.out, self.out.name()[1:]
        out.line(f"br label %{name}.enter\n{name}.enter:\nbr label %{name}\n{name}:")
        count = out.put(f"phi i64 [0, %{name}.enter], [%{name}.more, %{name}.next]")
        out.line(f"br i1 {going(count)}, label %{name}.body, label %{name}.done\n{name}.body:")
        body(count)
        out.line(f"br label %{name}.next\n{name}.next:\n%{name}.more = add i64 {count}, 1")
        out.line(f"br label %{name}\n{name}.done:")

    def times(self, rounds: int | str, body: Callable[[str], None]) -> None:
        self.repeat(lambda count: self.out.put(f"icmp ult i64 {count}, {rounds}"), body)

    def scope(self, scope: Scope) -> None:
        for step in self.plan.steps[scope]:
            if isinstance(step, Node):
                self.loop(*step.extra)
            elif step.axes:
                self.times(self.graph.count(step.axes), lambda i, step=step: self.block(step, i))
            else:
                self.block(step, "0")

    def loop(self, counter: Node, going: Node | int) -> None:
        out = self.out

        def any_lane(_: str) -> str:
            self.local = {}
            assert isinstance(going, Node)
            return out.any(self.flag(going))

        def body(count: str) -> None:
            self.counters[counter], name = count, out.name()[1:]
            stop = out.put(f"icmp ne i64 {out.put('load volatile i64, ptr %stop')}, 0")
            out.line(f"br i1 {stop}, label %end, label %{name}, !prof !0\n{name}:")
            self.scope(counter.scope)

        if isinstance(going, Node):
            self.repeat(any_lane, body)
        else:
            self.times(going, body)

    def block(self, block: Block, direction: str) -> None:
        out, self.local = self.out, {}
        for axis, count in reversed(list(enumerate(self.graph.directions))):
            if block.axes == 1 << axis:
                self.local["axis", axis] = direction
            elif block.axes >> axis & 1:
                self.local["axis", axis] = out.put(f"urem i64 {direction}, {count}")
                direction = out.put(f"udiv i64 {direction}, {count}")
        for node in block.nodes:
            if node.op == "set":
                value = self.value(node.args[0])
                self.value(node.extra)  # a later node may want what was there
                out.store(node.kind, value, self.address(node.extra))
                continue
            self.local[node] = self.compute(node)
            if node in self.plan.slots:
                out.store(node.kind, self.local[node], self.address(node))

    def compute(self, node: Node) -> str:
        out = self.out
        if node.op == "input":
            return out.load(node.kind, self.row("%inputs", str(node.extra)))
        if node.op == "direction":
            return out.splat(node.kind, self.local["axis", node.extra])
        if node.op == "gather":
            source, index = node.args
            start = self.start(source, node.extra)
            return out.gather(node.kind, start, self.value(index), source.op != "shared")
        flags = instructions.FLAGS.get(node.op)
        args = [self.flag(a) if i == flags else self.value(a) for i, a in enumerate(node.args)]
        found = instructions.write(out, node, args)
        if node.op not in instructions.COMPARISONS:
            return found
        self.local["flag", node] = found
        return out.put(f"sext {out.bits} {found} to {out.types[FLAG]}")

    def flag(self, node: Node) -> str:
        """A flag as one bit a lane. Otherwise it has all 64, as AVX2's comparisons give it."""
        if ("flag", node) not in self.local:
            test = f"icmp slt {self.out.types[FLAG]} {self.value(node)}, zeroinitializer"
            self.local["flag", node] = self.out.put(test)
        return self.local["flag", node]

    def value(self, node: Node) -> str:
        out = self.out
        if node.op == "constant":
            return out.constant(node.kind, node.extra)
        # Several cells may name one place, and all must see it as it was before a `set`.
        key = (node.args[0], *node.extra) if node.op == "cell" and not node.extra[1] else node
        if key not in self.local:
            if node.op == "counter":
                self.local[key] = out.splat(node.kind, self.counters[node])
            elif node.op == "cell" and node.args[0].op == "shared":
                scalar = f"load {instructions.SCALARS[node.kind]}, ptr {self.address(node)}"
                self.local[key] = out.splat(node.kind, out.put(scalar))
            else:
                self.local[key] = out.load(node.kind, self.address(node))
        return self.local[key]

    def step(self, pointer: str, count: int | str, stride: int) -> str:
        key = (pointer, count, stride)
        if key not in self.local:
            moved = f"getelementptr inbounds [{stride} x i64], ptr {pointer}, i64 {count}"
            self.local[key] = self.out.put(moved)
        return self.local[key]

    def start(self, node: Node, offset: int, counter: Node | None = None, stride: int = 0) -> str:
        """The address of a node's slots in the present direction, moved on by so many."""
        if node.op == "shared":
            pointer, width, first = "%shared", 1, node.extra
        else:
            pointer, width, first = "%scratch", self.out.width, self.plan.slots[node]
        apart = size(node) * width
        for axis, count in reversed(list(enumerate(self.graph.directions))):
            if node.axes >> axis & 1:
                pointer, apart = self.step(pointer, self.local["axis", axis], apart), apart * count
        if counter is not None and stride:
            rounds = self.counters[counter]
            if stride < 0:
                rounds = self.out.put(f"sub i64 0, {rounds}")
            pointer = self.step(pointer, rounds, abs(stride) * width)
        return self.step(pointer, first + offset, width)

    def address(self, node: Node) -> str:
        if node.op != "cell":
            return self.start(node, 0)
        (memory, *counter), (offset, stride) = node.args, node.extra
        return self.start(memory, offset, *counter, stride=stride)

    def row(self, array: str, number: str) -> str:
        place = self.out.put(
            f"add i64 {self.out.put(f'mul i64 {number}, %samples')}, {self.column}"
        )
        return self.out.put(f"getelementptr i64, ptr {array}, i64 {place}")

    def group(self, number: str, outputs: int) -> None:
        out = self.out

        def copy(i: str) -> None:
            slot = out.put(f"load i64, ptr {self.step('%places', i, 1)}")
            value = out.load(FLAG, self.step("%scratch", slot, out.width))
            out.store(FLAG, value, self.row("%outputs", i))

        self.column = out.put(f"mul i64 {number}, {out.width}")
        self.scope(self.graph.top)
        self.times(outputs, copy)


def emit(graph: Graph, plan: Plan, outputs: int, width: int) -> str:
    kernel = _Kernel(graph, plan, width)
    out = kernel.out
    kernel.times(out.put(f"udiv i64 %samples, {width}"), lambda i: kernel.group(i, outputs))
    pointers = ", ".join(f"ptr noalias %{name}" for name in _ARGUMENTS)
    head = f"define void @kernel({pointers}, ptr %stop, i64 %samples) nounwind alignstack(64) {{"
    tail = ("br label %end\nend:\nret void\n}", '!0 = !{!"branch_weights", i32 1, i32 100000}')
    return "\n".join(itertools.chain([head], out.lines, tail, out.declared))
