"""A digest of what a traced function computes, whatever its name, globals or closures."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.extend import core

from jaxuq.errors import is_tracer


def _words(thing: Any, numbers: dict[Any, int]) -> Iterator[Any]:
    """All but the functions in `thing`, which have no lasting name. Variables are numbered."""
    if isinstance(thing, core.ClosedJaxpr | core.Jaxpr):  # one class, in the newest JAX
        jaxpr: Any = getattr(thing, "jaxpr", thing)
        own: dict[Any, int] = {}
        yield from _words((getattr(thing, "consts", ()), jaxpr.constvars, jaxpr.invars), own)
        for step in jaxpr.eqns:
            parts = (step.primitive.name, step.invars, step.outvars, sorted(step.params.items()))
            yield from _words(parts, own)
        yield from _words(jaxpr.outvars, own)
    elif isinstance(thing, core.Var):
        yield numbers.setdefault(thing, len(numbers))
    elif isinstance(thing, core.Literal):
        yield from _words(np.asarray(thing.val), numbers)
    elif isinstance(thing, tuple | list):
        yield len(thing)
        for part in thing:
            yield from _words(part, numbers)
    elif isinstance(thing, str | int | float | np.dtype):
        yield thing
    elif hasattr(thing, "__array__") and not is_tracer(thing):
        yield thing.shape, str(thing.dtype)
        if isinstance(thing.dtype, np.dtype):  # a random key is no plain array
            yield hashlib.sha256(np.asarray(thing).tobytes()).digest()


def fingerprint(jaxpr: core.ClosedJaxpr) -> str:
    return hashlib.sha256(repr(list(_words(jaxpr, {}))).encode()).hexdigest()
