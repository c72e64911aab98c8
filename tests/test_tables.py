"""Atmosphere tables and sample files, as people save them."""

import re
import warnings

import numpy as np
import pytest
from test_scenarios import MARS, SPEED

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
    "dashes for units": CLEAN.replace("(K)\n", "(K)\n-,-,-\n"),
    "units twice": CLEAN.replace("(K)\n", "(K)\nkm,-,K\n"),
    "underscores": "Height_km,Density_kgm3,Temperature_K\n" + ROWS,
    "quotes": "\n".join(",".join(f'"{c}"' for c in line.split(",")) for line in CLEAN.split("\n")),
    "abbreviations": "Geom. Alt. [km],Atm. Dens. [kg/m3],Mean Temp. (deg K)\n" + ROWS,
    "units under a rule": "Z    rho    T\n---  -----  ---\nkm   kg/m3  K\n"
    + ROWS.replace(",", " "),
    "facts above": "Latitude,40.0\nLongitude,-105\nBy,Ann,2021\n" + CLEAN,
    "text and gaps beside": (
        "note,altitude (km),density (kg/m3),T (K),p (Pa),flag\n,0,1.225,288.15,n/a,\n"
        '"a, b",10,0.4135,223.3,3e4,ok\nlast,20,0.08891,216.7,,'
    ),
    "one temperature twice": (
        "h (km),rho (kg/m3),T (K),T (C)\n0,1.225,288.15,15\n10,0.4135,223.3,-49.85\n"
        "20,0.08891,216.7,-56.45"
    ),
    "fixed columns with a hole": (
        "  h(km)  p(Pa)  rho(kg/m3)    T(K)\n      0             1.2250  288.15\n"
        "     10  26500      0.4135  223.30\n     20   5529     0.08891  216.70"
    ),
    "nautical miles": (
        f"alt (NM),rho (kg/m3),T (K)\n0,1.225,288.15\n{10 / 1.852},0.4135,223.3\n"
        f"{20 / 1.852},0.08891,216.7"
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


@pytest.mark.parametrize("seed", range(200))
def test_a_damaged_file_is_read_or_refused_by_name(write, seed):
    rng = np.random.default_rng(seed)
    is_table = seed % 4 > 0
    text = list(source := list(FORMS.values())[seed % len(FORMS)] if is_table else MARS)
    for place in rng.integers(len(text), size=3):
        text[place] = rng.choice(["", *'\n\t ,;."[]{}=#-09eé'])
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            found = (jq.read_atmosphere if is_table else jq.load)(
                write("".join(text), "damaged.txt")
            )
        except jq.JaxuqError as error:
            assert "damaged.txt" in str(error)
            return
    if not (is_table and said):  # what was left alone must be read as before
        lines, before = "".join(text).split("\n"), source.split("\n")
        if not is_table and SPEED in lines:
            assert found.inputs["speed"] == jq.Normal(5505.0, 4.0)
        for h, mark in [(0, "1.225"), (10e3, "0.4135"), (20e3, "0.08891")] * is_table:
            if all(
                line in lines
                for line in before
                if mark in line or re.search("[a-z]{2}", line.lower())
            ):
                assert mark not in source or found.density(h) == pytest.approx(float(mark))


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
        (CLEAN.replace("0.4135", "O.4"), "line 3, column 2.*not a finite number"),
        (CLEAN.replace("\n0,", "\nn/a,"), "line 2, column 1"),
        (CLEAN.replace("\n0,", "\n#N/A,"), "line 2, column 1"),
        (CLEAN.replace("\n20,", "\ntop,"), "line 4, column 1"),
        (CLEAN.replace("\n20,", "\n-9999,"), "line 4, column 1.*fill value"),
        (CLEAN.replace("(K)", "(C)").replace("223.3", "-300"), "line 3.*from -268.1 C"),
        (CLEAN.replace("kg/m3", "g/cm3").replace("1.225", "12.25"), "line 2.*Check its unit"),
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


def test_a_header_of_the_wrong_length_is_named(write):
    text = "Height Density Temp Remarks\n" + ROWS.replace(",", " ")
    with (
        pytest.warns(jq.JaxuqWarning, match="line 1 .* no header, since the rows have 3 values"),
        pytest.raises(jq.JaxuqError, match="No column"),
    ):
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
        ("sped (m/s),density_scale", 'head it like "speed'),
        ("speed (kg),density_scale", "no plain unit"),
    ],
)
def test_bad_sample_headers(write, header, words):
    with pytest.raises(jq.JaxuqError, match=words):
        jq.read_samples(write(header + "\n5500,1\n5600,1.1"), jq.load("mars"))


