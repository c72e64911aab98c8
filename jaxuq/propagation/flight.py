"""One trajectory from its start to its end, as legs of a diffrax solve.

A leg ends at a station, a stop, a trigger, a turning point of altitude or a peak of a load. So the
rates are smooth within a leg, and each of those points is found by root finding.
"""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxuq.dynamics import Named, Scalar, Variables, as_scalars
from jaxuq.ensemble import OUTCOMES
from jaxuq.pin import pin
from jaxuq.propagation import events
from jaxuq.propagation.course import Course, Equations, State, Transport, model_outputs
from jaxuq.propagation.solver import Controller, LeanTsit5, Pace, Quartic, any_of, crossings, select
from jaxuq.propagation.vectorise import vectorised

COMPLETED, LANDED, ESCAPED, TIMED_OUT, FAILED = range(len(OUTCOMES))
_FLYING = -1
NO_FAULT, NOT_FINITE, STALLED, OUT_OF_STEPS, OUT_OF_BOUNDS, UNDERGROUND = range(6)
_SAME_ALTITUDE = 1e-6  # m: more than the rounding of a planet's radius
_STEPS_BELOW_GROUND = 200

Flag = Bool[Array, ""]


class Point(NamedTuple):
    """A place on the trajectory, with all that is needed to read outputs there."""

    t: Scalar
    y: State
    switches: dict[str, Any]  # which triggers have fired, and when
    memory: dict[str, Scalar]
    peaks: dict[str, Scalar]


class Progress(NamedTuple):
    """The loop's state between legs."""

    point: Point
    pace: Pace
    status: Int[Array, ""]
    fault: Int[Array, ""]
    going: Flag
    crossed: dict[str, Flag]  # the signals that ended the last leg
    armed: dict[str, Flag]  # which signals of extrema were positive at its end
    due: dict[str, Flag]  # triggers that the last trigger set off
    marks: dict[str, tuple[Flag, Point]]


class Flight(NamedTuple):
    """Results by station: the levels in order, then the triggers."""

    values: dict[str, Float[Array, " station"]]
    carried: PyTree
    flown: Bool[Array, " station"]  # there are values, if only from below the ground
    reached: Bool[Array, " station"]
    status: Int[Array, ""]
    fault: Int[Array, ""]
    end: tuple[Scalar, dict[str, Any]]  # the last time and variables, to explain a failure
    steps: Scalar


