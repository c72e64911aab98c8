"""The library's error and warning, and the checks that several layers share."""

import difflib
import numbers
import sys
from collections.abc import Iterable
from typing import Any


class JaxuqError(ValueError):
    """Bad input, or a question that has no answer. The message names the cause and the remedy."""


class UnknownNameError(JaxuqError, KeyError):
    """A name that is not among the valid ones."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would put the message in quotes


class JaxuqWarning(UserWarning):
    """A result was returned, but something about it needs the reader's attention."""


def unknown(kind: str, name: object, known: Iterable[str]) -> UnknownNameError:
    """The error for a wrong name: it suggests the nearest, and lists the rest if they are few."""
    known = list(known)
    message = f"Unknown {kind} {str(name)[:80]!r}."
    if near := difflib.get_close_matches(str(name)[:80].lower(), known, n=1):
        message += f" Did you mean {near[0]!r}?"
    if 0 < len(known) <= 40:
        message += f" Choose from: {', '.join(known)}."
    return UnknownNameError(message)


def check_count(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if whole and low <= int(value) <= high:
        return int(value)
    raise JaxuqError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.")


def is_tracer(value: object) -> bool:
    """Whether JAX is tracing `value`. If JAX is not loaded, it is not."""
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.core.Tracer)


def concrete(value: Any) -> float | None:
    """`value` as a float, or None if JAX is tracing it, so that it cannot be checked."""
    if is_tracer(value):
        return None
    try:
        if not isinstance(value, str | bytes | bool):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise JaxuqError(f"Expected one number in SI units, not {value!r}.")


def check_number(
    name: str, value: object, low: float | None = None, *, equal: bool = False
) -> None:
    """Require a finite number, above `low` if given (or `equal` to it)."""
    try:
        number = concrete(value)
    except JaxuqError as error:
        raise JaxuqError(f"{name}: {error}") from None
    if number is None:
        return
    if not abs(number) < float("inf"):
        raise JaxuqError(f"{name} must be finite, not {number}.")
    if low is not None and not (number >= low if equal else number > low):
        bound = "at least" if equal else "greater than"
        raise JaxuqError(f"{name} must be {bound} {low:g}, not {number:g}.")
