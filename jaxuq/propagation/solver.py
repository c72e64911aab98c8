"""A lean Tsit5 and step controller for diffrax, for states that are pytrees of scalars.

Under `vmap` each scalar becomes one contiguous array. Stock Tsit5 indexes a stacked buffer of
slopes and its controller calls scalar `pow`; both are several times slower there.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxuq.dynamics import Scalar
from jaxuq.execution.pin import pin
from jaxuq.propagation.state import Pace

_TABLEAU = diffrax.Tsit5.tableau
# Each stage's weights on the slopes so far, newest first.
_WEIGHTS = np.array([np.pad(row[::-1], (0, 6 - len(row))) for row in _TABLEAU.a_lower])
# Tsitouras's dense output at the middle of the step. With both ends and their slopes it fixes the
# same quartic, so a step need not keep its seven slopes.
MIDDLE = (
    0.10741235230096871,
    0.01135625,
    0.39560903056045305,
    -0.34475214352593553,
    1.3161853649581645,
    -1.0170608542936508,
    0.03125,
)


def select(condition: Any, a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def _combine(weights: Any, slopes: tuple[PyTree, ...], scale: Scalar) -> PyTree:
    def leaf(*ks: Scalar) -> Scalar:
        terms = [weights[i] * k for i, k in enumerate(ks)]
        return scale * sum(terms[1:], terms[0])

    return jax.tree.map(leaf, *slopes)


class Quartic(diffrax.AbstractLocalInterpolation):
    """The dense output of one step: a cubic Hermite plus `bulge` u^2 (1 - u)^2."""

    t0: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    y0: PyTree
    f0: PyTree
    y1: PyTree
    f1: PyTree
    bulge: PyTree

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        h = self.t1 - self.t0
        u = (t0 - self.t0) / jnp.where(h == 0, 1.0, h)

        def leaf(y0: Scalar, f0: Scalar, y1: Scalar, f1: Scalar, bulge: Scalar) -> Scalar:
            rise = y1 - y0
            bend = (1 - u) * (h * f0 - rise) + u * (rise - h * f1) + u * (1 - u) * bulge
            return y0 + u * (rise + (1 - u) * bend)

        return jax.tree.map(leaf, self.y0, self.f0, self.y1, self.f1, self.bulge)


_BULGE = 16 * (np.array(MIDDLE) - 0.5 * _TABLEAU.b_sol) + 2 * (np.eye(7)[6] - np.eye(7)[0])


Watched = list[tuple[Scalar, Scalar]]  # values, and their rates


def _roughness(before: Watched, after: Watched, h: Scalar) -> Scalar:
    """How far from straight any is over the step. A wave gives a quarter for a radian or so."""
    worst = jnp.zeros(())
    for (a, da), (b, db) in zip(before, after, strict=True):
        miss = 4 * jnp.abs(b - a - 0.5 * h * (da + db)) + 0.3 * h * jnp.abs(db - da)
        worst = jnp.fmax(worst, miss / (jnp.maximum(jnp.abs(a), jnp.abs(b)) + 1e-300))
    return worst


class Stepping(NamedTuple):
    """What the solver keeps between steps."""

    slope: PyTree
    signals: dict[str, Scalar]
    watched: Watched
    memory: dict[str, Scalar]
    # The last step's start, which is all that is missing from its dense output.
    before: tuple[Scalar, PyTree, PyTree, PyTree, dict[str, Scalar]] | None


def crossings(before: dict[str, Scalar], after: dict[str, Scalar]) -> dict[str, Bool[Array, ""]]:
    return {name: (before[name] > 0) & (after[name] <= 0) for name in before}


def any_of(flags: dict[str, Bool[Array, ""]]) -> Bool[Array, ""]:
    found = jnp.asarray(False)
    for flag in flags.values():
        found = found | flag
    return found


class LeanTsit5(diffrax.AbstractAdaptiveSolver):
    """Tsit5 that stops after the step in which one of `watch`'s signals falls through zero.

    The signals may use the slope at the end of the step, which a `diffrax.Event` cannot see.
    """

    watch: Callable[[Scalar, PyTree, PyTree], tuple[dict[str, Scalar], Watched]]
    remember: Callable[[PyTree, dict[str, Scalar]], dict[str, Scalar]]

    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = Quartic

    def order(self, terms: Any) -> int:
        return 5

    def func(self, terms: Any, t0: Any, y0: PyTree, args: Any) -> PyTree:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any) -> Stepping:
        return self.begin(t0, y0, self.func(terms, t0, y0, args), {})

    def begin(self, t: Scalar, y: PyTree, slope: PyTree, memory: dict[str, Scalar]) -> Stepping:
        signals, watched = self.watch(t, y, slope)
        before = (t, y, slope, y, signals) if signals else None
        return Stepping(slope, signals, watched, memory, before)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[PyTree, PyTree, dict[str, Any], Stepping, diffrax.RESULTS]:
        h, f0 = t1 - t0, solver_state.slope

        # A scan compiles the rates once, and shifting a tuple needs no dynamic indexing.
        def stage(carry: Any, row: Any) -> tuple[Any, None]:
            (_, slopes), (weights, node) = carry, row
            y = jax.tree.map(jnp.add, y0, _combine(weights, slopes[:6], h))
            return (y, (terms.vf(t0 + node * h, y, args), *slopes[:6])), None

        (y1, slopes), _ = jax.lax.scan(stage, (y0, (f0,) * 7), (_WEIGHTS, _TABLEAU.c))
        f1, slopes = slopes[0], slopes[::-1]
        bulge = _combine(_BULGE, slopes, h)
        signals, watched = self.watch(t1, y1, f1)
        before = (t0, y0, f0, bulge, solver_state.signals) if signals else None
        state = Stepping(f1, signals, watched, self.remember(y1, solver_state.memory), before)
        crossed = any_of(crossings(solver_state.signals, signals))
        dense = {"y0": y0, "f0": f0, "y1": y1, "f1": f1, "bulge": bulge}
        # diffrax lets only the controller end a solve without an error, so the news goes to it.
        rough = _roughness(solver_state.watched, watched, h)
        error = (_combine(_TABLEAU.b_error, slopes, h), crossed.astype(float), rough)
        return y1, error, dense, state, diffrax.RESULTS.successful


class Controller(diffrax.AbstractStepSizeController):
    """Steps from `norm`, the mean square of the error over its allowance.

    Step sizes carry no derivative, so a derivative of the solve is the solve of the derivative.
    """

    norm: Callable[[PyTree, PyTree], Scalar]
    first: Pace
    longest: Scalar

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(self, terms: Any, t0: Any, *_: Any) -> tuple[Scalar, Pace]:  # pyright: ignore
        return t0 + self.first.step, self.first

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, pace: Pace
    ) -> tuple[Any, ...]:
        y0, (error, crossed, rough) = jax.lax.stop_gradient((y0, error))
        square = pin(self.norm(y0, error))
        keep, finite, taken = square <= 1, jnp.isfinite(square), t1 - t0
        # The tenth root, in float32, where XLA has a vector logarithm.
        factor = 0.8 * jnp.exp(-0.1 * jnp.log(square.astype(jnp.float32))).astype(float)
        # What is watched may jump, so it can stop a step from growing, but never shrink it.
        most = jnp.clip(jax.lax.rsqrt(rough + 1e-9) * 0.5, 1.0, 10.0)
        step = taken * jnp.where(finite, jnp.clip(factor, 0.2, most), 0.2)
        # A step cut short by a station says nothing against the one that was planned.
        step = jnp.where(keep & (taken < 0.5 * pace.step), jnp.maximum(step, pace.step), step)
        start, step = jnp.where(keep, t1, t0), jnp.minimum(step, self.longest)
        results = diffrax.RESULTS
        stalled = ~keep & (step <= 1e-14 * jnp.maximum(start, self.first.step))
        result = results.where(keep & (crossed > 0), results.event_occurred, results.successful)
        result = results.where(stalled, results.dt_min_reached, result)
        result = results.where(pace.budget <= 0, results.max_steps_reached, result)
        return keep, start, start + step, False, Pace(step, pace.budget - 1, finite), result
