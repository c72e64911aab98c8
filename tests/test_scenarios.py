from importlib import resources

import numpy as np
import pytest

import jaxuq as jq
from jaxuq.io import units

MARS = (resources.files("jaxuq.io") / "scenarios/mars.toml").read_text()
SPEED = 'speed = { mean = "5.505 km/s", sigma = "4 m/s" }'


def test_values_arrive_in_si():
    problem = jq.load("mars")
    assert problem.inputs["speed"] == jq.Normal(5505.0, 4.0)
    assert problem.inputs["heading"] == pytest.approx(np.radians(4.99))
    assert problem.stations.levels == tuple(range(15000, -1, -1000))
    assert problem.windows == {
        "parachute window": {"mach": (1.2, 2.2), "dynamic_pressure": (220, 880)}
    }
    assert jq.load("strategic").windows["heat rate over its limit"]["heat_rate"][
        0
    ] == pytest.approx(77e4)


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("30000 ft", "m", 9144),
        ("1 slug", "kg", 14.593903),
        ("1.2 kg/m3", "kg/m^3", 1.2),
        ("1.2 kg m⁻³", "kg/m^3", 1.2),
        ("1D-3 g/cm**3", "kg/m^3", 1),
        ("−90°", "rad", -np.pi / 2),
        ("5 KM/S", "m/s", 5000),
        ("2 Mm", "m", 2e6),
        ("3 g", "m/s^2", 29.41995),
        ("5 %", "", 0.05),
        ("15 °C", "K", 288.15),
        ("10 psf", "Pa", 478.80259),
    ],
)
def test_units_as_people_write_them(text, unit, value):
    assert units.quantity(text, unit) == pytest.approx(value)


@pytest.mark.parametrize(
    ("table", "wanted"),
    [
        ('{ low = "5 km/s", high = "6 km/s" }', jq.Uniform(5e3, 6e3)),
        (
            '{ mean = "5 km/s", sigma = "9 m/s", low = "4 km/s" }',
            jq.TruncatedNormal(5e3, 9.0, low=4e3),
        ),
        (
            '{ distribution = "lognormal", median = "5 km/s", log_sigma = 0.1 }',
            jq.LogNormal(5e3, 0.1),
        ),
        ('{ mean = "5 km/s", sigma = "0 m/s" }', 5e3),
    ],
)
def test_distributions(write, table, wanted):
    assert jq.load(write(MARS.replace(SPEED, f"speed = {table}"))).inputs["speed"] == wanted


def test_a_covariance_has_units(write):
    text = (
        '[covariance]\nof = ["altitude", "heading"]\nunits = ["km", "deg"]\nmatrix = [[4, 0.1], '
        "[0.1, 0.01]]"
    )
    problem = jq.load(write(MARS + text))
    assert problem.inputs["altitude"].sigma == pytest.approx(2000)
    assert problem.inputs["heading"].sigma == pytest.approx(np.radians(0.1))
    assert list(problem.correlations.values()) == pytest.approx([0.5])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[stations]", "[station]", "Did you mean 'stations'"),
        ("heading =", "headng =", "inputs: Unknown key 'headng'. Did you mean 'heading'"),
        ('heading = "4.99 deg"', "", "Missing from inputs: heading"),
        ('"4.99 deg"', "4.99", 'needs a unit, as in "4.99 deg"'),
        ('"4.99 deg"', '"4.99 degs of arc"', "Unknown unit"),
        ('"126 km"', '"126 kilometrs"', "Did you mean 'kilomet|Did you mean 'met"),
        ('"126 km"', '"126 kg"', "inputs.altitude: The unit 'kg' has the wrong dimension"),
        ('"126 km"', '"126,5 km"', "ambiguous"),
        ('"126 km"', '"1 m^9^9^9^9"', "Cannot read the unit"),
        ('"126 km"', "126 km", "Not valid TOML"),
        ('"7.095e-5 rad/s"', '"7.095e-5 Hz"', "wrong dimension"),
        ("sigma = 0.05", 'sigma = "1 deg"', "wrong dimension"),
        ('"4 m/s"', '"-4 m/s"', "inputs.speed: sigma must be at least 0"),
        ('sigma = "4 m/s"', 'sgima = "4 m/s"', "Did you mean 'sigma'"),
        ('"125 kg/m^2"', '"-125 kg/m^2"', "ballistic_coefficient must be positive"),
        ('name = "mars"', 'name = "marz"', "Did you mean 'mars'"),
        ("flattening = 0", "", "needs a round planet"),
        ('"msl-fit"', '"msl"', "Did you mean 'msl-fit'"),
        ('"1 km"', '"1 mm"', "at most 2,000 stations"),
        ('to = "0 km"', 'to = "-1 km"', "below the ground"),
        ("mach = {", "heat_rate = {", r"add a \[heating\]"),
        ("above = 1.2", "above = 3", "'above' the smaller"),
        (
            "[stations]",
            '[[correlations]]\nbetween = ["speed", "heading"]\ncoefficient = 0.4\n[stations]',
            "'heading'",
        ),
        (
            "[stations]",
            '[[correlations]]\nbetween = ["speed", "latitude"]\ncoefficient = 1.4\n[stations]',
            "positive definite",
        ),
    ],
)
def test_bad_files_name_the_cause(write, old, new, words):
    assert old in MARS
    with pytest.raises(jq.JaxuqError, match=words):
        jq.load(write(MARS.replace(old, new)))


def test_unknown_scenarios():
    with pytest.raises(jq.JaxuqError, match="Did you mean 'mars'"):
        jq.load("marz")
    with pytest.raises(jq.JaxuqError, match="no scenario file"):
        jq.load("absent.toml")