class Pilot:
    """Flies one trajectory. `order` is the highest derivative that will be taken of the flight."""

    def __init__(
        self, course: Course, inputs: Named, order: int, transport: Transport | None = None
    ):
        self.course, self.order, self.transport = course, order, transport
        self.inputs = Variables(course.constants | dict(inputs))

    def equations(self, point: Point) -> Equations:
        return Equations(
            self.course, dict(self.inputs) | point.switches | point.memory, self.transport
        )

    def fly(self, carried: PyTree = None) -> Flight:
        course = self.course
        count = len(course.levels)
        if course.axis == "time":
            progress, rows = jax.lax.scan(self._to_time, self._begin(carried), course.levels)
        else:
            first = (self._begin(carried), jnp.ones(count, bool))
            (progress, _), (index, rows) = jax.lax.scan(self._to_altitude, first, length=count)
            if count > 1:  # a flight that climbs meets its stations out of order
                match = index == jnp.arange(count)[:, None]
                rows = jax.tree.map(lambda column: column[jnp.argmax(match, axis=1)], rows)
                rows = (*rows[:2], rows[2] & match.any(axis=1), rows[3] & match.any(axis=1))
        if course.marks:
            marks = [progress.marks[name] for name in course.marks]
            fired, points = jax.tree.map(lambda *column: jnp.stack(column), *marks)
            extra = (jax.vmap(self._read)(points), points.y.carried, fired, fired)
            rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), rows, extra)
        last = progress.point
        status = jnp.where(progress.status == _FLYING, COMPLETED, progress.status)
        end = (last.t, last.y.x | last.switches | last.memory)
        values, carried, flown, reached = rows
        return Flight(
            values,
            carried,
            flown,
            reached,
            status,
            progress.fault,
            end,
            course.max_steps - progress.pace.budget,
        )

    def _begin(self, carried: PyTree) -> Progress:
        course, dynamics, zero, no = (
            self.course,
            self.course.dynamics,
            jnp.zeros(()),
            jnp.array(False),
        )
        memory = as_scalars(dynamics.start(self.inputs), "start")
        x = {name: memory.pop(name) for name in dynamics.states}
        x |= dict.fromkeys(dynamics.integrals, zero)
        switches = {f"{name}_fired": no for name in dynamics.events}
        switches |= {f"{name}_time": zero for name in dynamics.events}
        probe = None
        if (self.order or carried is not None) and dynamics.scales(self.inputs | x) is None:
            # At an equilibrium the state has no error, while its derivatives have plenty.
            sizes = jax.lax.stop_gradient(course.sizes)
            probe = {name: sizes[name] * (i + 2) ** 0.5 for i, name in enumerate(x)}
        point = Point(zero, State(x, carried, probe), switches, jax.lax.stop_gradient(memory), {})
        equations = self.equations(point)
        point = point._replace(peaks=equations.loads(zero, x))

        fault = jnp.array(NO_FAULT)
        if course.ground is not None:
            fault = jnp.where(equations.altitude(x) < course.ground - 1e-3, UNDERGROUND, fault)
        for name, (low, high) in dynamics.bounds().items():
            if name in self.inputs:
                inside = (self.inputs[name] >= low) & (self.inputs[name] <= high)
                fault = jnp.where(inside, fault, OUT_OF_BOUNDS)
        names = jax.eval_shape(lambda: equations.signals(zero, x, x, zero, point.peaks))
        return Progress(
            point,
            Pace(zero, jax.lax.stop_gradient(course.max_steps), ~no),
            jnp.where(fault == NO_FAULT, _FLYING, FAILED),
            fault,
            fault == NO_FAULT,
            dict.fromkeys(names, no),
            {name: no for name in names if name in ("top", "bottom") or name.startswith("peak ")},
            dict.fromkeys(dynamics.events, no),
            dict.fromkeys(course.marks, (no, point)),
        )

    def _read(self, point: Point) -> dict[str, Scalar]:
        return vectorised(self._outputs)(point)

    def _outputs(self, point: Point) -> dict[str, Scalar]:
        values = model_outputs(
            self.course.dynamics, point.t, self.equations(point).variables(point.y.x)
        )
        for name, peak in point.peaks.items():
            values[f"peak_{name}"] = jnp.where(values[name] >= peak, values[name], peak)
        return {name: values[name] for name in self.course.outputs}

    def _slide(self, point: Point, signal: Any, active: Flag) -> Point:
        if not self.order:
            return point
        rates = self.equations(point).rates
        t, x = events.project(rates, signal, point.t, point.y.x, active, self.order)
        return point._replace(t=t, y=point.y._replace(x=x))

    def _until_station(self, progress: Progress, goal: Any) -> tuple[Progress, Point, Flag, Scalar]:
        """Fly legs until a station is met or the flight is over."""

        def unfinished(loop: Any) -> Flag:
            return loop[0].going & ~loop[2]

        def leg(loop: Any) -> Any:
            # Under vmap the body runs for finished trajectories too: they must take no steps.
            return self._leg(loop[0], unfinished(loop), goal)

        first = (progress, progress.point, jnp.array(False), jnp.zeros(()))
        return jax.lax.while_loop(unfinished, leg, first)

    def _to_time(self, progress: Progress, level: Scalar) -> tuple[Progress, Any]:
        progress, point, met, _ = self._until_station(progress, level)
        if (
            self.course.dynamics.events
        ):  # a trigger's time, and so every later time, has a derivative
            point = self._slide(point, lambda t, _: t, met)
        return progress, (
            self._read(point),
            point.y.carried,
            met,
            met & (progress.status == _FLYING),
        )

    def _to_altitude(self, loop: Any, _: None) -> tuple[Any, Any]:
        (progress, pending), levels = loop, self.course.levels
        progress, point, met, level = self._until_station(
            progress, jnp.where(pending, levels, -jnp.inf)
        )
        hit = met & (levels == level)
        altitude = self.equations(point).altitude
        point = self._slide(point, lambda _, x: altitude(x), met)
        values = self._read(point)
        if "altitude" in values:
            values["altitude"] = level
        progress = progress._replace(going=progress.going & ~hit[-1])
        index = jnp.where(met, jnp.argmax(hit), -1)
        return (progress, pending & ~hit), (index, (values, point.y.carried, met, met))

    def _leg(
        self, progress: Progress, active: Flag, goal: Any
    ) -> tuple[Progress, Point, Flag, Scalar]:
        """One solve. `goal` is the next station's time, or the altitudes of those still to come."""
        course, point = self.course, progress.point
        equations = self.equations(point)
        # The solver's clock has no derivative. The true time's derivative rides beside it.
        t0 = jax.lax.stop_gradient(point.t)
        lag = point.t - t0 if course.dynamics.events else 0.0
        field = jax.jit(vectorised(lambda t, y: equations.field(t + lag, y)))
        slope = field(t0, point.y)

        level, due = jnp.zeros(()), {f"trigger {name}": flag for name, flag in progress.due.items()}
        if equations.altitude(point.y.x) is not None:
            altitude, climb = jax.lax.stop_gradient(
                jax.jvp(equations.altitude, (point.y.x,), (slope.x,))
            )
            margin = jnp.where(climb < 0, _SAME_ALTITUDE, -_SAME_ALTITUDE)
            if course.axis == "altitude":
                level = jnp.max(jnp.where(goal <= altitude + margin, goal, -jnp.inf))
                due["station"] = level >= altitude - _SAME_ALTITUDE
            if course.ground is not None:
                sinking = (climb < 0) & (altitude <= course.ground + _SAME_ALTITUDE)
                due["ground"] = sinking & (progress.status == _FLYING)

        @jax.jit
        def watch(t: Scalar, y: State, slope: State) -> dict[str, Scalar]:
            signals = functools.partial(equations.signals, level=level, peaks=point.peaks)
            return vectorised(signals)(t, y.x, slope.x)

        @jax.jit
        @vectorised
        def remember(y: State, memory: dict[str, Scalar]) -> dict[str, Scalar]:
            s = Variables(equations.fixed | y.x | memory)
            return jax.lax.stop_gradient(dict(course.dynamics.remember(s)))

        solver = LeanTsit5(watch, remember)
        stepping = solver.begin(t0, point.y, slope, point.memory)
        stepping = stepping._replace(signals=_rearm(stepping.signals, progress.armed, t0 == 0))
        limit = jax.lax.stop_gradient(course.time_limit)
        end = jnp.minimum(goal, limit) if course.axis == "time" else limit
        # A first step that moves the state by a fraction of its scale.
        speed = jnp.sqrt(equations.norm(*jax.lax.stop_gradient((point.y, slope))))
        guess = jax.lax.stop_gradient(jnp.fmin(0.3 / (speed * course.tolerance), 1e-3 * end))
        guess = jnp.maximum(guess, 1e-12 * end)
        pace = progress.pace._replace(
            step=jnp.where(progress.pace.step > 0, progress.pace.step, guess)
        )
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: field(t, y)),
            solver,
            t0,
            jnp.where(active & ~any_of(due), jnp.maximum(end, t0), t0),
            None,
            point.y,
            saveat=diffrax.SaveAt(t1=True, solver_state=True, controller_state=True),
            stepsize_controller=Controller(equations.norm, pace),
            adjoint=diffrax.ForwardMode(),
            max_steps=None,
            throw=False,
            solver_state=stepping,
        )
        t, y = jax.tree.map(lambda column: column[0], (solution.ts, solution.ys))
        t, last, crossed = jax.lax.stop_gradient(t), solution.solver_state, {}
        assert last is not None
        if last.before is not None:
            start, y0, f0, bulge, before = last.before
            step = Quartic(start, t, y0, f0, y, last.slope, bulge)
            hit = solution.result == diffrax.RESULTS.event_occurred
            t, signals = events.locate(watch, step, before, last.signals, hit)
            y = jax.tree.map(pin, select(hit, step.evaluate(t), y))
            crossed = {
                k: hit & flag | due.get(k, False) for k, flag in crossings(before, signals).items()
            }
            progress = progress._replace(armed={name: signals[name] > 0 for name in progress.armed})
        point = point._replace(t=t + lag, y=y, memory=remember(y, last.memory))
        progress = progress._replace(point=point, pace=solution.controller_state, crossed=crossed)
        progress = self._judge(progress, solution.result, goal)
        met = crossed["station"] if course.axis == "altitude" else t >= goal
        return vectorised(self._switch)(self._onto_trigger(progress)), point, met, level

    def _judge(self, progress: Progress, result: Any, goal: Any) -> Progress:
        """Set the status, if the leg that just ended was the flight's last."""
        course, crossed, pace = self.course, progress.crossed, progress.pace
        stalled = jnp.where(pace.finite, STALLED, NOT_FINITE)
        fault = jnp.where(result == diffrax.RESULTS.dt_min_reached, stalled, NO_FAULT)
        fault = jnp.where(result == diffrax.RESULTS.max_steps_reached, OUT_OF_STEPS, fault)
        late = progress.point.t >= course.time_limit
        if course.axis == "time":
            late &= progress.point.t < goal
        status = jnp.where(late, TIMED_OUT, _FLYING)
        status = jnp.where(crossed.get("exit", False), ESCAPED, status)
        status = jnp.where(crossed.get("ground", False), LANDED, status)
        status = jnp.where(fault == NO_FAULT, status, FAILED)
        flying, going = progress.status == _FLYING, status == _FLYING
        if course.axis == "time":  # fly on a little below the ground, so that fits stay smooth
            going |= status == LANDED
            short = jnp.minimum(pace.budget, _STEPS_BELOW_GROUND)
            pace = pace._replace(budget=jnp.where(status == LANDED, short, pace.budget))
        return progress._replace(
            status=jnp.where(flying, status, progress.status),
            fault=jnp.where(flying, fault, progress.fault),
            going=going,
            pace=pace,
        )

    def _onto_trigger(self, progress: Progress) -> Progress:
        names = self.course.dynamics.events
        fired = {name: progress.crossed[f"trigger {name}"] for name in names}

        def signal(t: Scalar, x: Named) -> Scalar:
            values = self.equations(progress.point).triggers(t, x)
            return functools.reduce(
                lambda value, n: jnp.where(fired[n], values[n], value), names, t
            )

        # A trigger that another set off keeps that one's time.
        active = any_of(fired) & ~any_of(progress.due)
        return (
            progress._replace(point=self._slide(progress.point, signal, active))
            if names
            else progress
        )

    def _switch(self, progress: Progress) -> Progress:
        """Fire the triggers that ended the leg, and note any new peak."""
        names, point = self.course.dynamics.events, progress.point
        fired = {name: progress.crossed[f"trigger {name}"] for name in names}
        switches, marks, peaks = dict(point.switches), dict(progress.marks), dict(point.peaks)
        for name, now in fired.items():
            switches[f"{name}_fired"] |= now
            switches[f"{name}_time"] = jnp.where(now, point.t, switches[f"{name}_time"])
            if name in marks:
                aloft = now & (progress.status == _FLYING)
                marks[name] = select(aloft, (aloft, point), marks[name])
        sides = [self.equations(point), self.equations(point._replace(switches=switches))]
        # A load peaks where it is stationary, so that its derivative needs no shift of the time, or
        # on either side of a trigger.
        for side in sides if names else sides[:1]:
            for name, load in side.loads(point.t, point.y.x).items():
                higher = (progress.crossed[f"peak {name}"] | any_of(fired)) & (load > peaks[name])
                peaks[name] = jnp.where(higher, load, peaks[name])
        was, now = (side.triggers(point.t, point.y.x) for side in sides)
        due = {n: (was[n] > 0) & (now[n] <= 0) & ~switches[f"{n}_fired"] for n in names}
        return progress._replace(
            point=point._replace(switches=switches, peaks=peaks), marks=marks, due=due
        )


def _rearm(signals: dict[str, Scalar], armed: dict[str, Flag], first: Flag) -> dict[str, Scalar]:
    """The signals with which a leg starts.

    Those of extrema come from the true slope here, but came from the interpolant's at the end of
    the last leg. They keep the sign that they had there, or a crossing could be lost or found
    twice. Stops do not fire at the very start.
    """
    signals = dict(signals)
    for name, value in signals.items():
        if name in armed:
            kept = jnp.where(armed[name], jnp.maximum(value, 1e-300), jnp.minimum(value, 0.0))
            signals[name] = jnp.where(first, value, kept)
        elif name in ("ground", "exit"):
            signals[name] = jnp.where(first & (value < _SAME_ALTITUDE), 0.0, value)
    return signals
