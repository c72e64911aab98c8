"""Running tasks on concrete inputs: the choice of back end, and blocks shared among threads."""

import os
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxuq.errors import JaxuqError
from jaxuq.execution import xla
from jaxuq.execution.lanes import backend as lanes
from jaxuq.execution.lanes.graph import Unsupported
from jaxuq.execution.program import Job, Task

Progress = Callable[[int, int], None]  # blocks done, and blocks in all
_MOST_GROUPS = 128  # of lanes in a block: more would not stay in the cache


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run(
    tasks: Sequence[Task],
    own: PyTree,
    backend: str = "auto",
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
) -> tuple[dict[str, Any], str]:
    """All tasks' results for every sample of `own`, on the host, and the back end that ran."""
    count, chosen = len(jax.tree.leaves(own)[0]), devices or jax.local_devices()
    platform = chosen[0].platform
    if backend == "lanes" and devices and platform != "cpu":
        raise JaxuqError('The "lanes" back end runs on the CPU: drop devices=, or use "auto".')
    if backend == "lanes" or (backend == "auto" and platform == "cpu"):
        width = lanes.WIDTH
        # Several blocks a thread even out their work, as some samples take longer.
        size = width * min(max(count // (4 * cores() * width), 1), _MOST_GROUPS)
        try:
            team = [lambda task=task: lanes.Job(task, own, width) for task in tasks]
            return _share([team], cores(), own, size, width, progress), "lanes"
        except Unsupported as error:
            if backend == "lanes":
                raise JaxuqError(
                    f'The "lanes" back end lacks {error}. Use backend="auto", which falls back on '
                    "XLA, or write the model without it."
                ) from None
    size = xla.block_size(platform)
    # One CPU device stands for all cores, and a block keeps one core busy.
    seats = max(1, cores() // len(chosen)) if platform == "cpu" else 1
    teams = [
        [lambda task=task, device=device: xla.Job(task, own, size, device) for task in tasks]
        for device in chosen[: -(-count // size)]
    ]
    return _share(teams, seats, own, size, size, progress), "xla"


def _share(
    makers: Sequence[Sequence[Callable[[], Job]]],
    seats: int,
    own: PyTree,
    size: int,
    grain: int,
    progress: Progress | None,
) -> dict[str, Any]:
    """Each team of jobs takes `seats` blocks of `size` at a time, padded to a multiple of `grain`.

    Threads compile and run, and this one only waits, so that it hears Ctrl-C at once.
    """
    columns, teams = jax.tree.leaves(own), []
    count = len(columns[0])
    starts, pool = range(0, count, size), ThreadPoolExecutor(seats * len(makers))
    try:
        pending = [[pool.submit(make) for make in team] for team in makers]
        teams = [[job.result() for job in jobs] for jobs in pending]
        targets = [np.empty((job.layout.rows, count), np.int64) for job in teams[0]]
        free: queue.SimpleQueue[list[Job]] = queue.SimpleQueue()
        for team in teams * seats:
            free.put(team)

        def work(start: int) -> None:
            piece = np.array([column[start : start + size] for column in columns])
            used, team = piece.shape[1], free.get()
            if used % grain:
                piece = np.pad(piece, np.array([(0, 0), (0, -used % grain)]), "edge")
            try:
                for job, target in zip(team, targets, strict=True):
                    target[:, start : start + used] = job(piece)[:, :used]
            finally:
                free.put(team)

        for done, _ in enumerate(pool.map(work, starts), 1):
            if progress:
                progress(done, len(starts))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for job in (job for team in teams for job in team):
            job.stop()
    unpacked = (job.layout.unpack(target) for job, target in zip(teams[0], targets, strict=True))
    return {name: value for arrays in unpacked for name, value in arrays.items()}
