"""Sharing the trajectories among the processes that `jax.distributed` has joined."""

import hashlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxuq.errors import JaxuqError
from jaxuq.propagation import driver
from jaxuq.propagation.core import Block, Pass
from jaxuq.propagation.course import Course


def _gather(array: np.ndarray) -> np.ndarray:
    try:
        return np.asarray(multihost_utils.process_allgather(array))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise JaxuqError(
            f"Another process died or cannot be reached: see its log, and start again. ({error})"
        ) from error


def run(
    passes: Sequence[tuple[Pass, Course]],
    block: Block,
    devices: Sequence[Any],
    progress: driver.Progress | None,
) -> dict[str, Any]:
    """As `driver.run`, with each process flying one share and receiving all."""
    processes, count = jax.process_count(), len(block.log_density)
    if processes == 1:
        return driver.run(passes, block, devices, progress)
    # Single precision, so that hosts whose maths libraries round differently still agree.
    sums = np.array(
        [
            np.sum(np.abs(x))
            for x in jax.tree.leaves((block.inputs, passes[-1][1]))
            if eqx.is_array(x)
        ],
        np.float32,
    )
    digest = hashlib.sha256(
        repr((count, [solve.__name__ for solve, _ in passes])).encode() + sums.tobytes()
    )
    if np.ptp(_gather(np.frombuffer(digest.digest(), np.uint8)), axis=0).any():
        raise JaxuqError(
            "Every process must call propagate with the same problem, samples and seed."
        )
    share = -(-count // processes)
    mine = np.minimum(np.arange(share) + share * jax.process_index(), count - 1)
    arrays = driver.run(passes, jax.tree.map(lambda x: x[mine], block), devices, progress)
    return jax.tree.map(lambda x: np.concatenate(_gather(x), axis=-1)[..., :count], arrays)
