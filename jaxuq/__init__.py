"""Uncertainty in planetary entry, from densities and derivatives carried along trajectories.

Names load on first use, so that the command line's help and saved results do not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "distributions": "LogNormal MultivariateNormal Normal TruncatedNormal Uniform",
    "dynamics": "AbstractDynamics",
    "ensemble": "Ensemble",
    "errors": "JaxuqError JaxuqWarning",
    "problem": "Problem Solver Stations Stop",
    "propagation.propagate": "propagate",
    "reconstruction.distances": "hellinger wasserstein",
    "analysis.result": "Result reconstruct",
    "analysis.quantify": "quantify",
    "analysis.rare": "rare_probability",
    "analysis.pointwise": "density",
    "analysis.gradients": "probability_gradient quantile_gradient",
    "io.stored": "load_result save_result",
    "report": "write_report",
    "io.profiles": "read_atmosphere",
    "io.samples": "read_samples",
    "io.scenario": "load",
}
_MODULES = ("physics", "plot")
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = sorted([*_HOME_OF, *_MODULES])  # pyright: ignore[reportUnsupportedDunderAll]

if TYPE_CHECKING:
    pass


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxuq.{name}")
    if name in _HOME_OF:
        return getattr(importlib.import_module(f"jaxuq.{_HOME_OF[name]}"), name)
    raise AttributeError(f"module 'jaxuq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
