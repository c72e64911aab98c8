"""End states against those that NASA published.

The check-cases are the NASA Engineering and Safety Center's: a sphere with drag, simulation 04 at
30 s, as stored in nasa/simupy-flight. Fire II is from NASA TN D-3569, table V.
"""

from pathlib import Path

import common
import numpy as np

import jaxuq as jq
from jaxuq import physics

FOOT, SLUG = 0.3048, 14.593902937206364
STATES = ("altitude", "longitude", "latitude", "speed", "flight_path_angle", "heading")
SPHERE = {"mass": SLUG, "reference_area": 0.1963495 * FOOT**2, "drag_coefficient": 0.1}
DROP, SHOT = (
    (30_000 * FOOT, 0, 0, 0, -np.pi / 2, 0),
    (0, 0, 0, 1000 * 2**0.5 * FOOT, np.pi / 4, np.pi / 2),
)
ROUND, OBLATE = {"radius": 6371007.1809, "flattening": 0.0, "j2": 0.0}, {"j2": 1.08262982e-3}
# Planet, wind at 0 and 30,000 ft, start, and the published altitude, speed and longitude.
CHECK_CASES = {
    "4: round, at rest": (ROUND | {"rotation_rate": 0.0}, (0, 0), DROP, (4947.302, 264.29358, 0.0)),
    "5: round, rotating": (ROUND, (0, 0), DROP, (4961.042, 263.49416, 9.332272e-7)),
    "6: WGS-84": (OBLATE, (0, 0), DROP, (4963.4985, 263.35112, 9.316537e-7)),
    "8: wind shear": (OBLATE, (-20, 70), DROP, (4965.4962, 263.26746, 4.774866e-6)),
    "9: shot eastward": (OBLATE, (0, 0), SHOT, (3097.0697, 194.22334, 1.075957972e-3)),
}


def row(title, model, inputs, time, published):
    there = jq.propagate(jq.Problem(model, inputs, jq.Stations(time=[time])), 1, track=()).at(time)
    altitude, speed, longitude = (there[k][0] for k in ("altitude", "speed", "longitude"))
    misses = np.subtract((altitude, speed, longitude), published) * (1, 1, model.planet.radius)
    assert (np.abs(misses) < np.array([0.5, 0.05, 0.6]) * (100 if time > 30 else 1)).all(), misses
    return [
        title,
        f"{published[0]:.1f}",
        f"{published[1]:.2f}",
        *misses,
        there["peak_deceleration"][0],
    ]


def main():
    common.options(__doc__)
    rows = []
    for title, (planet, wind, start, published) in CHECK_CASES.items():
        model = physics.Cartesian(
            physics.Planet.named("earth", **planet),
            physics.StandardAtmosphere1976(),
            wind=physics.Wind([0.0, 30_000 * FOOT], np.multiply(wind, FOOT)),
        )
        inputs = dict(zip(STATES, start, strict=True)) | SPHERE
        rows.append(row(f"NESC {title}", model, inputs, 30.0, published))
    air = jq.read_atmosphere(Path(__file__).with_name("fire2-atmosphere.csv"))
    angles = np.radians([-16.905391, -7.3966393, -14.708113, 122.8611])
    start = (120477.84, *angles[:2], 11351.531, *angles[2:])
    inputs = dict(zip(STATES, start, strict=True)) | {"ballistic_coefficient": 162.628}
    model = physics.Cartesian(physics.Planet.named("earth"), air)
    rows.append(row("Fire II", model, inputs, 69.0, (22707.1, 308.46, -0.243683987)))
    header = [
        "flight",
        "altitude, m",
        "speed, m/s",
        "miss in altitude, m",
        "in speed, m/s",
        "eastward, m",
        "peak, m/s2",
    ]
    common.table(
        "Published values, and jaxuq's miss. Fire II's published peak is 728.8 m/s2.", header, rows
    )


if __name__ == "__main__":
    main()
