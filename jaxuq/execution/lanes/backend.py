"""Tracing a function of one sample, taking it through the passes, and calling the result."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxuq.execution import cache
from jaxuq.execution.lanes import arrays, machine, tangents
from jaxuq.execution.lanes.emit import emit
from jaxuq.execution.lanes.fuse import fuse
from jaxuq.execution.lanes.graph import REAL, Graph, Unsupported
from jaxuq.execution.lanes.linear import shorten
from jaxuq.execution.lanes.schedule import schedule
from jaxuq.execution.lanes.translate import translate
from jaxuq.execution.pin import FOR_XLA
from jaxuq.execution.program import Layout, Program, Task, Transforms

# One register, or two of ARM's. More would wait less on each other, but spill, and compile slowly.
WIDTH = 8 if "+avx512f" in machine.processor()[2] else 4
_TRANSFORMS = Transforms(lambda function: function, tangents.jacfwd)


class Kernel(NamedTuple):
    code: bytes
    layout: Layout
    tables: Int[np.ndarray, " entry"]  # constants, which follow the shared arrays
    places: Int[np.ndarray, " row"]  # the slot of each row of results
    room: int  # slots of scratch memory


def _trace(program: Program) -> tuple[Any, Layout]:
    columns = [jax.ShapeDtypeStruct((), np.float64)] * program.columns
    with jax.enable_x64(), FOR_XLA(False):
        function = jax.jit(functools.partial(program, transforms=_TRANSFORMS))
        traced = function.trace(program.shapes, columns)
        shapes, tree = jax.tree.flatten(traced.out_info)
        return traced.lojax.jaxpr, Layout(tree, tuple((x.shape, x.dtype.name) for x in shapes))


def _build(program: Program, width: int) -> Kernel:
    (jaxpr, layout), graph = _trace(program), Graph()
    shared = [arrays.shared(graph, x.shape, x.dtype) for x in program.shapes]
    own = [np.asarray(graph.pure("input", (), REAL, i).number) for i in range(program.columns)]
    results = np.concatenate([x.ravel() for x in translate(graph, jaxpr, [*shared, *own])])
    sources, offsets = zip(
        *(arrays.in_scratch(graph, ref) for ref in results.tolist()), strict=True
    )
    roots = list(dict.fromkeys(sources))
    graph.settle()
    shorten(graph, roots)
    fuse(roots)
    plan = schedule(graph, roots)
    code = machine.assemble(emit(graph, plan, layout.rows, width))
    places = np.array([plan.slots[source] for source in sources], np.int64) + offsets
    return Kernel(code, layout, np.concatenate([places[:0], *graph.tables]), places, plan.room)


@functools.lru_cache(maxsize=64)
def compiled(program: Program, width: int) -> tuple[Kernel, Callable[..., None]] | str:
    """The kernel and its entry, or else what it lacks: that is as slow to find out again."""
    try:
        kernel = cache.cached(program, ("lanes", width), lambda: _build(program, width))
        return kernel, machine.link(kernel.code)
    except Unsupported as error:
        return str(error)


class Job:
    def __init__(self, task: Task, own: PyTree, width: int) -> None:
        if isinstance(found := compiled(Program.of(task, own), width), str):
            raise Unsupported(found)
        (self._kernel, self._entry), self._width = found, width
        self.layout = self._kernel.layout
        self._shared = np.concatenate([*map(arrays.raw, task.arrays), self._kernel.tables])
        self._stop = np.zeros(1, np.int64)

    def __call__(
        self, columns: Float[np.ndarray, "column sample"]
    ) -> Int[np.ndarray, "row sample"]:
        kernel, columns, count = (
            self._kernel,
            np.ascontiguousarray(columns, float),
            columns.shape[1],
        )
        if count % self._width:
            raise ValueError(f"{count} samples do not fill groups of {self._width} lanes.")
        found = np.empty((len(kernel.places), count), np.int64)
        scratch = np.empty(kernel.room * self._width + 8, np.int64)
        scratch = scratch[-scratch.ctypes.data % 64 // 8 :]  # a vector should not span cache lines
        memory = (self._shared, columns, found, kernel.places, scratch, self._stop)
        self._entry(*(array.ctypes.data for array in memory), count)
        return found

    def stop(self) -> None:
        self._stop[0] = 1
