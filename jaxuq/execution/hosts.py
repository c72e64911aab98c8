"""Sharing the samples among the processes that `jax.distributed` has joined."""

import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from jaxuq.errors import JaxuqError
from jaxuq.execution import driver
from jaxuq.execution.program import Task


def _gather(array: np.ndarray) -> np.ndarray:
    try:
        return np.asarray(multihost_utils.process_allgather(array))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise JaxuqError(
            f"Another process died or cannot be reached: see its log, and start again. ({error})"
        ) from error


def run(
    tasks: Sequence[Task],
    own: PyTree,
    backend: str,
    devices: Sequence[Any] | None,
    progress: driver.Progress | None,
) -> tuple[dict[str, Any], str]:
    """As `driver.run`, with each process running one share and receiving all."""
    columns, processes = jax.tree.leaves(own), jax.process_count()
    if processes == 1:
        return driver.run(tasks, own, backend, devices, progress)
    # Single precision, so that hosts whose maths libraries round differently still agree.
    sums = np.array([np.sum(np.abs(x)) for x in (*columns, *tasks[-1].arrays)], np.float32)
    count, names = len(columns[0]), [task.function.__name__ for task in tasks]
    digest = hashlib.sha256(repr((count, names)).encode() + sums.tobytes())
    if np.ptp(_gather(np.frombuffer(digest.digest(), np.uint8)), axis=0).any():
        raise JaxuqError(
            "Every process must call propagate with the same problem, samples and seed."
        )
    share = -(-count // processes)
    mine = np.minimum(np.arange(share) + share * jax.process_index(), count - 1)
    arrays, ran = driver.run(
        tasks, jax.tree.map(lambda x: x[mine], own), backend, devices, progress
    )
    return jax.tree.map(lambda x: np.concatenate(_gather(x), axis=-1)[..., :count], arrays), ran
