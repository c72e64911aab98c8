"""Aerocapture by drag modulation."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxuq.dynamics import Named, Scalar
from jaxuq.errors import JaxuqError, check_number
from jaxuq.guidance.capture import climb_out
from jaxuq.guidance.law import Fix, Law
from jaxuq.guidance.newton import correct
from jaxuq.guidance.onboard import Motion
from jaxuq.guidance.targets import Orbit
from jaxuq.problem import Problem

_HORIZON, _NEVER = 1000.0, 1e9  # s


class Jettison(Law):
    """Drops a drag skirt at the time that takes `problem`'s vehicle to an `Orbit`'s apoapsis.

    That multiplies the ballistic coefficient by `ballistic_ratio`. If there is an input of that
    name it is the true ratio, which the law does not know. The moment is the station "jettison".
    """

    ballistic_ratio: float

    def __init__(
        self,
        problem: Problem,
        target: Orbit,
        *,
        ballistic_ratio: float,
        period: float = 2.0,
        start_drag: float = 0.5,
    ) -> None:
        super().__init__(problem, target, period, start_drag)
        check_number("ballistic_ratio", ballistic_ratio, 1.0)
        if not isinstance(target, Orbit) or target.inclination is not None:
            raise JaxuqError("A jettison steers to an apoapsis, and to no site or inclination.")
        if self.onboard.lift:
            raise JaxuqError("The jettison law is for a vehicle with no lift: drop that.")
        self.ballistic_ratio = ballistic_ratio

    def input_units(self) -> dict[str, str]:
        return {"ballistic_ratio": ""}

    @property
    def events(self) -> tuple[str, ...]:
        return ("jettison",)

    def triggers(self, t: Scalar, s: Named) -> Named:
        return {"jettison": s["_due"] - t}

    def between(self, t: Scalar, s: Named) -> Named:
        ratio = s.get("ballistic_ratio", self.ballistic_ratio)
        return {"_drag_share": jnp.where(s["jettison_fired"], 1 / ratio, 1.0)}

    def done(self, s: Named) -> Any:
        return s["jettison_fired"] | super().done(s)

    def recall(self, x: Motion, bank: Any) -> dict[str, Any]:
        return {"_due": _NEVER, "_planned": 0.0}

    def steer(self, fix: Fix, memory: Named) -> dict[str, Any]:
        def steering(t: Scalar, late: Any, x: Motion) -> tuple[Any, Any, Any]:
            return fix.drag_factor * jnp.where(late, 1 / self.ballistic_ratio, 1.0), None, None

        def too_low(wait: Scalar) -> Scalar:
            return -climb_out(self.onboard, self.target, fix.motion, steering, wait)[0]  # pyright: ignore

        def miss(wait: Scalar) -> Any:
            return *jax.jvp(too_low, (wait,), (jnp.ones(()),)), ()

        wanted, _ = correct(miss, memory["_planned"] - fix.time, (1e-6, _HORIZON), 20.0, ())
        wait = jnp.clip(wanted, 0.0, _HORIZON)
        never = jnp.clip(wanted - _HORIZON, 0.0, 1.0)
        # A time that is past before any was planned means that the flight is too low already.
        late = jnp.where(memory["_due"] == _NEVER, jnp.clip(-wanted, 0.0, 1.0), 0.0)
        due = fix.time + wait
        return {"_planned": due, "_due": due, "_saturated": jnp.maximum(never, late)}
