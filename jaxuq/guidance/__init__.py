"""Entry and aerocapture laws, as controllers, and the targets that they steer to."""

from jaxuq.guidance.apollo import Apollo
from jaxuq.guidance.corrector import PredictorCorrector
from jaxuq.guidance.jettison import Jettison
from jaxuq.guidance.targets import Orbit, Site

__all__ = ["Apollo", "Jettison", "Orbit", "PredictorCorrector", "Site"]
