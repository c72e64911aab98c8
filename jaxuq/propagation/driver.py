"""Running passes on concrete inputs: fixed-size blocks, shared among threads and devices."""

import os
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxuq import limits
from jaxuq.errors import JaxuqError
from jaxuq.propagation.compilation import compile_pass
from jaxuq.propagation.core import Block, Pass
from jaxuq.propagation.course import Course

Progress = Callable[[int, int], None]  # blocks done, and blocks in all


def block_size(platform: str) -> int:
    """A CPU wants a block that stays in its cache, and a GPU one that fills it."""
    return 256 if platform == "cpu" else 16_384


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Job:
    """One pass on one device."""

    def __init__(self, solve: Pass, course: Course, example: Block, device: Any) -> None:
        leaves, tree = jax.tree.flatten((course, example))
        shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        self.compiled = compile_pass(solve, tree, tuple(shapes), device)
        with jax.enable_x64():
            self.shared = jax.device_put(
                [x for x in jax.tree.leaves(course) if eqx.is_array(x)], device
            )

    def __call__(self, columns: list[np.ndarray]) -> dict[str, Any]:
        with jax.enable_x64():
            return self.compiled(*self.shared, *columns)


def _allocate(shapes: dict[str, Any], count: int) -> dict[str, Any]:
    need = count * sum(np.prod(x.shape[:-1]) * x.dtype.itemsize for x in jax.tree.leaves(shapes))
    if need > limits.ENSEMBLE_BYTES:
        raise JaxuqError(
            f"These results would take {need / 2**30:.0f} GiB, and the limit is "
            f"{limits.ENSEMBLE_BYTES // 2**30}. Ask for fewer samples, stations or outputs=, "
            "or for less in track=."
        )
    return jax.tree.map(lambda x: np.zeros((*x.shape[:-1], count), x.dtype), shapes)


def run(
    passes: Sequence[tuple[Pass, Course]],
    block: Block,
    devices: Sequence[Any],
    progress: Progress | None = None,
) -> dict[str, Any]:
    """The arrays of all passes for all of `block`, on the host."""
    count, size = len(block.log_density), block_size(devices[0].platform)
    columns = jax.tree.leaves(block)
    example = jax.tree.map(lambda _: np.zeros(size), block)
    # One CPU device stands for all cores, and a block keeps one core busy.
    seats = max(1, _cores() // len(devices)) if devices[0].platform == "cpu" else 1
    starts = range(0, count, size)

    with ThreadPoolExecutor(seats * len(devices)) as pool:
        pending = [[pool.submit(_Job, *each, example, d) for each in passes] for d in devices]
        free: queue.SimpleQueue[list[_Job]] = queue.SimpleQueue()
        teams = [[job.result() for job in jobs] for jobs in pending]
        for team in teams * seats:
            free.put(team)
        arrays = _allocate(
            {k: v for job in teams[0] for k, v in job.compiled.out_info.items()}, count
        )
        targets = jax.tree.leaves(arrays)

        def fly(start: int) -> None:
            used = min(size, count - start)
            piece = [column[start : start + used] for column in columns]
            if used < size:
                piece = [np.pad(column, (0, size - used), "edge") for column in piece]
            team = free.get()
            try:
                results = {k: v for job in team for k, v in job(piece).items()}
                for target, result in zip(targets, jax.tree.leaves(results), strict=True):
                    target[..., start : start + used] = np.asarray(result)[..., :used]
            finally:
                free.put(team)

        try:
            for done, _ in enumerate(pool.map(fly, starts), 1):
                if progress:
                    progress(done, len(starts))
        finally:
            pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for the queue
    return arrays
