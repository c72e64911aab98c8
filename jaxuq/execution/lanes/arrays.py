"""Arrays of nodes, and indexing them by values that are known only at run time.

An array holds references, as integers, so that NumPy does all reshaping. A reference is a node's
number or, in its upper half, a memory's with an offset in the lower. So a long table needs no node
for each entry, and evenly spaced entries are easily seen.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxuq.execution.lanes.elementary import clamp, kind_of
from jaxuq.execution.lanes.graph import FLAG, REAL, WHOLE, Graph, Node, op, select

Refs = Int[np.ndarray, "..."]
MEMORY = 2**32
_FEW = 4  # entries, among which selects are quicker than a gather


def node(graph: Graph, ref: Any) -> Node:
    memory, offset = divmod(int(ref), MEMORY)
    return graph.cell(graph.nodes[memory - 1], offset) if memory else graph.nodes[offset]


def nodes(graph: Graph, array: Refs) -> list[Node]:
    return [node(graph, ref) for ref in array.ravel().tolist()]


def refs(found: Sequence[Node], shape: tuple[int, ...]) -> Refs:
    return np.array([each.number for each in found], np.int64).reshape(shape)


def cells(memory: Node, offsets: Any) -> Refs:
    return np.asarray((memory.number + 1) * MEMORY + np.asarray(offsets, np.int64))


def each(graph: Graph, function: Callable[..., Node], *arrays: Refs) -> Refs:
    if not any(array.ndim for array in arrays):  # most are scalars
        return np.asarray(function(*(node(graph, array) for array in arrays)).number)
    arrays = np.broadcast_arrays(*arrays)
    rows = zip(*(array.flat for array in arrays), strict=True)
    return refs([function(*(node(graph, ref) for ref in row)) for row in rows], arrays[0].shape)


def place(graph: Graph, ref: Any) -> tuple[Node, int]:
    """The node whose slots hold a value outside all loops, and its offset among them."""
    memory, offset = divmod(int(ref), MEMORY)
    if memory:
        return graph.nodes[memory - 1], offset
    value = graph.nodes[offset]
    return (value.args[0], value.extra[0]) if value.op == "cell" else (value, 0)


def in_scratch(graph: Graph, ref: Any) -> tuple[Node, int]:
    """As `place`, with a copy of a value that has no slot, as it is the same in every lane."""
    source, offset = place(graph, ref)
    if source.op in ("constant", "shared"):
        return graph.pure("copy", (node(graph, ref),), source.kind), 0
    return source, offset


def raw(array: Any) -> Int[np.ndarray, " entry"]:
    """The 64 bits in which memory holds each value. A flag that is set has them all."""
    array = np.ravel(array)
    kind = kind_of(array.dtype)
    if kind == REAL:
        return array.astype(float).view(np.int64)
    return array.astype(np.int64) * (-1 if kind == FLAG else 1)


def shared(graph: Graph, shape: tuple[int, ...], dtype: np.dtype) -> Refs:
    """The next array of those that all lanes read."""
    memory = graph.add("shared", (), kind_of(dtype), graph.shared, graph.top)
    graph.shared += math.prod(shape)
    return cells(memory, np.arange(math.prod(shape)).reshape(shape))


def _table(graph: Graph, values: np.ndarray) -> Refs:
    key = (values.dtype, values.shape, values.tobytes())
    if key not in graph.seen:
        graph.tables.append(raw(values))
        graph.seen[key] = shared(graph, values.shape, values.dtype)
    return graph.seen[key]


def constants(graph: Graph, values: Any, dtype: np.dtype) -> Refs:
    kind, values = kind_of(dtype), np.asarray(values, dtype)
    if values.size > 256:
        return _table(graph, values)
    return refs([graph.constant(value, kind) for value in values.flat], values.shape)


def _in_memory(graph: Graph, array: Refs) -> tuple[Refs, list[int]]:
    """`array` evenly spaced in one memory, by a copy if need be, and its strides."""
    first = array.flat[0]
    strides = [int(array.take(1, axis).flat[0] - first) for axis in range(array.ndim)]
    even = first + np.tensordot(strides, np.indices(array.shape), 1)
    if first >= MEMORY and (array // MEMORY == first // MEMORY).all() and (array == even).all():
        return array, strides
    key = ("copy", array.shape, array.tobytes())
    if key not in graph.seen:
        values = nodes(graph, array)
        if all(value.op == "constant" for value in values):
            copy = _table(graph, np.array([value.extra for value in values]))
        else:
            memory = graph.add("table", (), values[0].kind, len(values), graph.deepest(values))
            for offset, value in enumerate(values):
                graph.write(graph.cell(memory, offset), value, memory.scope)
            copy = cells(memory, range(len(values)))
        graph.seen[key] = copy.reshape(array.shape)
    return _in_memory(graph, graph.seen[key])


def pick(graph: Graph, array: Refs, indices: Sequence[Node]) -> Node:
    """`array[indices]`, which must be in range. No axis has a length of one."""
    if (array == array.flat[0]).all():
        return node(graph, array.flat[0])
    if array.ndim == 1 and len(array) <= _FEW and indices[0].op != "counter":
        value, *others = nodes(graph, array)
        for i, other in enumerate(others):
            value = select(indices[0] > i, other, value)
        return value
    array, strides = _in_memory(graph, array)
    memory, offset = divmod(int(array.flat[0]), MEMORY)
    source = graph.nodes[memory - 1]
    if indices[0].op == "counter":  # the same in every lane
        return graph.pure("cell", (source, indices[0]), source.kind, (offset, strides[0]))
    steps = [index * stride for index, stride in zip(indices, strides, strict=True)]
    return graph.pure("gather", (source, sum(steps[1:], steps[0])), source.kind, offset)


def window(graph: Graph, array: Refs, starts: Sequence[Node], sizes: Sequence[int]) -> Refs:
    """The slice of `sizes` from `starts`, which are clamped so that it fits, as in JAX."""
    rooms = [length - size for length, size in zip(array.shape, sizes, strict=True)]
    starts = [
        clamp(0, start, room) if room else graph.constant(0, WHOLE)
        for start, room in zip(starts, rooms, strict=True)
    ]
    moving = [start for start in starts if start.op != "constant"]
    found = np.empty(sizes, np.int64)
    for at in np.ndindex(*sizes):
        where = tuple(
            i + int(start.extra) if start.op == "constant" else slice(i, i + room + 1)
            for i, start, room in zip(at, starts, rooms, strict=True)
        )
        found[at] = pick(graph, array[where], moving).number if moving else array[where]
    return found


def _fits(graph: Graph, shape: Sequence[int], starts: Sequence[Node], sizes: Any) -> Node:
    inside = graph.constant(True, FLAG)
    for length, start, size in zip(shape, starts, sizes, strict=True):
        inside = inside & (start >= 0) & (start <= length - size)
    return inside


def update(
    graph: Graph,
    array: Refs,
    starts: Sequence[Node],
    patch: Refs,
    combine: Callable[[Node, Node], Node] = lambda _, new: new,
    clamped: bool = True,
) -> Refs:
    """`array` with `patch` at `starts`. One that does not fit is `clamped`, or else dropped."""
    rooms = np.subtract(array.shape, patch.shape).astype(int).tolist()
    if clamped:
        pairs = zip(starts, rooms, strict=True)
        starts = [clamp(0, s, room) if room else graph.constant(0, WHOLE) for s, room in pairs]
    array = array.copy()
    for corner in np.ndindex(*(room + 1 for room in rooms)):
        here = graph.constant(True, FLAG)
        for start, i in zip(starts, corner, strict=True):
            here = here & op("eq", start, i)
        if not here.equals(False):
            part = (*(slice(i, i + n) for i, n in zip(corner, patch.shape, strict=True)), ...)
            array[part] = each(
                graph, lambda a, b, here=here: select(here, combine(a, b), a), array[part], patch
            )
    return array


def _starts(graph: Graph, rank: int, given: Any, batched: Any, at: Any) -> list[Node]:
    """Where one slice of a gather or scatter starts. `given` pairs axes with references, and
    `batched` with the axes of `at`."""
    starts = {axis: graph.constant(at[source], WHOLE) for axis, source in batched}
    starts |= {axis: node(graph, ref) for axis, ref in given}
    return [starts.get(axis) or graph.constant(0, WHOLE) for axis in range(rank)]


def gather(graph: Graph, array: Refs, indices: Refs, params: Any, aval: Any) -> Refs:
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    found, inner = np.empty(aval.shape, np.int64), numbers.offset_dims
    slices = np.moveaxis(found, inner, range(found.ndim - len(inner), found.ndim))
    for at in np.ndindex(indices.shape[:-1]):
        given = zip(numbers.start_index_map, indices[at], strict=True)
        batched = zip(
            numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
        )
        starts = _starts(graph, array.ndim, given, batched, at)
        piece = window(graph, array, starts, sizes)
        if params["mode"].name == "FILL_OR_DROP":
            fits = np.asarray(_fits(graph, array.shape, starts, sizes).number)
            piece = each(
                graph, select, fits, piece, constants(graph, params["fill_value"], aval.dtype)
            )
        slices[at] = piece.reshape(slices.shape[len(at) :])
    return found


def scatter(
    graph: Graph, array: Refs, indices: Refs, patches: Refs, params: Any, combine: Any
) -> Refs:
    numbers = params["dimension_numbers"]
    inner = numbers.update_window_dims
    patches = np.moveaxis(patches, inner, range(patches.ndim - len(inner), patches.ndim))
    for at in np.ndindex(indices.shape[:-1]):
        given = zip(numbers.scatter_dims_to_operand_dims, indices[at], strict=True)
        batched = zip(
            numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True
        )
        starts = _starts(graph, array.ndim, given, batched, at)
        dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        patch = np.expand_dims(patches[at], dropped)
        array = update(graph, array, starts, patch, combine, params["mode"].name == "CLIP")
    return array
