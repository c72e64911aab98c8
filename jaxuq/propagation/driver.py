"""Running passes on concrete inputs: fixed-size blocks, shared among threads and devices."""

import os
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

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

    def __init__(self, solve: Pass, course: Course, block: Block, size: int, device: Any) -> None:
        leaves = jax.tree.leaves(course)
        shapes = tuple(
            jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves
        )
        self.compiled = compile_pass(
            solve, jax.tree.structure((course, block)), shapes, size, device
        )
        self.layout, self.rows = self.compiled.out_info[0], self.compiled.out_info[1].shape[0]
        with jax.enable_x64():
            self.shared = jax.device_put([x for x in leaves if eqx.is_array(x)], device)

    def __call__(
        self, columns: Float[np.ndarray, "column sample"]
    ) -> Float[np.ndarray, "row sample"]:
        with jax.enable_x64():
            return np.asarray(self.compiled(self.shared, columns)[1])


def run(
    passes: Sequence[tuple[Pass, Course]],
    block: Block,
    devices: Sequence[Any],
    progress: Progress | None = None,
) -> dict[str, Any]:
    """The arrays of all passes for all of `block`, on the host."""
    count, size = len(block.log_density), block_size(devices[0].platform)
    columns, starts = jax.tree.leaves(block), range(0, count, size)
    # One CPU device stands for all cores, and a block keeps one core busy.
    seats = max(1, _cores() // len(devices)) if devices[0].platform == "cpu" else 1
    devices = devices[: len(starts)]
    pool = ThreadPoolExecutor(seats * len(devices))
    try:
        pending = [[pool.submit(_Job, *each, block, size, d) for each in passes] for d in devices]
        teams = [[job.result() for job in jobs] for jobs in pending]
        targets = [np.empty((job.rows, count)) for job in teams[0]]
        free: queue.SimpleQueue[list[_Job]] = queue.SimpleQueue()
        for team in teams * seats:
            free.put(team)

        def fly(start: int) -> None:
            piece = np.array([column[start : start + size] for column in columns])
            used, team = piece.shape[1], free.get()
            if used < size:
                piece = piece[:, np.minimum(np.arange(size), used - 1)]
            try:
                for job, target in zip(team, targets, strict=True):
                    target[:, start : start + used] = job(piece)[:, :used]
            finally:
                free.put(team)

        for done, _ in enumerate(pool.map(fly, starts), 1):
            if progress:
                progress(done, len(starts))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C must not wait for the queue
    unpacked = (job.layout.unpack(target) for job, target in zip(teams[0], targets, strict=True))
    return {name: value for arrays in unpacked for name, value in arrays.items()}
