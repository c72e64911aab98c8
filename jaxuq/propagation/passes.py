"""The pure passes: functions from a block of inputs to arrays by station, for a back end to run.

Derivatives are taken by one shift that all trajectories share.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxuq.execution.program import Task, Transforms
from jaxuq.propagation import characteristics, determinant
from jaxuq.propagation.characteristics import Density
from jaxuq.propagation.course import Course
from jaxuq.propagation.equations import Transport
from jaxuq.propagation.inputs import Block


def _fly_one(
    course: Course, own: Block, order: int, transport: Transport | None = None, carried: Any = None
) -> Any:
    from jaxuq.propagation.flight import Pilot  # diffrax is slow to import, and a cache needs none

    return Pilot(course, own.inputs, own.until, order if order <= 2 else 4, transport).fly(carried)


def _fly(course: Course, block: Block, using: Transforms, derivatives: int = 0) -> Any:
    return using.vmap(lambda one: _fly_one(course, one, using.order + derivatives))(block)


def _shifted(block: Block, names: tuple[str, ...], shift: Float[Array, " input"]) -> Block:
    moved = {name: block.inputs[name] + shift[i] for i, name in enumerate(names)}
    return block._replace(inputs=block.inputs | moved)


def _basics(course: Course, flight: Any) -> dict[str, Any]:
    return {
        "values": {name: flight.rows.values[name] for name in course.outputs},
        "reached": flight.rows.reached,
        "status": flight.status.astype(jnp.int8),
        "fault": flight.fault.astype(jnp.int8),
        "end": flight.end,
    }


def states_pass(course: Course, block: Block, using: Transforms) -> dict[str, Any]:
    return _basics(course, _fly(course, block, using))


def jacobian_pass(course: Course, block: Block, using: Transforms) -> dict[str, Any]:
    def values(shift: Float[Array, " input"]) -> tuple[Any, Any]:
        flight = _fly(course, _shifted(block, course.uncertain, shift), using, 1)
        return flight.rows.values, flight

    jacobian, flight = using.jacfwd(values, has_aux=True)(jnp.zeros(len(course.uncertain)))
    jacobian = {name: jnp.moveaxis(rows, -1, 1) for name, rows in jacobian.items()}
    return _basics(course, flight) | {"jacobian": jacobian}


def _with_states(course: Course, names: tuple[str, ...]) -> Course:
    return dataclasses.replace(course, outputs=tuple(dict.fromkeys((*course.outputs, *names))))


def _density_arrays(log: Array, score: Any, flat: Array, folded: Array) -> dict[str, Any]:
    """At one station. The fault is an index into `DENSITY_FAULTS`."""
    fault = jnp.where(flat, 2, jnp.where(folded, 1, 0)).astype(jnp.int8)
    arrays = {"log_density": jnp.where(flat, jnp.nan, log), "density_fault": fault}
    return arrays if score is None else arrays | {"score": jnp.where(flat, jnp.nan, score)}


def trace_pass(
    course: Course,
    block: Block,
    using: Transforms,
    transport: Transport = characteristics.transport,
) -> dict[str, Any]:
    """Density, and score if the block has one, from the trace of the Jacobian of the rates."""
    names = (*course.dynamics.states, *course.dynamics.integrals)

    def one(own: Block) -> dict[str, Any]:
        inputs = course.constants | own.inputs
        density, first = characteristics.enter(course, inputs, Density(own.log_density, own.score))
        flight = _fly_one(_with_states(course, names), own, using.order, transport, density)

        def leave(row: Any) -> dict[str, Any]:
            s = inputs | {name: row.values[name] for name in names}
            (log, score), last = characteristics.leave(course, s, row.carried)
            score = jnp.stack([score[name] for name in course.uncertain]) if own.score else None
            return _density_arrays(log, score, ~jnp.isfinite(log), first * last < 0)

        return _basics(course, flight) | jax.lax.map(leave, flight.rows)

    return using.vmap(one)(block)


def determinant_pass(course: Course, block: Block, using: Transforms) -> dict[str, Any]:
    """Density, and score if the block has one, from the flow Jacobian and its derivative."""
    names, states = course.uncertain, course.moving
    first = jnp.stack([block.score[name] for name in names]) if block.score else None
    if not states:  # only parameters are uncertain, and their density never changes
        flight, no = _fly(course, block, using), jnp.zeros(block.log_density.shape, bool)
        same = _density_arrays(block.log_density, first, no, no)
        return _basics(course, flight) | jax.lax.map(lambda _: same, flight.rows.reached)
    wider, derivatives = _with_states(course, states), 1 + (first is not None)

    def linearised(shift: Float[Array, " input"]) -> Any:
        def ends(nudge: Float[Array, " state"]) -> Any:
            moved = _shifted(_shifted(block, names, shift), states, nudge)
            flight = _fly(wider, moved, using, derivatives)
            values = jnp.stack([flight.rows.values[name] for name in states], axis=1)
            return values, (values, flight)

        square, (values, flight) = using.jacfwd(ends, has_aux=True)(jnp.zeros(len(states)))
        square = jnp.moveaxis(square, -1, 2)
        return (values, square), (square, flight)

    def at_station(row: Any) -> dict[str, Any]:
        (square, slopes), score = row, None
        sizes = jnp.array([course.sizes[name] for name in states])
        inverse, log, flat, folded = determinant.analyse(square, sizes, course.tolerance)
        if first is not None:
            rows, bend = (jnp.moveaxis(each, -1, 0) for each in slopes)
            score = determinant.score(first, inverse, rows, bend, list(map(names.index, states)))
        return _density_arrays(block.log_density - log, score, flat, folded)

    outer = linearised if first is None else using.jacfwd(linearised, has_aux=True)
    slopes, (square, flight) = outer(jnp.zeros(len(names)))
    return _basics(course, flight) | jax.lax.map(at_station, (square, slopes))


def tasks(course: Course, block: Block, track: frozenset[str]) -> list[Task]:
    """The solves that `track` needs. The last one's values are those that are kept."""
    chosen: list[Task] = []
    jacobian = "jacobian" in track and bool(course.uncertain)
    if track & {"density", "score"}:
        by_trace = characteristics.applies(course, block.inputs)
        bare = dataclasses.replace(course, outputs=()) if jacobian else course
        chosen.append(Task(trace_pass if by_trace else determinant_pass, bare))
    if jacobian or not chosen:
        chosen.append(Task(jacobian_pass if jacobian else states_pass, course))
    return chosen
