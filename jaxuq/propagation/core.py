"""The pure core: traceable functions from a block of inputs to arrays, sample axis last.

Each pass is one vmapped solve. Derivatives are taken outside the `vmap`, by one shift that all
trajectories share, which keeps the samples contiguous in every tangent array.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxuq.propagation import characteristics, determinant
from jaxuq.propagation.characteristics import Density
from jaxuq.propagation.course import Course, Transport
from jaxuq.propagation.flight import Flight, Pilot


class Block(NamedTuple):
    """What differs between trajectories."""

    inputs: dict[str, Float[Array, " sample"]]
    log_density: Float[Array, " sample"]
    score: dict[str, Float[Array, " sample"]]


# (course, block, the order of the derivatives that the caller will take) -> arrays by name
Pass = Callable[[Course, Block, int], dict[str, Any]]


def _order(derivatives: int) -> int:
    return derivatives if derivatives <= 2 else 4


def _fly(course: Course, block: Block, order: int) -> Flight:
    def one(lane: Block) -> Flight:
        return Pilot(course, lane.inputs, _order(order)).fly()

    return jax.vmap(one, out_axes=-1)(block)


def _shifted(block: Block, names: tuple[str, ...], shift: Float[Array, " input"]) -> Block:
    moved = {name: block.inputs[name] + shift[i] for i, name in enumerate(names)}
    return block._replace(inputs=block.inputs | moved)


def _basics(flight: Flight) -> dict[str, Any]:
    return {
        "values": {k: jnp.where(flight.flown, v, jnp.nan) for k, v in flight.values.items()},
        "reached": flight.reached,
        "status": flight.status.astype(jnp.int8),
        "fault": flight.fault.astype(jnp.int8),
        "end": flight.end,
    }


def states_pass(course: Course, block: Block, order: int) -> dict[str, Any]:
    return _basics(_fly(course, block, order))


def jacobian_pass(course: Course, block: Block, order: int) -> dict[str, Any]:
    def values(shift: Float[Array, " input"]) -> tuple[Any, Flight]:
        flight = _fly(course, _shifted(block, course.uncertain, shift), order + 1)
        return flight.values, flight

    jacobian, flight = jax.jacfwd(values, has_aux=True)(jnp.zeros(len(course.uncertain)))
    return _basics(flight) | {"jacobian": {name: rows.mT for name, rows in jacobian.items()}}


def _with_states(course: Course, names: tuple[str, ...]) -> Course:
    return dataclasses.replace(course, outputs=tuple(dict.fromkeys((*course.outputs, *names))))


def _density_arrays(
    course: Course, flight: Flight, log: Array, score: Any, fault: Array
) -> dict[str, Any]:
    flight = flight._replace(values={name: flight.values[name] for name in course.outputs})
    flat = fault == determinant.fault_code(jnp.array(True), jnp.array(False))
    arrays = _basics(flight) | {
        "log_density": jnp.where(flat, jnp.nan, log),
        "density_fault": fault,
    }
    if score is not None:
        arrays["score"] = jnp.where(flat[:, None], jnp.nan, score)
    return arrays


def trace_pass(
    course: Course, block: Block, order: int, transport: Transport = characteristics.transport
) -> dict[str, Any]:
    """Density, and score if the block has one, from the trace of the Jacobian of the rates."""
    names = (*course.dynamics.states, *course.dynamics.integrals)
    wider = _with_states(course, names)

    def one(lane: Block) -> tuple[Flight, Density, Array]:
        inputs = course.constants | lane.inputs
        density, first = characteristics.enter(
            course, inputs, Density(lane.log_density, lane.score)
        )
        flight = Pilot(wider, lane.inputs, _order(order), transport).fly(density)

        def leave(x: Any, density: Density) -> tuple[Density, Array]:
            return characteristics.leave(course, inputs | x, density)

        density, last = jax.vmap(leave)({n: flight.values[n] for n in names}, flight.carried)
        return flight, density, first * last < 0

    flight, density, folded = jax.vmap(one, out_axes=-1)(block)
    score = jnp.stack([density.score[n] for n in course.uncertain], axis=1) if block.score else None
    fault = determinant.fault_code(~jnp.isfinite(density.log), folded)
    return _density_arrays(course, flight, density.log, score, fault)


def determinant_pass(course: Course, block: Block, order: int) -> dict[str, Any]:
    """Density, and score if the block has one, from the flow Jacobian and its derivative."""
    names, states = course.uncertain, course.moving
    first = jnp.stack([block.score[name] for name in names]) if block.score else None
    if not states:  # only parameters are uncertain, and their density never changes
        flight = _fly(course, block, order)
        zero = jnp.zeros(flight.flown.shape)
        score = None if first is None else first + zero[:, None]
        return _density_arrays(
            course, flight, block.log_density + zero, score, zero.astype(jnp.int8)
        )
    wider, order = _with_states(course, states), order + 1 + (first is not None)

    def linearised(shift: Float[Array, " input"]) -> Any:
        def ends(nudge: Float[Array, " state"]) -> Any:
            flight = _fly(wider, _shifted(_shifted(block, names, shift), states, nudge), order)
            values = jnp.stack([flight.values[name] for name in states])
            return values, (values, flight)

        square, (values, flight) = jax.jacfwd(ends, has_aux=True)(jnp.zeros(len(states)))
        square = jnp.moveaxis(square, -1, 1)
        return (values, square), (square, flight)

    zero = jnp.zeros(len(names))
    derivatives, (square, flight) = (
        linearised if first is None else jax.jacfwd(linearised, has_aux=True)
    )(zero)
    sizes = jnp.array([course.sizes[name] for name in states])
    inverse, log, fault = determinant.analyse(square, sizes, course.tolerance)
    score = None
    if first is not None:
        rows, bend = (jnp.moveaxis(each, -1, 0) for each in derivatives)
        index = [names.index(name) for name in states]
        score = determinant.score(first, inverse, rows, bend, index).swapaxes(0, 1)
    return _density_arrays(course, flight, block.log_density - log, score, fault)


def passes(course: Course, block: Block, track: frozenset[str]) -> list[tuple[Pass, Course]]:
    """The solves that `track` needs. The last one's values are those that are kept."""
    chosen: list[tuple[Pass, Course]] = []
    jacobian = "jacobian" in track and bool(course.uncertain)
    if track & {"density", "score"}:
        by_trace = characteristics.applies(course, block.inputs)
        bare = dataclasses.replace(course, outputs=()) if jacobian else course
        chosen.append((trace_pass if by_trace else determinant_pass, bare))
    if jacobian or not chosen:
        chosen.append((jacobian_pass if jacobian else states_pass, course))
    return chosen
