"""Plots in everyday units. Each draws on the matplotlib axes that it is given, or on new ones."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxuq import display
from jaxuq.analysis.result import Result
from jaxuq.ensemble import Station

__all__ = ["marginal", "window"]
_BLUE = "#1f5f99"


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # only here, since it picks a window system

        return pyplot.subplots(layout="constrained")[1]
    return ax


def _plain(text: str) -> str:
    return text.replace("$", r"\$")  # a name is never mathematics


def _label(result: Result, name: str) -> str:
    return _plain(display.label(result.description, name))


def _factor(result: Result, name: str) -> float:
    return display.unit_of(result.description, name)[1]


def _span(result: Result, at: Station, name: str) -> tuple[float, float]:
    low, high = (result.at(at).quantile(name, share).value for share in (2e-4, 1 - 2e-4))
    return low, high


def marginal(
    result: Result, at: Station, *names: str, bins: Any = 40, ax: Axes | None = None
) -> Axes:
    """The density of one output, or of two, at a station."""
    ax, spans = _axes(ax), [_span(result, at, name) for name in names]
    found = result.at(at).marginal(*names, bins=bins, range=spans[0] if len(names) == 1 else spans)
    factors = [_factor(result, name) for name in names]
    if len(names) == 1:
        ax.stairs(
            found.density / factors[0], np.multiply(found.edges, factors[0]), fill=True, color=_BLUE
        )
        ax.set_ylabel("probability density")
    else:
        x, y = (edges * factor for edges, factor in zip(found.edges, factors, strict=True))
        ax.pcolormesh(x, y, found.density.T / np.prod(factors), cmap="Blues", rasterized=True)
        ax.set_ylabel(_label(result, names[1]))
    ax.set_xlabel(_label(result, names[0]))
    ax.locator_params(nbins=5)
    return ax


def _along(result: Result, ax: Axes) -> np.ndarray:
    """Label the horizontal axis with the stations, in the order flown, and return their places."""
    about = result.description
    ax.set_xlabel(_label(result, about.axis))
    ax.xaxis.set_inverted(about.axis == "altitude")
    return np.array(about.levels) * _factor(result, about.axis)


def window(result: Result, name: Any, ax: Axes | None = None) -> Axes:
    """A window's probability along the flight, with bars of two errors. Give its name or limits."""
    ax, found = _axes(ax), result.window(name)
    value, error = np.array([(found[s].value, found[s].error) for s in result.description.levels]).T
    title = name if isinstance(name, str) else display.limits_text(result.description, name)
    ax.errorbar(
        _along(result, ax), 100 * value, 200 * error, marker="o", markersize=3, label=_plain(title)
    )
    ax.set(ylabel="probability (%)", ylim=(-3, 103))
    ax.legend(frameon=False)
    return ax