ODD = ["", "NaN", "n/a", "#N/A", "-", "-9999", "9999", "-999.9", "1e36"]


@pytest.mark.parametrize("seed", range(300))
def test_every_row_is_read_or_named(write, seed):
    """Whatever lies in the other columns, and wherever one needed cell is spoilt."""
    rng = np.random.default_rng(seed)
    count, delimiter = rng.integers(4, 9), str(rng.choice([",", ";", "\t", "  ", ", "]))
    h, density = np.arange(count) * 5.0, np.exp(-np.arange(count) * rng.uniform(0.5, 1)).round(7)
    columns = {"alt(km)": list(map(str, h)), "rho(kg/m3)": list(map(str, density))}
    for name in rng.choice(["id", "remark", "p(Pa)", "q"], rng.integers(4), replace=False):
        odd = [*ODD[delimiter == "  " :], "ok", "nominal"]
        share = rng.choice([0.0, 0.3, 1.0])
        columns[name] = [rng.choice(odd) if rng.random() < share else "3.5" for _ in h]
    spoilt = rng.choice([0, count - 1, rng.integers(count)]) if seed % 2 else None
    if spoilt is not None:
        cell = rng.choice([*ODD[delimiter == "  " :], "word"])
        columns[rng.choice(["alt(km)", "rho(kg/m3)"])][spoilt] = cell
    names = rng.permutation(list(columns))
    above = list(rng.choice(["Run 12 of 2021", "# made, by hand", "Title"], rng.integers(3)))
    lines = [*above, delimiter.join(names)]
    lines += [delimiter.join(columns[name][i] for name in names) for i in range(count)]
    text = "\n".join([*lines, *["# end"] * rng.integers(2)])
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            found = jq.read_atmosphere(write(text, "air.txt"))
        except jq.JaxuqError as error:
            found, said = None, [error]
    if spoilt is not None:
        assert f"line {len(above) + 2 + spoilt}" in " ".join(map(str, said)), text
    else:
        assert not said, text
    if found is not None:
        kept = np.arange(count) != spoilt
        np.testing.assert_allclose(found.density(1e3 * h[kept]), density[kept], err_msg=text)


@pytest.mark.parametrize("fill", ["9999", "-9999", "-999", "999.9", "99999", "9.96921e36"])
def test_a_fill_value_is_left_out_and_said(write, fill):
    with pytest.warns(jq.JaxuqWarning, match="line 3, column 3.*fill value"):
        found = jq.read_atmosphere(write(CLEAN.replace("223.3", fill)))
    assert found.temperature(10e3) == pytest.approx((288.15 + 216.7) / 2)


def test_nines_that_belong_are_kept(write):
    text = "h (m),rho (kg/m3),T (K)\n5000,0.7,900\n9999,0.4,999\n15000,0.2,1000"
    assert jq.read_atmosphere(write(text)).temperature(9999.0) == 999
    samples = write("speed (m/s)\n10004\n9999\n10001\n9990")
    assert jq.read_samples(samples, jq.load("mars"))["speed"][1] == 9999
    with pytest.raises(jq.JaxuqError, match="line 3.*fill value"):
        jq.read_samples(write("speed (m/s)\n5500\n9999\n5501"), jq.load("mars"))


def test_a_column_that_ends_early_is_held_and_noted(write):
    found = jq.read_atmosphere(write(CLEAN.replace("216.7", "")))
    assert (found.temperature(20e3), found.density(20e3)) == pytest.approx((223.3, 0.08891))
    assert "temperature of case.toml covers 0 to 10 km" in found.notes[1]


@pytest.mark.parametrize("header", ["temperature", "temperature (furlong)", "Temp (°Q)"])
def test_a_column_that_is_understood_is_not_dropped_in_silence(write, header):
    with pytest.warns(jq.JaxuqWarning, match="temperature column.*left out"):
        assert (
            jq.read_atmosphere(write(CLEAN.replace("temperature (K)", header))).temperature(0)
            is None
        )


@pytest.mark.parametrize(
    "header", ["geopotential altitude (km)", "Geopot. Ht [km]", "H (gpkm)", "gph_km"]
)
def test_geopotential_altitudes_become_geometric(write, header):
    found = jq.read_atmosphere(write(CLEAN.replace("altitude (km)", header)))
    assert found.density(20063.1) == pytest.approx(0.08891, rel=2e-5)  # the 1976 standard's table


