"""Atmosphere tables and sample files, as people save them."""

import numpy as np
import pytest
from test_scenarios import MARS

import jaxuq as jq

CLEAN = (
    "altitude (km),density (kg/m3),temperature (K)\n0,1.225,288.15\n10,0.4135,223.3\n"
    "20,0.08891,216.7\n"
)
ROWS = CLEAN.split("\n", 1)[1]
FORMS = {
    "clean": CLEAN,
    "CRLF and blank rows": CLEAN.replace("\n", "\r\n,,\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " "),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "Fortran": CLEAN.replace("0.4135", "4.135D-01"),
    "upper case": CLEAN.upper(),
    "a title and a footer": "Sounding 12, 3 May 2021\n\n" + CLEAN + "End of file\n",
    "a comment for a header": (
        "# Z(m) T(°C) rho[g/cm^3]\n20000 -56.45 8.891e-5\n10000 -49.85 4.135e-4\n0 15 1.225e-3"
    ),
    "a row of units": "Height,Density,Temp\nkm,kg/m³,K\n" + ROWS,
    "an empty last column": CLEAN.replace("\n", ",\n").replace("(K),", "(K),remarks"),
    "units twice": CLEAN.replace("(K)\n", "(K)\nkm,-,K\n"),
    "underscores": "Height_km,Density_kgm3,Temperature_K\n" + ROWS,
    "quotes": "\n".join(",".join(f'"{c}"' for c in line.split(",")) for line in CLEAN.split("\n")),
    "ModelWeb": (
        "Listing\nYear= 2021, Day=  1\n1  Height, km\n2  Mass_density, g/cm-3\n"
        "3  Temperature_neutral, K\n\n1  2  3\n"
        "0.0 1.225E-03 288.15\n10.0 4.135E-04 223.3\n20.0 8.891E-05 216.7\n"
    ),
    "Earth-GRAM": (
        "Time Hgtkm DensMean Tmean DensPert\n"
        "0 20 0.08891 216.7 0.09\n0 10 0.4135 223.3 0.4\n0 0 1.225 288.15 1.3"
    ),
    "Mars-GRAM": (
        "Time HgtMOLA Denkgm3 Temp sigD DensP\n"
        "0. 0 1.225 288.15 2 1.04\n0. 10 .4135 223.3 2 1.1\n0. 20 .08891 216.7 3 1"
    ),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_atmosphere(write, form, encoding):
    atmosphere = jq.read_atmosphere(write(FORMS[form], "air.txt", encoding))
    np.testing.assert_allclose(
        atmosphere.density([0, 10e3, 20e3]), [1.225, 0.4135, 0.08891], rtol=1e-12
    )
    assert atmosphere.temperature(10e3) == pytest.approx(223.3)


@pytest.mark.parametrize("seed", range(20))
def test_random_tables_come_back_with_no_overshoot(write, seed):
    rng = np.random.default_rng(seed)
    h, density = (
        np.cumsum(rng.uniform(0.1, 5, 12)).round(2),
        np.exp(-np.cumsum(rng.uniform(0, 2, 12) ** 3)),
    )
    delimiter, order = rng.choice([",", ";", "\t", "   "]), rng.permutation(3)
    rows = [
        ["alt [km]", "rho [kg/m^3]", "p [Pa]"],
        *([f"{a}", f"{b:.15e}", "7"] for a, b in rng.permutation(np.c_[h, density])),
    ]
    text = "\n".join(delimiter.join(np.take(row, order)) for row in rows)
    text = text.replace(".", ",") if delimiter != "," and rng.random() < 0.5 else text
    atmosphere = jq.read_atmosphere(write(text, "air.csv"))
    np.testing.assert_allclose(atmosphere.density(1e3 * h), density, rtol=1e-9)
    assert (
        np.diff(np.log(atmosphere.density(np.linspace(-1e3, 1e3 * h[-1] + 1e3, 12 * 50)))) <= 1e-12
    ).all()


@pytest.mark.filterwarnings("ignore::jaxuq.errors.JaxuqWarning")
@pytest.mark.parametrize("seed", range(200))
def test_a_damaged_file_is_read_or_refused_by_name(write, seed):
    rng = np.random.default_rng(seed)
    is_table = seed % 4 > 0
    text = list(list(FORMS.values())[seed % len(FORMS)] if is_table else MARS)
    for place in rng.integers(len(text), size=3):
        text[place] = rng.choice(["", *'\n\t ,;."[]{}=#-09eé'])
    try:
        found = (jq.read_atmosphere if is_table else jq.load)(write("".join(text), "damaged.txt"))
    except jq.JaxuqError as error:
        assert "damaged.txt" in str(error)
    else:
        assert isinstance(found, jq.physics.TabulatedAtmosphere | jq.Problem)


def test_a_guessed_code_page_is_said(write):
    with pytest.warns(jq.JaxuqWarning, match="read as Windows-1252"):
        assert (
            jq.load(write(MARS.replace("Unguided", "Rentrée"), encoding="cp1252")).name[:7]
            == "Rentrée"
        )


def test_outside_the_table_the_scale_height_holds(write):
    atmosphere = jq.read_atmosphere(write(CLEAN))
    np.testing.assert_allclose(
        atmosphere.density([-10e3, 30e3]), [1.225**2 / 0.4135, 0.08891**2 / 0.4135]
    )
    assert "0 to 20 km" in atmosphere.notes[0]


def test_the_user_can_name_columns_and_units(write):
    options = {
        "columns": {"altitude": 1, "density": 2},
        "units": {"altitude": "km", "density": "kg/m3"},
    }
    assert jq.read_atmosphere(write(ROWS), **options).density(10e3) == pytest.approx(0.4135)
    named = write("level (km),air [kg/m3],x\n" + ROWS)
    assert jq.read_atmosphere(named, columns={"altitude": 1, "density": 2}).density(
        10e3
    ) == pytest.approx(0.4135)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (ROWS, "No column is headed as the density"),
        ("altitude,density (kg/m3),x\n" + ROWS, "altitude column states no unit"),
        (CLEAN.replace("temperature (K)", "rho (g/cm3)"), "Several columns could be the density"),
        (CLEAN.replace("0.4135", "n/a"), "line 3, column 2.*not a finite number"),
        (CLEAN.replace(",223.3", ""), "line 3 has 2 values"),
        (CLEAN.replace("0.4135", "0"), "line 3: the density must be positive"),
        (CLEAN + "10,0.5,223.3", "lines 3 and 5 give different values"),
        ("h (m);rho (kg/m3)\n0;1.2\n1,000;1.1\n2,000;1.0", "decimals or thousands"),
        (CLEAN + "Total,1.7,700", "line 5, 'Total', is a summary"),
        ("", "no rows of numbers"),
        ("PK\x03\x04\x00\x00", "not a text file"),
    ],
)
def test_what_is_ambiguous_is_refused(write, text, words):
    with pytest.raises(jq.JaxuqError, match=words):
        jq.read_atmosphere(write(text))


