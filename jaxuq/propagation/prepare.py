"""From a problem and a request for samples to the core's arguments."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxuq import limits
from jaxuq.distributions import Joint, standard_draws
from jaxuq.dynamics import Variables, as_scalars
from jaxuq.errors import JaxuqError, UnknownNameError, check_count, is_tracer, unknown
from jaxuq.problem import Problem
from jaxuq.propagation.core import Block
from jaxuq.propagation.course import Course, model_outputs, model_rates

_SIX_HOURS = 21_600.0


def is_traced(tree: Any) -> bool:
    """Whether a caller's JAX transformation is at work on `tree`. It must be in float64."""
    tracers = [x for x in jax.tree.leaves(tree) if is_tracer(x)]
    if tracers and not jax.enable_x64.value:
        raise JaxuqError(
            "jaxuq needs float64, and this jit, grad or vmap is in float32. "
            'Add jax.config.update("jax_enable_x64", True) at the start of your program.'
        )
    return bool(tracers)


def in_float64(tree: Any) -> Any:
    """Floats as float64 arrays, on the host unless they are traced."""

    def convert(leaf: Any) -> Any:
        if is_tracer(leaf):
            return leaf.astype(float) if eqx.is_inexact_array(leaf) else leaf
        return np.asarray(leaf, float) if eqx.is_inexact_array_like(leaf) else leaf

    return jax.tree.map(convert, tree)


def _number(value: Any) -> Any:
    return in_float64(value * 1.0)


def own_samples(problem: Problem, samples: Mapping[str, Any]) -> dict[str, Any]:
    """The user's samples, checked."""
    columns = {}
    for name, values in samples.items():
        if name not in problem.inputs:
            raise unknown("input, in samples,", name, problem.inputs)
        if is_traced(values):
            columns[name] = jnp.atleast_1d(jnp.asarray(values, float))
            continue
        try:
            columns[name] = column = np.array(values, float, ndmin=1)
        except (TypeError, ValueError):
            raise JaxuqError(f"The samples of {name} must be numbers, in SI units.") from None
        if not np.isfinite(column).all():
            raise JaxuqError(f"Sample {np.argmin(np.isfinite(column))} of {name} is not finite.")
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1 or len(min(shapes)) != 1:
        found = ", ".join(f"{name} {column.shape}" for name, column in columns.items()) or "none"
        raise JaxuqError(f"samples must be 1-D arrays of one length, but the shapes are: {found}.")
    return columns


def check_size(problem: Problem, samples: Any, track: frozenset[str], outputs: Any) -> None:
    """Refuse what would not fit in memory, before any is taken."""
    count = (
        max(map(np.size, samples.values()), default=1) if isinstance(samples, Mapping) else samples
    )
    if not isinstance(count, numbers.Integral) or not 256 < int(count) <= limits.SAMPLES:
        return  # small, or wrong in a way that `draw` explains
    course, inputs = make_course(problem, problem.uncertain, outputs), len(problem.uncertain)
    rows = (
        len(course.outputs) * (1 + inputs * ("jacobian" in track)) + inputs * ("score" in track) + 3
    )
    need = 8 * int(count) * (rows * (len(course.levels) + len(course.marks)) + 4 * inputs)
    if need > limits.ENSEMBLE_BYTES:
        raise JaxuqError(
            f"These results would take {need / 2**30:.0f} GiB, and the limit is "
            f"{limits.ENSEMBLE_BYTES // 2**30}. Ask for fewer samples, stations or outputs=, "
            "or for less in track=."
        )


def draw(problem: Problem, joint: Joint, samples: Any, seed: int, sampler: str) -> dict[str, Any]:
    """Each trajectory's inputs. Uncertain inputs that own samples leave out are drawn."""
    given = own_samples(problem, samples) if hasattr(samples, "items") else {}
    count = len(next(iter(given.values()))) if given else samples
    count = check_count("The number of samples", count, 1, limits.SAMPLES)
    for pair in problem.correlations:
        if sum(name in given for name in pair) == 1:
            raise JaxuqError(
                f"{' and '.join(pair)} are correlated: give samples of both or neither."
            )
    if given and given.keys() >= set(problem.uncertain):
        return given
    z = standard_draws(len(problem.uncertain), count, seed, sampler)
    drawn = dict(zip(problem.uncertain, joint.from_normal(z), strict=True)) | given
    if drawn:
        return drawn
    return {name: _number(value) + np.zeros(count) for name, value in problem.inputs.items()}


def make_block(
    problem: Problem, joint: Joint, inputs: dict[str, Any], track: frozenset[str]
) -> Block:
    columns = [inputs[name] for name in problem.uncertain]
    log: Any = np.zeros(len(next(iter(inputs.values()))))
    score = {}
    with np.errstate(all="ignore"):  # own samples may lie where the density is zero
        if track & {"density", "score"}:
            log = log + joint.log_density(columns)
        if "score" in track:
            score = dict(zip(problem.uncertain, joint.score(columns), strict=True))
    return Block(inputs, log, score)


@eqx.filter_jit
def _first_values(dynamics: Any, s: dict[str, Any]) -> tuple[Any, Any, Any]:
    """The model's outputs, altitude and scales at the start. Only their names are used."""
    zero = jnp.zeros(())
    s = (
        s
        | as_scalars(dynamics.start(Variables(s)), "start")
        | dict.fromkeys(dynamics.integrals, zero)
    )
    s |= {f"{name}_fired": jnp.array(False) for name in dynamics.events}
    s |= {f"{name}_time": zero for name in dynamics.events}
    model_rates(dynamics, zero, s)
    outputs = model_outputs(dynamics, zero, s)
    return tuple(outputs), dynamics.altitude(Variables(s)), dynamics.scales(Variables(s))


def make_course(problem: Problem, varying: Iterable[str], outputs: Iterable[str] | None) -> Course:
    dynamics, stations, stop = problem.dynamics, problem.stations, problem.stop
    nominal = jax.tree.map(_number, problem.nominal)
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
        sizes[name] = _number(size + (size == 0))
    sizes |= in_float64(dict(dynamics.sizes))
    default_limit = stations.levels[-1] if stations.axis == "time" else _SIX_HOURS
    default_tolerance = 1e-8 if scales is None else 1e-6
    ground = None if altitude is None else stop.ground
    return Course(
        dynamics=dynamics,
        levels=np.array(stations.levels),  # pyright: ignore[reportArgumentType]
        constants={k: v for k, v in nominal.items() if k not in varying} | shared,
        sizes=sizes,
        ground=None if ground is None else _number(ground),
        exit_altitude=None if stop.exit_altitude is None else _number(stop.exit_altitude),
        time_limit=_number(default_limit if stop.time_limit is None else stop.time_limit),
        tolerance=_number(
            default_tolerance if problem.solver.tolerance is None else problem.solver.tolerance
        ),
        max_steps=_number(problem.solver.max_steps),
        axis=stations.axis,
        uncertain=problem.uncertain,
        moving=tuple(name for name in problem.uncertain if name in names),
        outputs=tuple(name for name in names if name in (*asked, *nominal, *about["states"])),
    )
