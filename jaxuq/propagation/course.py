"""What all trajectories of a problem share, in the form that a flight takes."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuq.dynamics import AbstractDynamics, Named, Scalar, Variables, as_scalars
from jaxuq.errors import JaxuqError, UnknownNameError, unknown
from jaxuq.problem import Problem
from jaxuq.propagation.inputs import in_float64, real

_SIX_HOURS = 21_600.0


class Course(eqx.Module):
    """What all trajectories share. Numbers are leaves, so that changing one compiles nothing."""

    dynamics: AbstractDynamics
    levels: Float[Array, " station"]
    constants: dict[str, Scalar]
    sizes: dict[str, Scalar]  # the typical size of each variable
    ground: Scalar | None
    exit_altitude: Scalar | None
    time_limit: Scalar
    tolerance: Scalar
    max_steps: Scalar
    max_step: Scalar
    axis: str = eqx.field(static=True)
    uncertain: tuple[str, ...] = eqx.field(static=True)
    moving: tuple[str, ...] = eqx.field(static=True)  # the uncertain inputs that are no parameters
    outputs: tuple[str, ...] = eqx.field(static=True)  # those to compute

    @property
    def peaks(self) -> tuple[str, ...]:
        return tuple(name for name in self.dynamics.peaks if f"peak_{name}" in self.outputs)

    @property
    def marks(self) -> tuple[str, ...]:
        """The triggers that are stations."""
        return tuple(name for name in self.dynamics.events if not name.startswith("_"))


class Mode(NamedTuple):
    """The part of a flight's state that is not integrated."""

    fired: dict[str, Bool[Array, ""]]  # by trigger
    times: dict[str, Scalar]  # at which they did
    memory: dict[str, Scalar]

    @property
    def named(self) -> dict[str, Any]:
        """As a model sees it, in `s`."""
        fired = {f"{name}_fired": flag for name, flag in self.fired.items()}
        return fired | {f"{name}_time": time for name, time in self.times.items()} | self.memory


def model_start(dynamics: AbstractDynamics, inputs: Named) -> tuple[dict[str, Scalar], Mode]:
    """The states and integrals at time zero, and the mode."""
    memory, zero = as_scalars(dynamics.start(Variables(inputs)), "start"), jnp.zeros(())
    x = {name: memory.pop(name) for name in dynamics.states}
    fired, times = (dict.fromkeys(dynamics.events, value) for value in (jnp.array(False), zero))
    return x | dict.fromkeys(dynamics.integrals, zero), Mode(
        fired, times, jax.lax.stop_gradient(memory)
    )


def model_rates(dynamics: AbstractDynamics, t: Scalar, s: Named) -> dict[str, Scalar]:
    """The model's rates, checked against its states."""
    rates = as_scalars(dynamics.rates(t, Variables(s)), "rates")
    names = (*dynamics.states, *dynamics.integrals)
    if rates.keys() != set(names):
        raise JaxuqError(
            f"rates must return one value for each of {', '.join(names)}, "
            f"but returned {', '.join(rates) or 'none'}."
        )
    return rates


def model_outputs(dynamics: AbstractDynamics, t: Scalar, s: Named) -> dict[str, Scalar]:
    """The states, the integrals, the time and the model's own outputs."""
    own = {name: s[name] for name in (*dynamics.states, *dynamics.integrals)}
    return {"time": t} | own | as_scalars(dynamics.outputs(t, Variables(s)), "outputs")


@eqx.filter_jit
def _first_values(dynamics: Any, inputs: dict[str, Any]) -> tuple[Any, Any, Any]:
    """The model's outputs, altitude and scales at the start. Only their names are used."""
    (x, mode), zero = model_start(dynamics, inputs), jnp.zeros(())
    s = Variables(inputs | mode.named | x)
    model_rates(dynamics, zero, s)
    return tuple(model_outputs(dynamics, zero, s)), dynamics.altitude(s), dynamics.scales(s)


def make_course(problem: Problem, varying: Iterable[str], outputs: Iterable[str] | None) -> Course:
    dynamics, stations, stop = problem.dynamics, problem.stations, problem.stop
    nominal = jax.tree.map(real, problem.nominal)
    shared = in_float64(dict(dynamics.constants(nominal)))
    try:
        names, altitude, scales = eqx.filter_eval_shape(_first_values, dynamics, nominal | shared)  # pyright: ignore
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise JaxuqError(
            "The dynamics must be written for JAX: use jax.numpy in place of numpy or math, and "
            f"jnp.where in place of if. JAX says: {str(error).splitlines()[0]}"
        ) from error
    if altitude is None and (stations.axis == "altitude" or stop.exit_altitude is not None):
        raise JaxuqError("Altitude stations and stops need dynamics with a state named 'altitude'.")
    names = (*names, *(f"peak_{name}" for name in dynamics.peaks))
    about = dynamics.describe()
    absent = about.get("absent", {})
    asked = names if outputs is None else outputs
    for name in (*asked, *(key for window in problem.windows.values() for key in window)):
        if name in absent:
            raise UnknownNameError(f"This problem has no {name!r}: {absent[name]}.")
        if name not in names and name not in nominal:
            raise unknown("output", name, (*names, *(n for n in nominal if n not in names)))

    # Each variable's size: the model's own, or else that of its input, or else one.
    sizes = {name: np.ones(()) for name in (*dynamics.states, *dynamics.integrals)}
    for name, value in nominal.items():
        size = abs(value) + (problem.inputs[name].spread if name in problem.uncertain else 0.0)
        sizes[name] = real(size + (size == 0))
    sizes |= in_float64(dict(dynamics.sizes))
    default_limit = stations.levels[-1] if stations.axis == "time" else _SIX_HOURS
    default_tolerance = 1e-8 if scales is None else 1e-6
    ground = None if altitude is None else stop.ground
    return Course(
        dynamics=dynamics,
        levels=np.array(stations.levels),  # pyright: ignore[reportArgumentType]
        constants={k: v for k, v in nominal.items() if k not in varying} | shared,
        sizes=sizes,
        ground=None if ground is None else real(ground),
        exit_altitude=None if stop.exit_altitude is None else real(stop.exit_altitude),
        time_limit=real(default_limit if stop.time_limit is None else stop.time_limit),
        tolerance=real(
            default_tolerance if problem.solver.tolerance is None else problem.solver.tolerance
        ),
        max_steps=real(problem.solver.max_steps),
        max_step=real(np.inf if problem.solver.max_step is None else problem.solver.max_step),
        axis=stations.axis,
        uncertain=problem.uncertain,
        moving=tuple(name for name in problem.uncertain if name in names),
        outputs=tuple(name for name in names if name in (*asked, *nominal, *about["states"])),
    )
