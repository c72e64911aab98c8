"""The flown trajectories themselves as the distribution: plain Monte Carlo."""

from typing import Any

import numpy as np

from jaxuq.ensemble import Ensemble, Snapshot
from jaxuq.errors import JaxuqError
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
    """With another `joint` than the one flown, trajectories are weighted by the ratio of the two."""

    def __init__(self, ensemble: Ensemble, joint: Any = None) -> None:
        self.ensemble, self.weights = ensemble, np.ones(len(ensemble))
        if joint is not None:
            inputs = [ensemble.inputs[name] for name in ensemble.description.uncertain]
            ratio = np.exp(joint.log_density(inputs) - ensemble.joint.log_density(inputs))
            self.weights = ratio / (ratio.mean() or 1.0)

    def cloud(self, row: int, names: tuple[str, ...], size: int = 0) -> Cloud:
        snapshot = Snapshot(self.ensemble, row)
        reached, columns = snapshot.reached, [checked_column(snapshot, name) for name in names]
        filled = tuple(
            np.where(reached, c, c[np.argmax(reached)] if reached.any() else 0.0) for c in columns
        )
        return Cloud(names, filled, self.weights * reached, "histogram")
