"""The flown trajectories themselves as the distribution: plain Monte Carlo."""

import dataclasses
from typing import Any

import numpy as np

from jaxuq.ensemble import Ensemble, Snapshot
from jaxuq.errors import JaxuqError
from jaxuq.reconstruction.answers import Estimate
from jaxuq.reconstruction.cloud import Cloud, Column


def checked_column(snapshot: Snapshot, name: str) -> Column:
    """An output, which must be finite wherever the station was reached."""
    column = snapshot.continued(name)
    if bad := np.count_nonzero(~np.isfinite(column) & snapshot.reached):
        raise JaxuqError(
            f"The output {name!r} is NaN or infinite for {bad:,} trajectories: check its model."
        )
    return column


class Histogram:
    """With another `joint` than the one flown, trajectories are weighted by their ratio."""

    def __init__(self, ensemble: Ensemble, joint: Any = None) -> None:
        self.ensemble, self.weights = ensemble, np.ones(len(ensemble))
        if joint is not None:
            inputs = [ensemble.inputs[name] for name in ensemble.description.uncertain]
            ratio = np.exp(joint.log_density(inputs) - ensemble.joint.log_density(inputs))
            self.weights = ratio / ratio.mean() if ratio.any() else self.weights

    def exact(self, answer: Any) -> Any:
        """With nothing uncertain, one flight is the whole truth, and an answer has no error."""
        about = self.ensemble.description
        if about.uncertain or about.sampler == "given":
            return answer
        if isinstance(answer, Estimate):
            return type(answer)(answer, 0.0, answer.method)
        return dataclasses.replace(answer, error=0.0)

    def cloud(self, row: int, names: tuple[str, ...], *_: Any) -> Cloud:
        snapshot = Snapshot(self.ensemble, row)
        reached, columns = snapshot.reached, [checked_column(snapshot, name) for name in names]
        filled = tuple(
            np.where(reached, c, c[np.argmax(reached)] if reached.any() else 0.0) for c in columns
        )
        return Cloud(names, filled, self.weights * reached, "histogram")
