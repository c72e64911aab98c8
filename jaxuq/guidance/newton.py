"""The corrector: Newton's method within a bracket, from the last cycle's answer."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxuq.dynamics import Scalar

_ROUNDS = 10


def correct(
    miss: Callable[[Scalar], tuple[Scalar, Scalar, Any]],
    guess: Scalar,
    limits: tuple[Any, Any],
    stride: float,
    blank: Any,
) -> tuple[Scalar, Any]:
    """The control at which `miss` is zero, and what else its last call gave, shaped like `blank`.

    `miss` gives a value in m that rises with the control, and its slope, which may be zero where
    only the sign is known. No step is longer than `stride`. If the zero lies beyond the `limits`,
    so does the answer.
    """

    def improve(loop: Any) -> Any:
        control, low, high, _, count, _ = loop
        control = jnp.clip(control, *limits)
        value, slope, rest = miss(control)
        low, high = jnp.where(value < 0, control, low), jnp.where(value < 0, high, control)
        # With little control left, a small miss is not worth a swing.
        least = jnp.maximum(slope, 0.0) + 10.0 / stride
        step = jnp.clip(
            -value / jnp.maximum(slope, least * (slope < 100.0 / stride)), -stride, stride
        )
        new = control + jnp.where(jnp.isfinite(step), step, 0.0)
        new = jnp.where((new < low) | (new > high), 0.5 * (low + high), new)
        going = (jnp.abs(jnp.clip(new, *limits) - control) > 0.1 * stride) & (count < _ROUNDS)
        return new, low, high, rest, count + 1, going

    far = jnp.asarray(1e30)
    first = (guess, -far, far, blank, 1, jnp.array(True))
    control, _, _, rest, *_ = jax.lax.while_loop(lambda loop: loop[-1], improve, first)
    return control, rest
