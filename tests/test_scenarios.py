import re
from importlib import resources

import numpy as np
import pytest

import jaxuq as jq
from jaxuq import errors
from jaxuq.io import quantities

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
        *((f"65 {unit}", "m", 120380) for unit in ("NM", "nm", "n mi", "nautical miles")),
        *((f"2 {unit}", "kg", 2000) for unit in ("MT", "mt", "mT", "t", "metric tons")),
        ("6 mb", "Pa", 600),
        ("10 KT", "m/s", 5.144444),
        ("10 sq ft", "m^2", 0.9290304),
        ("1.2 × 10⁻³ kg per m3", "kg/m^3", 1.2e-3),
        *((f"{dash}90 deg", "rad", -np.pi / 2) for dash in ("–", "—", "‑", "- ")),
        ("-14° 30' 36\"", "rad", np.radians(-14.51)),
        ("-0d 30m", "rad", np.radians(-0.5)),
    ],
)
def test_units_as_people_write_them(text, unit, value):
    assert quantities.read(text, unit).value == pytest.approx(value)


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
        ('{ mean = "5 km/s", three_sigma = "6 m/s" }', jq.Normal(5e3, 2.0)),
        ('{ mean = "5 km/s", sigma = "2 %" }', jq.Normal(5e3, 100.0)),
        ('{ mean = "5 km/s", three_sigma = "3%" }', jq.Normal(5e3, 50.0)),
        ('{ mean = "5 km/s", sigma = "0 m/s" }', 5e3),
        ('{ mean = "5 km/s", sigma = "0 %", low = "1 km/s" }', 5e3),
        ('{ median = "5 km/s", log_sigma = 0 }', 5e3),
        ('{ low = "5 km/s", high = "5 km/s" }', 5e3),
        ('{ low = "5 km/s", mode = "5 km/s", high = "5 km/s" }', 5e3),
        ('{ distribution = "gamma", shape = 2, scale = "0 m/s", low = "5 km/s" }', 5e3),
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
        ('"126 km"', '"126 kilometrs"', "Did you mean 'kilomet|Use one like"),
        ('"126 km"', '"126 kg"', "inputs.altitude: The unit 'kg' has the wrong dimension"),
        ('"126 km"', '"126,5 km"', "ambiguous"),
        ('"126 km"', '"1 m^9^9^9^9"', "Cannot read the unit"),
        ('"126 km"', "126 km", "Not valid TOML"),
        ('"7.095e-5 rad/s"', '"7.095e-5 Hz"', "wrong dimension"),
        ("sigma = 0.05", 'sigma = "1 deg"', "wrong dimension"),
        ('"4 m/s"', '"-4 m/s"', "inputs.speed: sigma must be at least 0 m/s, not -4 m/s"),
        ('"126 km"', '"126 mil"', "several meanings"),
        ('"126 km"', '"126 MM"', "wrong dimension"),
        ('"4.99 deg"', '"5 mils"', "several meanings"),
        ('"4.99 deg"', '"5 W"', "Only a place has a hemisphere"),
        ('"4.99 deg"', '"5 ± 1 deg"', "one sigma, three, or a range"),
        ("sigma = 0.05", 'sigma = "3 dB"', "wrong dimension"),
        ('sigma = "4 m/s"', 'sigma = "4 m/s", three_sigma = "1 %"', "not both"),
        (SPEED, 'speed = { low = "6 km/s", high = "5 km/s" }', r"low \(6 km/s\).*\(5 km/s\)"),
        ('to = "0 km"', 'to = "-1 km"', "at -1 km is below the ground at 0 km"),
        (
            "[stations]",
            '[stop]\nground = "2 km"\nexit_altitude = "1 km"\n[stations]',
            "2 km, not 1 km",
        ),
        ("[stations]", "a" + ".a" * 20_000 + " = 1\n[stations]", "dotted parts"),
        ("[stations]", "a" + '."b c"' * 20_000 + " = 1\n[stations]", "dotted parts"),
        ('model = "msl-fit"', r'file = "C:\Users\air.csv"', "backslash"),
        ('model = "msl-fit"', r'file = "data\table.csv"', "backslash"),
        ('sigma = "4 m/s"', 'sgima = "4 m/s"', "Did you mean 'sigma'"),
        ('"125 kg/m^2"', '"-125 kg/m^2"', "ballistic_coefficient must be positive"),
        ('name = "mars"', 'name = "marz"', "Did you mean 'mars'"),
        ("flattening = 0", "", "needs a round planet"),
        ('"msl-fit"', '"msl"', "Did you mean 'msl-fit'"),
        ('"1 km"', '"1 mm"', "at most 2,000 stations"),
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