def test_a_scenario_reads_files_beside_it(write):
    runs = [
        f"0 {h} {0.02 * 0.4**h:.4f} 210 {0.02 * 0.4**h * (1 + k / 9):.6f} 5 -2"
        for k in range(4)
        for h in range(3)
    ]
    write("Time Hgtkm DensMean Tmean DensPert EWmean NSmean\n" + "\n".join(runs), "gram.txt")
    write("id;Speed [km/s];flight-path angle (°)\nA;5,5;-14\nB;5,6;-15", "states.csv")
    text = MARS.replace('model = "msl-fit"', 'file = "gram.txt"').replace('model = "spherical"', "")
    text += (
        '[wind]\nfile = "gram.txt"\n[density_modes]\nfile = "gram.txt"\ncount = 1\n[samples]\n'
        'file = "states.csv"'
    )
    with pytest.warns(jq.JaxuqWarning, match="left out: id"):
        problem = jq.load(write(text))
    assert problem.dynamics.atmosphere.density(1e3) == pytest.approx(0.008)
    assert problem.inputs["density_mode_1"] == jq.Normal(0.0, 1.0)
    np.testing.assert_allclose(problem.samples["speed"], [5500, 5600])
    np.testing.assert_allclose(problem.samples["flight_path_angle"], np.radians([-14, -15]))
    assert [name for name, _ in problem._sources] == ["case.toml", "gram.txt", "states.csv"]


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("speed,density_scale", "states no unit"),
        ("sped (m/s),density_scale", 'Did you mean "speed'),
        ("speed (kg),density_scale", "Cannot read"),
    ],
)
def test_bad_sample_headers(write, header, words):
    with pytest.raises(jq.JaxuqError, match=words):
        jq.read_samples(write(header + "\n5500,1\n5600,1.1"), jq.load("mars"))
