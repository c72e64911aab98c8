"""The table of operations as LLVM instructions. None has a fast-math flag."""

import itertools
from typing import Any

import numpy as np

from jaxuq.execution.lanes.graph import FLAG, REAL, WHOLE, Node

SCALARS = {REAL: "double", WHOLE: "i64", FLAG: "i64"}
COMPARISONS = {"lt": ("olt", "slt"), "le": ("ole", "sle"), "eq": ("oeq", "eq"), "ne": ("une", "ne")}
FLAGS = {"select": 0, "patch": 1}  # which argument is taken as one bit a lane
_BINARY = ("add", "sub", "mul", "div", "sdiv", "and", "or", "xor", "shl", "lshr")
_INTRINSICS = {"abs": "fabs", "fma": "fmuladd"}
_INTRINSICS |= {name: name for name in ("sqrt", "floor", "ceil", "round", "rint")}
_CASTS = {"bits": "bitcast", "from_bits": "bitcast", "to_real": "sitofp"}


class Writer:
    """Lines of LLVM, on vectors of `width` lanes."""

    def __init__(self, width: int) -> None:
        self.width, self.bits = width, f"<{width} x i1>"
        self.types = {kind: f"<{width} x {scalar}>" for kind, scalar in SCALARS.items()}
        self.lines: list[str] = []
        self.declared: dict[str, None] = {}
        self.line, self._numbers = self.lines.append, itertools.count()

    def name(self) -> str:
        return f"%v{next(self._numbers)}"

    def put(self, instruction: str) -> str:
        self.line(f"{(name := self.name())} = {instruction}")
        return name

    def intrinsic(self, result: str, name: str, *args: tuple[str, str]) -> str:
        self.declared[f"declare {result} @llvm.{name}({', '.join(t for t, _ in args)})"] = None
        return self.put(f"call {result} @llvm.{name}({', '.join(map(' '.join, args))})")

    def any(self, flags: str) -> str:
        return self.intrinsic("i1", f"vector.reduce.or.v{self.width}i1", (self.bits, flags))

    def constant(self, kind: str, value: Any) -> str:
        if kind == REAL:
            return f"splat (double 0x{int(np.float64(value).view(np.uint64)):016X})"
        return f"splat (i64 {-int(value) if kind == FLAG else int(value)})"

    def splat(self, kind: str, scalar: str) -> str:
        vector = self.types[kind]
        first = self.put(f"insertelement {vector} poison, {SCALARS[kind]} {scalar}, i32 0")
        order = f"<{self.width} x i32> zeroinitializer"
        return self.put(f"shufflevector {vector} {first}, {vector} poison, {order}")

    def load(self, kind: str, address: str) -> str:
        return self.put(f"load {self.types[kind]}, ptr {address}, align 8")

    def store(self, kind: str, value: str, address: str) -> None:
        self.line(f"store {self.types[kind]} {value}, ptr {address}, align 8")

    def gather(self, kind: str, start: str, index: str, own: bool) -> str:
        """Entries of a table that all lanes share, or of each lane's `own`."""
        vector, scalar, found = self.types[kind], SCALARS[kind], "poison"
        for lane in range(self.width):
            i = self.put(f"extractelement {self.types[WHOLE]} {index}, i32 {lane}")
            entry = f"[{self.width if own else 1} x i64], ptr {start}, i64 {i}, i64 {lane * own}"
            value = self.put(f"load {scalar}, ptr {self.put(f'getelementptr {entry}')}")
            found = self.put(f"insertelement {vector} {found}, {scalar} {value}, i32 {lane}")
        return found

    def library(self, name: str, args: list[str]) -> str:
        """A C function on each lane, through a helper, which keeps the caller short."""
        vector, scalar = self.types[REAL], "float" if name == "nextafterf" else "double"
        narrow, inner, found = f"<{self.width} x {scalar}>", Writer(self.width), "poison"
        down, up = ("fptrunc", "fpext") if scalar == "float" else ("bitcast", "bitcast")
        given = [inner.put(f"{down} {vector} %x{i} to {narrow}") for i in range(len(args))]
        for lane in range(self.width):
            each = [
                f"{scalar} {inner.put(f'extractelement {narrow} {x}, i32 {lane}')}" for x in given
            ]
            value = inner.put(f"call {scalar} @{name}({', '.join(each)})")
            found = inner.put(f"insertelement {narrow} {found}, {scalar} {value}, i32 {lane}")
        inner.line(f"ret {vector} {inner.put(f'{up} {narrow} {found} to {vector}')}\n}}")
        helper = f"{vector} @each.{name}"
        formal = ", ".join(f"{vector} %x{i}" for i in range(len(args)))
        self.declared[f"declare {scalar} @{name}({', '.join([scalar] * len(args))})"] = None
        self.declared[
            "\n".join([f"define private {helper}({formal}) nounwind {{", *inner.lines])
        ] = None
        return self.put(f"call {helper}({', '.join(f'{vector} {x}' for x in args)})")


