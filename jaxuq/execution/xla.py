"""The back end for any device and any primitive: the function under `vmap`, compiled by XLA."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import Float, Int, PyTree

from jaxuq.execution import cache
from jaxuq.execution.program import Layout, Program, Task, Transforms

# With samples last, and derivatives taken outside the `vmap`, every array is contiguous in them.
TRANSFORMS = Transforms(functools.partial(jax.vmap, out_axes=-1), jax.jacfwd)
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,  # twice as fast in JAX 0.10; gone from later versions
    "xla_cpu_copy_insertion_use_region_analysis": True,  # halves the copies in the stage loop
}


def block_size(platform: str) -> int:
    """A CPU wants a block that stays in its cache, and a GPU one that fills it."""
    return 256 if platform == "cpu" else 16_384


@functools.cache
def _options(device: Any) -> dict[str, Any]:
    """Those of the options that this device's compiler knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if device.platform == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError), jax.default_device(device):
            jax.jit(lambda x: x).lower(0.0).compile({name: value})
            known[name] = value
    return known


def _bits(x: Any) -> Any:
    if jnp.issubdtype(x.dtype, jnp.floating):
        return jax.lax.bitcast_convert_type(x.astype(float), jnp.int64)
    return x.astype(jnp.int64)


@functools.lru_cache(maxsize=64)
def compiled(program: Program, size: int, device: Any) -> Any:
    def packed(shared: list[Any], columns: Any) -> tuple[Layout, Any]:
        arrays, structure = jax.tree.flatten(program(shared, columns, TRANSFORMS))
        layout = Layout(structure, tuple((x.shape[:-1], x.dtype.name) for x in arrays))
        return layout, jnp.concatenate([_bits(x).reshape(-1, size) for x in arrays])

    def build() -> Any:
        sharding = jax.sharding.make_single_device_sharding(device)
        columns = jax.ShapeDtypeStruct((program.columns, size), float, sharding=sharding)
        shapes = [shape.update(sharding=sharding) for shape in program.shapes]
        return jax.jit(packed).lower(shapes, columns).compile(_options(device))

    def load(parts: Any) -> Any:
        return serialize_executable.deserialize_and_load(*parts, execution_devices=[device])

    target = ("xla", size, device.device_kind, device.id, device.client.platform_version)
    with jax.enable_x64():  # the switch is per thread
        return cache.cached(program, target, build, serialize_executable.serialize, load)


class Job:
    def __init__(self, task: Task, own: PyTree, size: int, device: Any) -> None:
        self._compiled = compiled(Program.of(task, own), size, device)
        self.layout: Layout = self._compiled.out_info[0]
        with jax.enable_x64():
            self._shared = jax.device_put(task.arrays, device)

    def __call__(
        self, columns: Float[np.ndarray, "column sample"]
    ) -> Int[np.ndarray, "row sample"]:
        with jax.enable_x64():
            return np.asarray(self._compiled(self._shared, columns)[1])

    def stop(self) -> None:
        """XLA cannot be stopped: the block runs to its end, unheeded."""
