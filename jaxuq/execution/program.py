"""What a back end is given, and what it gives back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int, PyTree


class Transforms(NamedTuple):
    """What a back end lends a function, so that one text serves them all.

    The function's arrays may end in an axis of samples, or lack it. `vmap` lifts a function of one
    sample to suit. `order` counts the derivatives that a caller will take of the whole.
    """

    vmap: Callable[[Any], Any]
    jacfwd: Callable[..., Any]
    order: int = 0


# (what all samples share, each one's own real numbers, transforms) -> arrays by name
Function = Callable[[Any, Any, Transforms], dict[str, Any]]


class Task(NamedTuple):
    function: Function
    shared: PyTree

    @property
    def arrays(self) -> list[Any]:
        return [leaf for leaf in jax.tree.leaves(self.shared) if eqx.is_array(leaf)]


class Program(NamedTuple):
    """A task without its numbers: all that compiled code depends on."""

    function: Function
    tree: Any  # of (shared, own)
    leaves: tuple[Any, ...]  # the shared ones, with shapes in place of arrays
    types: tuple[type, ...]  # of those, since 1 == True

    @classmethod
    def of(cls, task: Task, own: PyTree) -> "Program":
        leaves = tuple(
            jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x
            for x in jax.tree.leaves(task.shared)
        )
        tree = jax.tree.structure((task.shared, own))
        return cls(task.function, tree, leaves, tuple(map(type, leaves)))

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [leaf for leaf in self.leaves if isinstance(leaf, jax.ShapeDtypeStruct)]

    @property
    def columns(self) -> int:
        return self.tree.num_leaves - len(self.leaves)

    def __call__(self, arrays: Sequence[Any], columns: Any, transforms: Transforms) -> Any:
        rest = iter(arrays)
        leaves = [next(rest) if isinstance(x, jax.ShapeDtypeStruct) else x for x in self.leaves]
        shared, own = jax.tree.unflatten(self.tree, [*leaves, *columns])
        return self.function(shared, own, transforms)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """How a function's results lie in the rows of one array, in 64 bits each. A call that moves one
    array each way holds Python's lock so briefly that threads scale."""

    tree: Any
    parts: tuple[tuple[tuple[int, ...], str], ...]  # each one's shape but for the sample, and type

    @property
    def rows(self) -> int:
        return sum(math.prod(shape) for shape, _ in self.parts)

    def unpack(self, packed: Int[np.ndarray, "row sample"]) -> dict[str, Any]:
        pieces = np.split(packed, np.cumsum([math.prod(shape) for shape, _ in self.parts])[:-1])
        arrays = []
        for piece, (shape, kind) in zip(pieces, self.parts, strict=True):
            values = piece.view(float) if kind.startswith("float") else piece
            arrays.append(values.reshape(*shape, packed.shape[1]).astype(kind, copy=False))
        return jax.tree.unflatten(self.tree, arrays)


class Job(Protocol):
    """A compiled task with its shared numbers, which any number of threads may call."""

    layout: Layout

    def __call__(
        self, columns: Float[np.ndarray, "column sample"]
    ) -> Int[np.ndarray, "row sample"]:
        """`columns` is a whole number of the back end's blocks."""
        ...

    def stop(self) -> None:
        """Give up any call that is under way, if the back end can."""
