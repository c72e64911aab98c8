"""Sharing the samples among the processes that `jax.distributed` has joined."""

import hashlib
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from jaxuq.errors import JaxuqError
from jaxuq.execution import driver
from jaxuq.execution.program import Program, Task


def _gather(array: np.ndarray) -> np.ndarray:
    try:
        return np.asarray(multihost_utils.process_allgather(array))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise JaxuqError(
            f"Another process died or cannot be reached: see its log, and start again. ({error})"
        ) from error


def _require_same(tasks: Sequence[Task], own: PyTree) -> None:
    """The programs must match exactly, and each number to what maths libraries differ by."""
    programs = [Program.of(task, own) for task in tasks]
    text = repr(
        [(p.function.__name__, p.tree, p.leaves) for p in programs] + [len(jax.tree.leaves(own)[0])]
    )
    digest = hashlib.sha256(re.sub(r" at 0x\w+", "", text).encode()).digest()
    same = not np.ptp(_gather(np.frombuffer(digest, np.uint8)), axis=0).any()
    if same:
        arrays = [np.ravel(x).astype(float) for x in (*jax.tree.leaves(own), *tasks[-1].arrays)]
        everyone = np.split(_gather(np.concatenate(arrays)), np.cumsum(list(map(len, arrays))), 1)
        for rows in everyone:
            size = np.abs(rows[np.isfinite(rows)]).max(initial=0.0)
            same &= np.allclose(rows, rows[0], 1e-11, 1e-13 * size, equal_nan=True)
    if not same:
        raise JaxuqError(
            "Every process must call propagate with the same problem, samples and seed."
        )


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
    count = len(columns[0])
    _require_same(tasks, own)
    share = -(-count // processes)
    mine = np.minimum(np.arange(share) + share * jax.process_index(), count - 1)
    arrays, ran = driver.run(
        tasks, jax.tree.map(lambda x: x[mine], own), backend, devices, progress
    )
    return jax.tree.map(lambda x: np.concatenate(_gather(x), axis=-1)[..., :count], arrays), ran
