"""Fly an ensemble."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxuq.ensemble import Description, Ensemble
from jaxuq.errors import JaxuqError, unknown
from jaxuq.problem import Problem, register_dataclass
from jaxuq.propagation import core, driver, failures, hosts, prepare, traced

TRACKS = ("density", "score", "jacobian")
register_dataclass(Ensemble, static=("description",))


def propagate(
    problem: Problem,
    samples: int | Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    track: Iterable[str] = TRACKS,
    outputs: Iterable[str] | None = None,
    sampler: str = "sobol",
    devices: Sequence[Any] | None = None,
    progress: driver.Progress | None = None,
) -> Ensemble:
    """Fly trajectories of `problem`, and return their values at its stations.

    Args:
        samples: a count, or the values of inputs by name. The default is the problem's own
            samples if it has some, and otherwise 256.
        seed: picks the draws.
        track: any of "density", "score" and "jacobian"; `()` is states alone.
        outputs: the derived outputs to keep. The default is all; fewer take less time and memory.
        sampler: "sobol" (scrambled) or "random".
        devices: this process's JAX devices to use. The default is all. After
            `jax.distributed.initialize`, every process must make the same call, and each gets the
            whole ensemble.
        progress: called with the number of blocks done and their total.

    This is a JAX function of the numbers in `problem` and `samples`.
    """
    if not isinstance(problem, Problem):
        raise JaxuqError(f"Expected a Problem, such as jaxuq.load('mars'), not {problem!r}.")
    track = frozenset((track,) if isinstance(track, str) else track)
    if wrong := track - set(TRACKS):
        raise unknown("entry in track", min(wrong), TRACKS)
    if samples is None:
        samples = 256 if problem.samples is None else problem.samples
    if given := hasattr(samples, "items"):  # a mapping, or a data frame
        samples = dict(samples.items())  # pyright: ignore[reportAttributeAccessIssue]
    if outputs is not None:
        outputs = (outputs,) if isinstance(outputs, str) else tuple(outputs)
    tracing = prepare.is_traced((problem, samples))

    with jax.enable_x64():
        problem = prepare.in_float64(problem)
        prepare.check_size(problem, samples, track, outputs)
        joint = problem.joint()
        inputs = prepare.draw(problem, joint, samples, seed, sampler)
        block = prepare.make_block(problem, joint, inputs, track)
        course = prepare.make_course(problem, inputs, outputs)
        passes, notes = core.passes(course, block, track), ()
        if tracing:
            size = min(driver.block_size(jax.default_backend()), len(block.log_density))
            arrays = {k: v for each in passes for k, v in traced.run(*each, block, size).items()}
        else:
            arrays = hosts.run(passes, block, devices or jax.local_devices(), progress)
            notes = failures.report(course, block, arrays)

    stations, count = arrays["reached"].shape
    if not problem.uncertain:
        nothing = np.zeros((stations, 0, count))
        arrays |= {"score": nothing} if "score" in track else {}
        arrays |= (
            {"jacobian": dict.fromkeys(course.outputs, nothing)} if "jacobian" in track else {}
        )
    about = problem.dynamics.describe()
    about["notes"] = (*about.get("notes", ()), *notes)
    description = Description(
        name=problem.name,
        uncertain=problem.uncertain,
        axis=course.axis,
        stations=(*problem.stations.levels, *course.marks),
        ground=None if tracing or course.ground is None else float(course.ground),
        sampler="given" if given else sampler,
        seed=seed,
        windows=problem.windows,
        sources=problem._sources,
        **about,
    )
    constant = {k: v for k, v in course.constants.items() if k in problem.inputs}
    constant = {k: v.__array_namespace__().broadcast_to(v, (count,)) for k, v in constant.items()}
    return Ensemble(
        description,
        joint,
        inputs | constant,
        arrays["status"],
        arrays["reached"],
        arrays["values"],
        *(arrays.get(name) for name in ("jacobian", "log_density", "score", "density_fault")),
    )
