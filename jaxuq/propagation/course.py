"""One trajectory's equations, stops and signals, in the form that the solver takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxuq.dynamics import AbstractDynamics, Named, Scalar, Variables, as_scalars
from jaxuq.errors import JaxuqError
from jaxuq.propagation.vectorise import vectorised

# (dynamics, t, s, carried) -> (the model's rates, the rates of what is carried)
Transport = Callable[[AbstractDynamics, Scalar, Named, PyTree], tuple[Named, PyTree]]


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


class State(NamedTuple):
    """What is integrated."""

    x: dict[str, Scalar]
    carried: PyTree  # log density and score, or None
    probe: dict[str, Scalar] | None  # a small disturbance, there only to steer the steps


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


class Equations(eqx.Module):
    """A course with one trajectory's parameters, between two triggers."""

    course: Course
    fixed: dict[str, Any]  # parameters, and which triggers have fired and when
    transport: Transport | None = eqx.field(static=True)

    def variables(self, x: Named) -> Variables:
        return Variables(self.fixed | dict(x))

    def rates(self, t: Scalar, x: Named) -> dict[str, Scalar]:
        return model_rates(self.course.dynamics, t, self.variables(x))

    def altitude(self, x: Named) -> Any:
        return self.course.dynamics.altitude(self.variables(x))

    def triggers(self, t: Scalar, x: Named) -> dict[str, Scalar]:
        return _triggers(self, t, x) if self.course.dynamics.events else {}

    def loads(self, t: Scalar, x: Named) -> dict[str, Scalar]:
        """The outputs whose peaks are tracked."""
        return _loads(self, t, x) if self.course.peaks else {}

    def field(self, t: Scalar, y: State) -> State:
        """The rate of everything that is integrated."""
        if self.transport is None:
            rates, carried = self.rates(t, y.x), None
        else:
            rates, carried = self.transport(self.course.dynamics, t, self.variables(y.x), y.carried)
        probe = None
        if y.probe is not None:
            frozen, t, x = _frozen((self, t, y.x))
            probe = jax.jvp(lambda x: frozen.rates(t, x), (x,), (y.probe,))[1]
        return State(dict(rates), carried, probe)

    def norm(self, y: State, error: State) -> Scalar:
        """The mean square of a step's error, in units of what is allowed."""
        self = _frozen(self)
        course = self.course
        scales = course.dynamics.scales(self.variables(y.x))
        if scales is None:
            scales = {name: course.sizes[name] + jnp.abs(x) for name, x in y.x.items()}
        square = sum((error.x[name] / scale) ** 2 for name, scale in scales.items()) / len(scales)
        if y.probe is not None and error.probe is not None:
            size, miss = (
                sum((v[name] / scale) ** 2 for name, scale in scales.items())
                for v in (y.probe, error.probe)
            )
            square = jnp.maximum(square, miss / (size + 1e-24))
        # A model's scales may leave out an integral, whose NaN must still stop the flight.
        for name in y.x.keys() - scales.keys():
            square = square + 0.0 * error.x[name]
        return square / course.tolerance**2

    def signals(
        self, t: Scalar, x: Named, slope: Named, level: Scalar, peaks: Named
    ) -> dict[str, Scalar]:
        """The values whose fall through zero ends a leg. `level` is the next station's altitude."""
        self, t, x, slope, level, peaks = _frozen((self, t, x, slope, level, peaks))
        course, signals = self.course, {}
        if self.altitude(x) is not None:
            altitude, climb = jax.jvp(self.altitude, (x,), (slope,))
            # Altitude is monotonic between turning points, so no pair of crossings can hide.
            signals |= {"top": climb, "bottom": -climb}
            if course.axis == "altitude":
                signals["station"] = altitude - level
            if course.ground is not None:
                signals["ground"] = altitude - course.ground
            if course.exit_altitude is not None:
                signals["exit"] = course.exit_altitude - altitude
        loads, rises = jax.jvp(self.loads, (t, x), (jnp.ones(()), slope))
        for name, load in loads.items():
            # Ripples far below the peak so far are not worth a stop.
            matters = load >= peaks[name] - 0.5 * jnp.abs(peaks[name])
            signals[f"peak {name}"] = jnp.where(matters, rises[name], 1.0)
        for name, value in self.triggers(t, x).items():
            signals[f"trigger {name}"] = jnp.where(self.fixed[f"{name}_fired"], 1.0, value)
        return signals


# A leg reads these in several places: jit traces each once.
@eqx.filter_jit
def _loads(equations: Equations, t: Scalar, x: Named) -> dict[str, Scalar]:
    def chosen(t: Scalar, x: Named) -> dict[str, Scalar]:
        values = model_outputs(equations.course.dynamics, t, equations.variables(x))
        return {name: values[name] for name in equations.course.peaks}

    return vectorised(chosen)(t, x)


@eqx.filter_jit
def _triggers(equations: Equations, t: Scalar, x: Named) -> dict[str, Scalar]:
    def values(t: Scalar, x: Named) -> dict[str, Scalar]:
        return as_scalars(equations.course.dynamics.triggers(t, equations.variables(x)), "triggers")

    return vectorised(values)(t, x)


def _frozen(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)