def changed(write, **inputs):
    text = MARS
    for name, value in inputs.items():
        text = re.sub(rf"(?m)^{name} = (?!{{ from).*\n", "", text)
        text = text.replace("[inputs]", f"[inputs]\n{name} = {value}")
    return jq.load(write(text))


@pytest.mark.parametrize(
    ("name", "text", "degrees"),
    [
        ("latitude", "22.63 N", 22.63),
        ("latitude", "22.5°S", -22.5),
        ("latitude", "22° 30' S", -22.5),
        ("latitude", "22 deg 30 min 36 s south", -22.51),
        ("latitude", "S 22 30 36", -22.51),
        ("longitude", "33.5 W", -33.5),
        ("longitude", "33.5E", 33.5),
        ("longitude", "033:30 w", -33.5),
    ],
)
def test_places(write, name, text, degrees):
    found = changed(write, **{name: f'{{ mean = "{text}", sigma = "1 arcmin" }}'}).inputs[name]
    assert np.degrees([found.mean, found.sigma]) == pytest.approx([degrees, 1 / 60])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("33 W", "north or south"),
        ("-33 S", "both a minus and a hemisphere"),
        ("22° 75' N", "under 60"),
        ("95 deg", "from -90 deg to 90 deg, not 95 deg"),
    ],
)
def test_bad_places(write, text, words):
    with pytest.raises(jq.JaxuqError, match=words):
        changed(write, latitude=f'"{text}"')


def test_a_range_may_cross_north(write):
    found = changed(write, heading='{ low = "350 deg", high = "10 deg" }').inputs["heading"]
    assert np.degrees([found.low, found.high]) == pytest.approx([350, 370])


def test_a_percent_of_a_plain_number_is_of_its_mean(write):
    with pytest.warns(jq.JaxuqWarning, match="as of the mean, so as 0.06"):
        found = changed(write, drag_scale='{ mean = 1.2, sigma = "5 %" }')
    said = changed(write, drag_scale='{ mean = 1.2, sigma = "5 % of mean" }')
    assert (
        found.inputs["drag_scale"].sigma == said.inputs["drag_scale"].sigma == pytest.approx(0.06)
    )


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ({"density_scale": "{ mean = 1, sigma = 3 }"}, "300% of its value"),
        ({"density_scale": "{ median = 1, log_sigma = 5 }"}, "of its value"),
        ({"density_scale": "100"}, "density_scale is 100"),
        ({"altitude": '"126 m"'}, "altitude is 126 m"),
        ({"speed": '"5.5 m/s"'}, "speed is 5.5 m/s"),
        ({"speed": '"5500 km/s"'}, "0.03 km/s to 100 km/s"),
        ({"heading": '"90 rad"'}, "degrees given as radians"),
        ({"flight_path_angle": '"14 deg"'}, "is 14 deg, so the flight climbs"),
    ],
)
def test_absurd_values_are_warned_of(write, inputs, words):
    with pytest.warns(jq.JaxuqWarning, match=words) as said:
        changed(write, **inputs)
    assert len(said) == 1


@pytest.mark.parametrize(
    ("name", "known", "hint"),
    [
        ("min", ["median", "low"], "low"),
        ("3sigma", ["sigma", "three_sigma"], "three_sigma"),
        ("lat", ["latitude", "altitude"], "latitude"),
        ("two_sigma", ["sigma", "three_sigma"], None),
        ("2sigma", ["sigma"], None),
        ("sigma_pct", ["sigma"], None),
        ("wind_west", ["wind_east"], None),
        ("nose_diameter", ["nose_radius"], None),
        ("colatitude", ["latitude"], None),
        ("density", ["density_scale"], None),
        ("peak_mach", ["mach"], None),
    ],
)
def test_a_hint_keeps_the_meaning(name, known, hint):
    assert errors.meant(name, known) == hint