def _patch(out: Writer, name: str, value: str, rare: str, x: str) -> str:
    vector, label = out.types[REAL], out.name()[1:]
    out.line(f"br label %{label}\n{label}:")
    out.line(f"br i1 {out.any(rare)}, label %{label}.rare, label %{label}.on, !prof !0")
    out.line(f"{label}.rare:")
    exact = out.library(name, [x])
    mended = out.put(f"select {out.bits} {rare}, {vector} {exact}, {vector} {value}")
    out.line(f"br label %{label}.on\n{label}.on:")
    return out.put(f"phi {vector} [{value}, %{label}], [{mended}, %{label}.rare]")


def write(out: Writer, node: Node, a: list[str]) -> str:
    """The node's value, from the names of its arguments."""
    name, result, source = node.op, out.types[node.kind], out.types[node.args[0].kind]
    real = node.args[0].kind == REAL

    def through(down: str, scalar: str, up: str) -> str:
        narrow = f"<{out.width} x {scalar}>"
        return out.put(
            f"{up} {narrow} {out.put(f'{down} {source} {a[0]} to {narrow}')} to {result}"
        )

    if name in ("fms", "fnma"):  # a b - c and c - a b
        i = 2 if name == "fms" else 0
        name, a[i] = "fma", out.put(f"fneg {result} {a[i]}")
    if name in _BINARY:
        return out.put(f"{'f' * real}{name} {source} {a[0]}, {a[1]}")
    if name in _INTRINSICS:
        return out.intrinsic(
            result, f"{_INTRINSICS[name]}.v{out.width}f64", *((result, x) for x in a)
        )
    if name in COMPARISONS:
        test = f"{'f' if real else 'i'}cmp {COMPARISONS[name][not real]}"
        return out.put(f"{test} {source} {a[0]}, {a[1]}")
    if name in _CASTS:
        return out.put(f"{_CASTS[name]} {source} {a[0]} to {result}")
    match name:
        case "copy":
            return a[0]
        case "neg":
            return out.put(
                f"fneg {result} {a[0]}" if real else f"sub {result} zeroinitializer, {a[0]}"
            )
        case "select":
            return out.put(f"select {out.bits} {a[0]}, {result} {a[1]}, {result} {a[2]}")
        case "single":
            return through("fptrunc", "float", "fpext")
        case "wrap":
            signed = node.extra.kind == "i"
            return through("trunc", f"i{8 * node.extra.itemsize}", "sext" if signed else "zext")
        case "to_whole":  # of a value that is in range
            return through("fptosi", f"i{node.extra}", "sext" if node.extra < 64 else "bitcast")
        case "call":
            return out.library(node.extra, a)
        case "patch":
            return _patch(out, node.extra, *a)
    raise AssertionError(name)