def scenario(write, tables, **files):
    for name, text in files.items():
        write(text, f"{name}.csv")
    return jq.load(write(MARS.replace('model = "spherical"', "") + tables))


@pytest.mark.parametrize(
    ("header", "keys", "shift"),
    [
        ("altitude (km)", 'datum = "areoid"\ndatum_height = "-1 km"', -1e3),
        ("altitude above MOLA areoid (km)", "", 0.0),
        ("height AGL (km)", '[stop]\nground = "-2 km"', -2e3),
    ],
)
def test_a_table_states_its_datum(write, header, keys, shift):
    write(CLEAN.replace("altitude (km)", header), "a.csv")
    text = MARS.replace('[atmosphere]\nmodel = "msl-fit"', "")
    air = jq.load(write(f'{text}[atmosphere]\nfile = "a.csv"\n{keys}')).dynamics.atmosphere
    assert air.density(10e3 + shift) == pytest.approx(0.4135)
    assert f"lie {shift:g} m above the ellipsoid" in air.notes[1]


@pytest.mark.parametrize(
    "table",
    [
        '[wind]\nfile = "w.csv"',
        '[wind]\naltitude = ["0 km", "5 km"]\nspeed = ["10 kt", "20 kt"]\n'
        'direction = ["270 deg", "0 deg"]',
    ],
)
def test_a_wind_blows_from_its_direction(write, table):
    text = "Ht (m),Wind Dir. (deg),Wind Speed (kts)\n0,270,10\n5000,360,20"
    wind = scenario(write, table, w=text).dynamics.wind.curve
    np.testing.assert_allclose(wind.columns(0.0), [18520 / 3600, 0], atol=1e-5)
    np.testing.assert_allclose(wind.columns(5e3), [0, -37040 / 3600], atol=1e-5)


def test_winds_that_are_not_flown_are_named(write):
    write("h (km),rho (kg/m3),a (m/s),u (m/s),v (m/s)\n0,1,200,5,5\n9,0.4,200,6,6", "a.csv")
    with pytest.warns(jq.JaxuqWarning, match="winds are not flown"):
        text = MARS.replace('model = "spherical"', "")
        jq.load(write(text.replace('model = "msl-fit"', 'file = "a.csv"')))


RUNS = np.exp(0.05 * np.random.default_rng(0).normal(size=(5, 6)) - np.arange(5)[:, None])


def side_by_side(names, **others):
    rows = np.column_stack([*others.values(), np.arange(5) * 10, RUNS])
    return "\n".join(
        [",".join([*others, "alt (km)", *names]), *(",".join(f"{x:.9g}" for x in r) for r in rows)]
    )


@pytest.mark.parametrize("names", ["abcdef", "123456", [f"run{i} (kg/m3)" for i in range(6)]])
@pytest.mark.parametrize(
    "other",
    [{"": range(5)}, {"Latitude": [0.3] * 5}, {"p (bar)": RUNS[:, 0]}, {"mean": RUNS[:, 1]}],
)
def test_only_profiles_make_density_modes(write, names, other):
    with pytest.warns(jq.JaxuqWarning, match="no perturbed profiles"):
        problem = scenario(write, '[density_modes]\nfile = "d.csv"', d=side_by_side(names, **other))
    sigma = np.linalg.norm(problem.dynamics.density_modes.curve.columns(20e3))
    assert sigma == pytest.approx(np.log(RUNS[2]).std(ddof=1), rel=1e-4)


def test_a_stranger_among_the_profiles_is_refused(write):
    with pytest.raises(jq.JaxuqError, match=r"column 1 \(x\) is no density profile"):
        scenario(write, '[density_modes]\nfile = "d.csv"', d=side_by_side("abcdef", x=[300] * 5))


@pytest.mark.parametrize(
    "text", ["3-sigma (%)\n0,1,15\n9,0.4,15", "Std. Dev. (kg/m3)\n0,1,0.05\n9,0.4,0.02"]
)
def test_a_sigma_column_in_other_terms(write, text):
    table = '[density_modes]\nfile = "d.csv"\ncorrelation_length = "9 km"\ncount = 1'
    modes = scenario(write, table, d="h (km),rho (kg/m3)," + text).dynamics.density_modes
    assert modes.curve(4e3) == pytest.approx(0.05)


