"""A hint to XLA: compute this value once, and store it.

On a CPU, XLA gives each result a loop of its own, and copies into it all the cheap work that the
result needs, however often that repeats it. It never copies a division, so `pin` divides by a one
that XLA cannot foresee. (`optimization_barrier` is dropped before fusion in JAX 0.10.)
"""

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

FOR_XLA = jax.make_user_context(True)  # whether what is being traced needs hints
_pin = core.Primitive("pin")


def pin(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return _pin.bind(x) if FOR_XLA.value else x


_pin.def_impl(lambda x: x)
_pin.def_abstract_eval(lambda x: x)
ad.deflinear2(_pin, lambda cotangent, _: [cotangent])  # its tangent is pinned too
batching.defvectorized(_pin)
mlir.register_lowering(_pin, lambda _, x: [x])
mlir.register_lowering(
    _pin,
    mlir.lower_fun(lambda x: x / jnp.where(jnp.isnan(x), 2.0, 1.0), multiple_results=False),
    "cpu",
)
