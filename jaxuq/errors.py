"""The library's error and warning, and the checks that several layers share."""

import numbers
import re
import sys
from collections.abc import Callable, Iterable
from typing import Any


class JaxuqError(ValueError):
    """Bad input, or a question that has no answer. The message names the cause and the remedy."""


class UnknownNameError(JaxuqError, KeyError):
    """A name that is not among the valid ones."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would put the message in quotes


class RangeError(JaxuqError):
    """A value of `name` that is out of range. The `numbers` fill the `template`, and are kept apart
    so that a reader of files can give them in the user's units. The first is the value."""

    def __init__(self, name: str, template: str, *numbers: float) -> None:
        super().__init__(name, template, *numbers)
        self.name, self.template, self.numbers = name, template, numbers

    def worded(self, show: Callable[[float], str]) -> str:
        return self.template.format(*map(show, self.numbers), name=self.name)

    def __str__(self) -> str:
        return self.worded("{:g}".format)


class JaxuqWarning(UserWarning):
    """A result was returned, but something about it needs the reader's attention."""


# Ours, and what else people call the same thing.
_SAME = {
    "low": "min minimum lower",
    "high": "max maximum upper",
    "above": "min minimum lower low",
    "below": "max maximum upper high",
    "sigma": "std sd stdev stddev std_dev standard_deviation one_sigma 1sigma 1_sigma",
    "three_sigma": "3sigma 3_sigma sigma3 sigma_3",
    "mean": "average",
    "altitude": "height",
    "speed": "velocity",
    "heading": "azimuth",
    "flight_path_angle": "fpa",
    "drag_coefficient": "cd",
    "every": "step",
}


def _one_slip(a: str, b: str) -> bool:
    """Whether one wrong, missing or swapped letter parts them. A digit is never a slip."""
    while a and b and a[0] == b[0]:
        a, b = a[1:], b[1:]
    while a and b and a[-1] == b[-1]:
        a, b = a[:-1], b[:-1]
    near = max(len(a), len(b)) < 2 or (len(a) == 2 and a == b[::-1])
    return near and not re.search(r"\d", a + b)


def meant(name: str, known: Iterable[str]) -> str | None:
    """The one name of which this is a misspelling, a start or a synonym. A name that is merely
    similar may mean something else, as `wind_east` does beside `wind_west`."""
    name, known = re.sub(r"[ -]+", "_", name.lower()), list(known)
    for test in (
        lambda other: name in _SAME.get(other, "").split(),
        lambda other: _one_slip(name, other.lower().replace("-", "_")),
        lambda other: len(name) > 2 and other.startswith(name) and "_" not in other[len(name) :],
    ):
        if found := list(filter(test, known)):
            return found[0] if len(set(found)) == 1 else None
    return None


def unknown(kind: str, name: object, known: Iterable[str]) -> UnknownNameError:
    """The error for a wrong name: it says what was meant, and lists the rest if they are few."""
    known = list(known)
    message = f"Unknown {kind} {str(name)[:80]!r}."
    if near := meant(str(name)[:80], known):
        message += f" Did you mean {near!r}?"
    if 0 < len(known) <= 80:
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
        raise RangeError(name, f"{{name}} must be {bound} {{1}}, not {{0}}.", number, low)
