"""Compiling a pass for a device, and keeping the result in memory and, if asked, on disk.

JAX's own disk cache is keyed by the traced program, and tracing is half of the wait. This one is
keyed by the library's source, so it serves the library's models only. `JAXUQ_CACHE` names its
folder.
"""

import contextlib
import functools
import hashlib
import math
import os
import pickle
import platform
import tempfile
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import Float

from jaxuq.propagation.core import Pass

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,  # twice as fast in JAX 0.10; gone from later versions
    "xla_cpu_copy_insertion_use_region_analysis": True,  # halves the copies in the stage loop
}
_MOST_FILES = 200


@functools.cache
def _options(device: Any) -> dict[str, Any]:
    """Those of the options that this device's compiler knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if device.platform == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError), jax.default_device(device):
            jax.jit(lambda x: x).lower(0.0).compile({name: value})
            known[name] = value
    return known


@functools.cache
def _environment() -> bytes:
    """All that a compiled program depends on, besides its arguments."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "diffrax", "equinox")]
    features = np.show_config("dicts").get("SIMD Extensions")  # pyright: ignore
    machine = (platform.node(), platform.python_version(), features, os.environ.get("XLA_FLAGS"))
    return hashlib.sha256(b"".join(sources) + repr((versions, machine)).encode()).digest()


def _is_ours(tree: Any) -> bool:
    home = tree.node_data()[0].__module__ if tree.node_data() else "builtins"
    return home.split(".")[0] in ("jaxuq", "builtins") and all(map(_is_ours, tree.children()))


def _path(solve: Pass, tree: Any, leaves: tuple[Any, ...], device: Any) -> Path | None:
    folder = os.environ.get("JAXUQ_CACHE")
    ours = getattr(solve, "__module__", "").startswith("jaxuq.") and not any(map(callable, leaves))
    if not (folder and ours and _is_ours(tree)):
        return None
    call = repr((solve.__name__, tree, leaves, device.device_kind, device.id)).encode()
    return Path(folder) / f"{hashlib.sha256(_environment() + call).hexdigest()}.solve"


def _read(path: Path, device: Any) -> Any:
    with contextlib.suppress(Exception):  # whatever is wrong with the file, compiling mends it
        data = path.read_bytes()
        mine = not hasattr(os, "getuid") or path.stat().st_uid == os.getuid()  # it holds code
        if mine and hashlib.sha256(data[32:]).digest() == data[:32]:
            parts = pickle.loads(data[32:])
            return serialize_executable.deserialize_and_load(*parts, execution_devices=[device])
    return None


def _write(path: Path, compiled: Any) -> None:
    with contextlib.suppress(Exception):  # a cache that cannot be written only costs time
        data = pickle.dumps(serialize_executable.serialize(compiled))
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            (Path(scratch) / path.name).write_bytes(hashlib.sha256(data).digest() + data)
            (Path(scratch) / path.name).replace(path)
        for old in sorted(path.parent.glob("*.solve"), key=os.path.getmtime)[:-_MOST_FILES]:
            old.unlink()


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """How a pass's arrays lie in the rows of one. A call that moves one array each way holds
    Python's lock so briefly that threads scale."""

    tree: Any
    rows: tuple[tuple[tuple[int, ...], str], ...]  # each array's shape but for the sample, and type

    def unpack(self, packed: Float[np.ndarray, "row sample"]) -> dict[str, Any]:
        parts = np.split(packed, np.cumsum([math.prod(shape) for shape, _ in self.rows])[:-1])
        arrays = (
            part.reshape(*shape, packed.shape[1]).astype(kind, copy=False)
            for part, (shape, kind) in zip(parts, self.rows, strict=True)
        )
        return jax.tree.unflatten(self.tree, arrays)


@functools.lru_cache(maxsize=64)
def compile_pass(solve: Pass, tree: Any, leaves: tuple[Any, ...], size: int, device: Any) -> Any:
    """`solve` for blocks of `size`, from the course's arrays and the block's stacked columns to a
    `Layout` and its rows. `tree` is that of (course, block), and `leaves` are the course's, with
    shapes in place of arrays."""
    slots = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.ShapeDtypeStruct)]

    def packed(shared: list[Any], columns: Any) -> tuple[Layout, Any]:
        given = dict(zip(slots, shared, strict=True))
        course, block = jax.tree.unflatten(
            tree, [*(given.get(i, x) for i, x in enumerate(leaves)), *columns]
        )
        arrays, structure = jax.tree.flatten(solve(course, block, 0))
        layout = Layout(structure, tuple((x.shape[:-1], x.dtype.name) for x in arrays))
        return layout, jnp.concatenate([x.reshape(-1, size).astype(float) for x in arrays])

    path, sharding = (
        _path(solve, tree, (*leaves, size), device),
        jax.sharding.SingleDeviceSharding(device),
    )
    with jax.enable_x64():  # the switch is per thread
        if path and (compiled := _read(path, device)):
            return compiled
        columns = jax.ShapeDtypeStruct(
            (tree.num_leaves - len(leaves), size), float, sharding=sharding
        )
        lowered = jax.jit(packed).lower(
            [leaves[i].update(sharding=sharding) for i in slots], columns
        )
        compiled = lowered.compile(_options(device))
    if path:
        _write(path, compiled)
    return compiled
