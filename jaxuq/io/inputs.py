"""A scenario's inputs: distributions, correlations and covariances."""

from typing import Any

import numpy as np

from jaxuq import distributions as dist
from jaxuq.errors import JaxuqError, check_number, unknown
from jaxuq.io import units
from jaxuq.io.section import Section, normal_form
from jaxuq.scipy_inputs import FromScipy

_KEYS = {
    "normal": ("mean", "sigma", "low", "high"),
    "truncated-normal": ("mean", "sigma", "low", "high"),
    "uniform": ("low", "high"),
    "lognormal": ("median", "log_sigma"),
    "constant": ("value",),
    "triangular": ("low", "mode", "high"),
    "beta": ("alpha", "beta", "low", "high"),
    "gamma": ("shape", "scale", "low"),
    "weibull": ("shape", "scale", "low"),
}


def _from_scipy(table: Section, kind: str, unit: str) -> FromScipy:
    from scipy import stats  # slow to import

    def positive(key: str, unit: str = "") -> float:
        check_number(key, value := table.quantity(key, unit), 0.0)
        return value

    if kind in ("gamma", "weibull"):
        law = stats.gamma if kind == "gamma" else stats.weibull_min
        low = table.quantity("low", unit, 0.0)
        return FromScipy(law(positive("shape"), low, positive("scale", unit)))
    span = dist.Uniform(table.quantity("low", unit), table.quantity("high", unit))
    low, width = span.low, span.high - span.low
    if kind == "beta":
        return FromScipy(stats.beta(positive("alpha"), positive("beta"), low, width))
    if not low <= (mode := table.quantity("mode", unit)) <= span.high:
        raise JaxuqError(f"mode ({mode:g}) must lie from low ({low:g}) to high ({span.high:g}).")
    return FromScipy(stats.triang((mode - low) / width, low, width))


def read_input(parent: Section, key: str, unit: str) -> Any:
    """A number or a distribution."""
    if not isinstance(parent.raw(key), dict):
        return parent.quantity(key, unit)
    table = parent.table(key)
    table.allow(dict.fromkeys(["distribution", *(key for keys in _KEYS.values() for key in keys)]))
    implied = next(
        (
            k
            for k in ("lognormal", "uniform", "constant", "triangular")
            if set(table) <= set(_KEYS[k])
        ),
        "normal",
    )
    kind = table.choice("distribution", _KEYS, implied)
    table.allow(("distribution", *_KEYS[kind]))
    with table.at():
        if kind == "constant":
            return table.quantity("value", unit)
        if kind == "uniform":
            return dist.Uniform(table.quantity("low", unit), table.quantity("high", unit))
        if kind == "lognormal":
            return dist.LogNormal(table.quantity("median", unit), table.quantity("log_sigma", ""))
        if "mean" not in _KEYS[kind]:
            return _from_scipy(table, kind, unit)
        gaussian = table.quantity("mean", unit), table.quantity("sigma", unit)
        cuts = table.given(low=unit, high=unit)
        return dist.TruncatedNormal(*gaussian, **cuts) if cuts else dist.Normal(*gaussian)


def _names(table: Section, key: str) -> tuple[str, ...]:
    return tuple(normal_form(str(name)) for name in table.items(key))


def read_correlations(root: Section) -> dict[tuple[str, str], float]:
    pairs: dict[Any, float] = {}
    for table in root.tables("correlations"):
        pair = _names(table.allow(("between", "coefficient")), "between")
        if pair in pairs:
            raise JaxuqError(f"The correlation of {' and '.join(pair)} is given twice.")
        pairs[pair] = table.quantity("coefficient", "")
    return pairs


def apply_covariance(table: Section, inputs: dict[Any, Any], known: dict[str, str]) -> None:
    """Turn the constants that the table names into the means of one Gaussian."""
    names = _names(table.allow(("of", "units", "matrix")), "of")
    with table.at():
        for name in names:
            if name not in inputs:
                raise unknown("input (give its mean under [inputs])", name, map(str, inputs))
            if not isinstance(inputs[name], float) or names.count(name) > 1:
                raise JaxuqError(
                    f"{name} gets its spread twice: give only its mean under [inputs]."
                )
        written, rows, n = table.items("units"), table.items("matrix"), len(names)
        if len(written) != n or [len(r) if isinstance(r, list) else 0 for r in rows] != [n] * n:
            raise JaxuqError(f"{n} inputs need {n} units and a matrix of {n} rows of {n} numbers.")
        scale = np.array(
            [units.conversion(str(u), known[k])[0] for u, k in zip(written, names, strict=True)]
        )
        matrix = np.array([[units.quantity(value, "") for value in row] for row in rows])
        inputs[names] = dist.MultivariateNormal(
            [inputs.pop(k) for k in names], matrix * np.outer(scale, scale)
        )