def test_aerodynamics_from_a_file(write):
    write("Mach No.,C_D,CL,L/D\n10,1.5,0.3,0.2\n2,1.4,0.14,0.1\n0.5,0.9,0,0", "a.csv")
    text = re.sub(r"(?m)^(ballistic|lift).*", "", MARS)
    text = text.replace("[inputs]", '[inputs]\nmass = "600 kg"\nreference_area = "5 m2"')
    table = jq.load(write(text + '[aerodynamics]\nfile = "a.csv"')).dynamics.aerodynamics
    assert table(2.0) == pytest.approx({"drag_coefficient": 1.4, "lift_coefficient": 0.14})
    write("mach,alpha (deg),cd\n2,0,1.4\n2,10,1.3\n5,0,1.5", "a.csv")
    with pytest.raises(jq.JaxuqError, match="lines 2 and 3"), pytest.warns(match="alpha"):
        jq.load(write(text + '[aerodynamics]\nfile = "a.csv"'))


def test_samples_with_short_names_hemispheres_and_a_wrap(write):
    text = "Lat (deg),Lon (deg),Az (deg),FPA (deg)\n2 S,179.9 E,359,-14\n1 N,179.9 W,1,-15"
    found = jq.read_samples(write(text), jq.load("mars"))
    wanted = [[179.9, 180.1], [-2, 1], [-14, -15], [359, 361]]
    names = ("longitude", "latitude", "flight_path_angle", "heading")
    np.testing.assert_allclose(np.degrees([found[name] for name in names]), wanted)


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [("kg/m3", "1e-3 kg/m3", "density"), ("(km)", "(1000 ft)", "altitude")],
)
def test_a_factor_in_a_header_is_not_passed_over(write, old, new, name):
    with pytest.raises(jq.JaxuqError, match=f"{name} column has '{new.strip('()')}'") as caught:
        jq.read_atmosphere(write(CLEAN.replace(old, new)), columns={"altitude": 1, "density": 2})
    assert '"m"' not in str(caught.value) and "kg/m^3" not in str(caught.value)


@pytest.mark.parametrize("line", ["30 0.018 ! from a model run", "30* 0.018 (a guess)"])
def test_a_last_row_with_a_remark_is_named(write, line):
    with pytest.raises((jq.JaxuqError, jq.JaxuqWarning), match="line 4"):
        jq.read_atmosphere(write(f"h(km) rho(kg/m3)\n0 1.2\n10 0.41\n{line}"))


def test_the_chosen_sigma_column_wins(write):
    table = '[density_modes]\nfile = "d.csv"\ncorrelation_length = "9 km"\ncount = 1\ncolumns = '
    text = "h (km),sigma (%),3-sigma (%)\n0,2,15\n9,2,15"
    modes = scenario(write, table + "{ three_sigma = 3 }", d=text).dynamics.density_modes
    assert modes.curve(4e3) == pytest.approx(0.05)
    with pytest.raises(jq.JaxuqError, match="headed as three sigmas"):
        scenario(write, table + "{ sigma = 3 }", d=text)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("(km)", "(m)"),
        CLEAN.replace("0,0.", "0000,0."),
        CLEAN.replace("\n0,", "\n6380,").replace("\n10,", "\n6390,").replace("\n20,", "\n6400,"),
        CLEAN.replace("kg/m3", "g/m3"),
        CLEAN.replace("1.225", "9.999"),
    ],
)
def test_an_absurd_atmosphere_gets_a_warning(write, text):
    with pytest.warns(jq.JaxuqWarning, match="Check its"):
        jq.read_atmosphere(write(text), planet=jq.physics.Planet.named("earth"))


def test_geometric_altitudes_are_taken_where_there_are_both(write):
    text = "Z (m),H (m'),rho (kg/m3)\n0,0,1.225\n20000,19937,0.08891"
    assert jq.read_atmosphere(write(text)).density(20e3) == pytest.approx(0.08891)


def test_words_after_a_unit_count_only_if_they_leave_its_meaning(write):
    air = jq.read_atmosphere(write(CLEAN.replace("(km)", "(km MSL)")))
    assert air.density(10e3) == pytest.approx(0.4135) and "geoid" in air.notes[1]
    text = "longitude (deg E),latitude (deg N),heading (deg true)\n33 W,1 S,99\n32 W,2 S,90"
    found = jq.read_samples(write(text + "\n31 W,3 S,91"), jq.load("mars"))
    assert np.degrees([x[0] for x in found.values()]) == pytest.approx([-33, -1, 99])
    with pytest.raises(jq.JaxuqError, match="'deg W'") as caught:
        jq.read_samples(write("longitude (deg W)\n33\n34"), jq.load("mars"))
    assert "(deg)" not in str(caught.value)
