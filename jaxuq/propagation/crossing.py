"""Finding the first crossing within a step, and moving a state onto a crossing surface."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxuq.dynamics import Scalar
from jaxuq.execution.pin import pin
from jaxuq.execution.vectorise import vectorised
from jaxuq.propagation.solver import Quartic, any_of, crossings, select

Signals = dict[str, Scalar]
_TOLERANCE = 1e-11  # of the step


def locate(
    watch: Callable[[Scalar, PyTree, PyTree], Signals],
    step: Quartic,
    before: Signals,
    after: Signals,
    crossed: Bool[Array, ""],
) -> tuple[Scalar, Signals]:
    """The time just past the earliest crossing in `step`, and the signals then.

    This is the Illinois method on all signals at once. Every trial tests them all, so a pair of
    crossings that the step hid is found once the turning point between them is a signal too.
    """
    step = jax.lax.stop_gradient(step)
    close = _TOLERANCE * (step.t1 - step.t0) + 1e-15 * step.t1

    def unfinished(search: Any) -> Any:
        low, high, *_, count = search
        return crossed & (high - low > 2 * close) & (count < 100)

    def narrow(search: Any) -> Any:
        low, high, at_low, at_high, weight, side, count = search
        back = jnp.zeros(())
        for name, hit in crossings(before, at_high).items():
            share = at_high[name] / (at_high[name] - weight * at_low[name])
            back = jnp.maximum(back, jnp.where(hit, jnp.where(jnp.isnan(share), 0.5, share), 0.0))
        t = pin(jnp.clip(high - back * (high - low), low + close, high - close))
        signals = watch(t, *jax.jvp(step.evaluate, (t,), (jnp.ones(()),)))
        moved = pin(jnp.where(any_of(crossings(before, signals)), 1.0, -1.0))
        past = moved > 0
        weight = jnp.where(moved == side, weight * jnp.where(past, 0.5, 2.0), 1.0)
        bracket = select(past, (low, t, at_low, signals), (t, high, signals, at_high))
        return (*bracket, weight, moved, count + 1)

    first = (step.t0, step.t1, before, after, jnp.ones(()), jnp.zeros(()), 0)
    _, time, _, signals, *_ = jax.lax.while_loop(unfinished, vectorised(narrow), first)
    return time, signals


# Runge-Kutta methods in which a stage uses only the one before: its node and its weight.
_METHODS = {
    1: ([0.0], [1.0]),
    2: ([0.0, 0.5], [0.0, 1.0]),
    4: ([0.0, 0.5, 0.5, 1.0], [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
}


def project(
    rates: Callable[[Scalar, PyTree], PyTree],
    signal: Callable[[Scalar, PyTree], Scalar],
    t: Scalar,
    x: PyTree,
    active: Bool[Array, ""],
    order: int,
) -> tuple[Scalar, PyTree]:
    """Slide along the flow onto `signal = 0`, which gives derivatives the shift of the crossing.

    The state is there already, so its value stays. One step with the signal as the independent
    variable (Henon, 1982) is exact for derivatives up to the step's `order`.
    """
    value = vectorised(signal)(t, x)
    distance = pin(jnp.where(active, jax.lax.stop_gradient(value) - value, 0.0))

    def stage(carry: Any, row: Any) -> tuple[Any, None]:
        (slope, total), (node, weight) = carry, row
        point = jax.tree.map(lambda a, k: a + node * distance * k, (t, x), slope)
        flow = (jnp.ones(()), rates(*point))
        rate = jax.jvp(signal, point, flow)[1]
        usable = active & (rate != 0)
        slope = jax.tree.map(
            lambda f: jnp.where(usable, f / jnp.where(usable, rate, 1.0), 0.0), flow
        )
        return (slope, jax.tree.map(lambda a, k: a + weight * distance * k, total, slope)), None

    rows = tuple(jnp.array(column) for column in _METHODS[order])
    (_, moved), _ = jax.lax.scan(
        vectorised(stage), (jax.tree.map(jnp.zeros_like, (t, x)), (t, x)), rows
    )
    return jax.tree.map(pin, moved)
