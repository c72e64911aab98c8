"""Functions of scalar nodes. Those that rates use most are polynomials, so they stay in vectors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxuq.execution.lanes.graph import FLAG, REAL, WHOLE, Node, Unsupported, op, select

_SIGN = -(2**63)
_ROUND = 1.5 * 2**52  # adding it leaves the nearest whole number in the low bits
# In parts, all but the last so short that their multiples are exact.
_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10)
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)


def kind_of(dtype: Any) -> str:
    if dtype in (np.float32, np.float64):
        return REAL
    if isinstance(dtype, np.dtype) and dtype.kind in "biu" and dtype != np.uint64:
        return FLAG if dtype.kind == "b" else WHOLE
    raise Unsupported(f"values of type {dtype}")


def narrow(x: Node, dtype: np.dtype) -> Node:
    """Round or wrap 64 bits to what `dtype` holds."""
    if dtype.itemsize == 8 or x.kind == FLAG:
        return x
    if x.op == "constant":
        with np.errstate(all="ignore"):
            return x.scope.graph.constant(x.extra.astype(dtype), x.kind)
    return op("single", x) if x.kind == REAL else op("wrap", x, extra=dtype)


def convert(x: Node, dtype: np.dtype) -> Node:
    kind = kind_of(dtype)
    if kind == x.kind:
        return narrow(x, dtype)
    if kind == FLAG:
        return op("ne", x, 0)
    if x.kind == FLAG:
        return select(x, 1.0, 0.0) if kind == REAL else select(x, 1, 0)
    if kind == REAL:
        return narrow(op("to_real", x), dtype)
    # As in XLA, it saturates and NaN gives zero.
    ends = np.iinfo(dtype)
    inside = clamp(float(ends.min), select(is_nan(x), 0.0, x), min(ends.max, 2.0**63 - 1024))
    whole = op("to_whole", inside, extra=32 if ends.max < 2**31 else 64)
    return select(x >= 2.0**63, ends.max, whole) if dtype.itemsize == 8 else whole


def is_nan(x: Node) -> Node:
    return op("ne", x, x)


def _extreme(a: Any, b: Any, larger: bool) -> Node:
    if not isinstance(a, Node) or a.op == "constant" and isinstance(b, Node):
        a, b = b, a
    if a.kind == FLAG:
        return a | b if larger else a & b
    b = a.scope.graph.constant(b, a.kind)
    best = select(a < b if larger else b < a, b, a)  # which passes on a NaN in `a`
    return select(is_nan(b), b, best) if a.kind == REAL else best


def maximum(a: Any, b: Any) -> Node:
    return _extreme(a, b, larger=True)


def minimum(a: Any, b: Any) -> Node:
    return _extreme(a, b, larger=False)


def clamp(low: Any, x: Node, high: Any) -> Node:
    return minimum(maximum(x, low), high)


def divide(a: Node, b: Node) -> Node:
    """Whole numbers get XLA's answers where the processor would trap."""
    if a.kind == REAL:
        return a / b
    zero, minus = op("eq", b, 0), op("eq", b, -1)
    return select(zero, -1, select(minus, -a, op("sdiv", a, select(zero | minus, 1, b))))


def remainder(a: Node, b: Node) -> Node:
    return library("fmod", a, b) if a.kind == REAL else a - b * divide(a, b)


def integer_power(x: Node, n: int) -> Node:
    if n < 0:
        return integer_power(1 / x, -n)  # the reciprocal is often there already
    if n < 2:
        return x if n else x.scope.graph.constant(1, x.kind)
    half = integer_power(x, n // 2)
    return half * half * x if n % 2 else half * half


def next_after(x: Node, toward: Node) -> Node:
    def moved(way: int) -> Node:
        beside = op("from_bits", op("bits", x) + select(x < 0, -way, way))
        return select(op("eq", x, 0), way * 5e-324, beside)

    if toward.equals(-math.inf):  # diffrax takes a hundred of these in a row
        return select(x > toward, moved(-1), x)
    stay = select(is_nan(x), x, toward)
    return select(x < toward, moved(1), select(x > toward, moved(-1), stay))


def total_order(x: Node) -> Node:
    """Whole numbers that sort as IEEE's total order sorts `x`."""
    if x.kind != REAL:
        return x
    bits = op("bits", x)
    return select(bits < 0, bits ^ ~_SIGN, bits)


def library(name: str, *args: Node) -> Node:
    """A function of the C library, called for one lane after another."""
    return op("call", *args, extra=name)


def _patched(value: Node, rare: Node, name: str, x: Node) -> Node:
    """`value`, but the C library's answer where `rare`. It is called only if some lane is."""
    return x.scope.graph.pure("patch", (value, rare, x), REAL, name)


def _series(x: Node, coefficients: Sequence[float]) -> Node:
    """Horner's rule on pairs of terms, which halves the chain of operations that must wait."""
    square, total = x * x, None
    for i in reversed(range(0, len(coefficients), 2)):
        pair = coefficients[i : i + 2]
        term = pair[0] + x * pair[1] if len(pair) == 2 else pair[0]
        total = term if total is None else total * square + term
    assert isinstance(total, Node)
    return total


def _reduced(x: Node, period: Sequence[float]) -> tuple[Node, Node]:
    """What is left of `x` by the nearest multiple of `period`, and bits that end in its count."""
    rounded = x * (1 / sum(period)) + _ROUND
    for part in period:
        x = x - (rounded - _ROUND) * part
    return x, op("bits", rounded)


def exp(x: Node) -> Node:
    """Results below 4e-308 are zero, much as XLA flushes them."""
    rest, count = _reduced(clamp(-708.4, x, 710.0), _LOG_TWO)
    half_scale = op("from_bits", op("shl", count + 1022, 52))  # 2^1024 itself would overflow
    return (2 + rest * _series(rest, [2 / math.factorial(k) for k in range(1, 14)])) * half_scale


def log(x: Node) -> Node:
    """x = 2^e m with m near one, and log m = 2 atanh((m - 1) / (m + 1))."""
    bits, one, root_half = op("bits", x), 0x3FF0000000000000, 0x3FE6A09E667F3BCD
    biased = op("lshr", bits + (one - root_half), 52)
    m = op("from_bits", bits - op("shl", biased, 52) + one)
    e = op("from_bits", biased | 0x4330000000000000) - (2.0**52 + 1023)
    s = (m - 1) / (m + 1)
    tail = s * (s * s) * _series(s * s, [2 / k for k in range(3, 23, 2)])
    value = e * _LOG_TWO[0] + (2 * s + (tail + e * _LOG_TWO[1]))
    return _patched(value, ~((x >= np.finfo(float).tiny) & (x < math.inf)), "log", x)


def sine(x: Node, quarters: int = 0) -> Node:
    """sin(x + quarters pi / 2). Sine and cosine of one angle share nearly all of this."""
    rest, count = _reduced(x, _HALF_PI)
    square = rest * rest
    terms = [(-1) ** (k // 2) / math.factorial(k) for k in range(17)]
    sin = rest + rest * square * _series(square, terms[3::2])
    cos = 1 + square * _series(square, terms[2::2])
    odd = op("shl", count, 63) < 0
    value = select(odd, sin, cos) if quarters else select(odd, cos, sin)
    value = op("from_bits", op("bits", value) ^ (op("shl", count + quarters, 62) & _SIGN))
    return _patched(value, abs(x) > 1e6, "cos" if quarters else "sin", x)
