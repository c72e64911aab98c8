"""A scenario's `[guidance]`."""

from typing import Any

from jaxuq import guidance
from jaxuq.distributions import AbstractDistribution
from jaxuq.errors import JaxuqError
from jaxuq.guidance.law import Law
from jaxuq.io.inputs import read_input
from jaxuq.io.section import Section
from jaxuq.problem import Problem

_CYCLE = {"period": "s", "start_drag": "m/s^2"}
_BANK = _CYCLE | {"max_roll_rate": "rad/s", "max_roll_acceleration": "rad/s^2"}
_LAWS: dict[str, tuple[Any, dict[str, str]]] = {
    "apollo": (guidance.Apollo, _BANK | {"gain": "", "alignment_speed": "m/s"}),
    "predictor-corrector": (guidance.PredictorCorrector, _BANK | {"final_bank": "rad"}),
    "jettison": (guidance.Jettison, _CYCLE),
    "none": (Law, {}),
}
_SITE = {"longitude": "rad", "latitude": "rad", "altitude": "m"}
_ORBIT = {"apoapsis_altitude": "m", "periapsis_altitude": "m", "inclination": "rad"}


def _target(table: Section) -> guidance.Site | guidance.Orbit:
    with table.allow(_SITE | _ORBIT).at():
        if _ORBIT.keys().isdisjoint(table):
            place = (table.quantity(key, "rad") for key in ("longitude", "latitude"))
            return guidance.Site(*place, **table.given(altitude="m"))
        if not _SITE.keys().isdisjoint(table):
            raise JaxuqError("A target is a site or an orbit, and not both.")
        table.raw("apoapsis_altitude")  # it must be there
        return guidance.Orbit(**table.given(**_ORBIT))


def with_guidance(problem: Problem, table: Section) -> Problem:
    name = table.choice("law", _LAWS)
    (kind, units), inputs = _LAWS[name], {}
    # With no law, another's settings may stay in the file.
    spare = [key for _, keys in _LAWS.values() for key in keys if name == "none"]
    spare += ["ballistic_ratio"] * (name in ("jettison", "none"))
    settings = table.allow(dict.fromkeys(("law", "target", *units, *spare))).given(**units)
    if name == "jettison":
        settings["ballistic_ratio"] = ratio = read_input(table, "ballistic_ratio", "")
        if isinstance(ratio, AbstractDistribution):
            inputs["ballistic_ratio"], settings["ballistic_ratio"] = (
                ratio,
                float(ratio.from_normal(0.0)),
            )
    with table.at():
        law = kind(problem, _target(table.table("target")), **settings)
        return problem.replace(controller=law, inputs=inputs)
