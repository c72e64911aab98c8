"""Known formats, with their real headers and layouts and numbers of our own."""

import numpy as np
import pytest
from test_tables import scenario

import jaxuq as jq

H = np.array([0.0, 10.0, 20.0])
RHO, T = np.array([1.5e-2, 6e-3, 2.3e-3]), np.array([220.0, 200.0, 180.0])
SIGMA, EAST, NORTH = np.array([2.0, 3.0, 4.0]), np.array([5.0, 15.0, -20.0]), -H


def earth_gram(runs=(1.03,)):
    head = (
        "      Time    Hgtkm GeocenLat  Lon(East)   DensMean   PresMean    Tmean   EWmean   NSmean"
        "   DensPert   PresPert    Tpert   EWpert  NSpert SDden% SDprs% SDtemK SDuwnd SDvwnd"
        " SDwwnd Wpert SpdAvg  SpdStd SOSmean SOSpert Sev"
    )
    rows = [
        f"      0.00{H[i]:9.3f}  10.00000 -120.00000 {RHO[i]:.4e} 1.0000e+003{T[i]:8.2f}"
        f"{EAST[i]:8.2f}{NORTH[i]:8.2f} {RHO[i] * k:.4e} 1.1000e+003  230.00   11.00   12.00"
        f"{SIGMA[i]:7.2f}   1.00   5.00   9.00   9.00   1.00  -1.00  13.00   7.00  300.00  301.00 0"
        for k in runs
        for i in (2, 1, 0)
    ]
    return "\n".join([head, *rows])


def mars_gram(height="HgtMOLA", density=" Denkgm3", values=RHO, runs=(1.03,)):
    head = (
        f"     Time  {height} LatPC   LonE   {density}   Temp  EWind  NWind  sigD  Ls   Dust  LTST"
        " CO2%m  N2%m  Ar%m  O2%m  CO%m   O%m  He%m  H2%m   H%m H2O%m  DensP"
    )
    rows = [
        f"        0.{H[i]:7.2f}  10.00   50.00 {values[i]:.6E}{T[i]:7.1f}{EAST[i]:7.1f}"
        f"{NORTH[i]:7.1f}{SIGMA[i]:6.1f}  90.0 0.30 12.00 96.00  2.00  2.00{'  0.00' * 7}{k:7.3f}"
        for k in runs
        for i in range(3)
    ]
    return "\n".join([head, *rows])


def density_txt(x=H, scale=0, values=RHO, first="    Var_X "):
    head = (
        f"{first}       DENSLO     DENSAV     DENSHI    DENSTOT  DustOD  Radius   Grav RadAU"
        " LOGSCALE hgtoffset ibougher MapYear profwgt"
    )
    rows = [
        f"{x[i]:9.4f}    {0.9 * v:11.3E}{v:14.6E}{1.1 * v:11.3E}{1.02 * v:11.3E}  0.3000"
        f"{3390 + H[i]:9.3f}  3.710 1.500    {scale}      0.000     2        0     0.000"
        for i, v in enumerate(values)
    ]
    return "\n".join([head, *rows])


def gram_suite(runs=(1.03,)):
    head = (
        "ElapsedTime_s,Height_km,Latitude_deg,LongitudeE_deg,TotalRadius_km,LatitudeRadius_km,"
        "Gravity_ms2,Temperature_K,Pressure_Pa,Density_kgm3,PressureScaleHeight_km,"
        "DensityScaleHeight_km,SpeedOfSound_ms,PressureAtSurface_Pa,SigmaLevel,PressureAltitude_km,"
        "ReferenceTemperature_K,ReferencePressure_Pa,ReferenceDensity_kgm3,ProfileWeight,"
        "LowDensity_kgm3,HighDensity_kgm3,PerturbedDensity_kgm3,DensityPerturbation_pct,"
        "DensityStandardDeviation_pct,PerturbedSpeedOfSound_ms,RelativeStepSize,"
        "DensityDeviation_pct,LowDensityDeviation_pct,HighDensityDeviation_pct,"
        "PerturbedDensityDeviation_pct,EWWind_ms,NSWind_ms,EWWindPerturbation_ms,"
        "NSWindPerturbation_ms,PerturbedEWWind_ms,PerturbedNSWind_ms,EWStandardDeviation_ms,"
        "NSStandardDeviation_ms,"
    )
    rows = [
        f"0,{H[i]},10,50,3400,3390,3.7,{T[i]},600,{RHO[i]},11,12,230,610,0.9,1,210,500,0.02,-999,"
        f"0.001,0.03,{RHO[i] * k},3,{SIGMA[i]},231,1,5,4,6,7,{EAST[i]},{NORTH[i]},1,1,2,2,3,3,"
        for k in runs
        for i in range(3)
    ]
    return "\n".join([head, *rows])


MODELWEB = (
    "ModelWeb Browser Results\n\nnrlmsise model listing\nYear= 2020, Month=  1, Day=  1\n"
    "Prof. parameters: Start=     0.00 Stop=    20.00 Step=    10.00\n\n"
    "Selected output parameters:\n1  Height, km\n2  Mass_density, g/cm-3\n"
    "3  Temperature_neutral, K\n\n1         2         3         \n"
) + "".join(f"{h:7.1f} {d / 1e3:.3E}{t:7.1f}\n" for h, d, t in zip(H, RHO, T, strict=True))
LISTINGS = {
    "Earth-GRAM": earth_gram(),
    "Earth-GRAM, with Height": earth_gram().replace(" Hgtkm", "Height"),
    **{name: mars_gram(name) for name in ("HgtMOLA", "HgtELPS", "HgtSFCM", "HgtGRPH", " Height")},
    "logarithms": mars_gram(density=" Logkgm3", values=np.log10(RHO)),
    "per cubic kilometre": mars_gram(density="Denkgkm3", values=1e9 * RHO),
    "GRAM Suite": gram_suite(),
}
DENSITIES = {
    "Density.txt": density_txt(),
    "Density.txt of the GRAM Suite": density_txt(first="   Height "),
    "Density.txt in logarithms": density_txt(scale=1, values=np.log10(RHO)),
    "ModelWeb": MODELWEB,
}


@pytest.mark.parametrize("name", LISTINGS | DENSITIES)
def test_the_mean_density_is_read(write, name):
    found = jq.read_atmosphere(write((LISTINGS | DENSITIES)[name]))
    np.testing.assert_allclose(found.density(1e3 * H), RHO, rtol=1e-5)
    if "Density.txt" not in name:
        np.testing.assert_allclose(found.temperature(1e3 * H), T)
    assert ("areoid" in str(found.notes)) == (
        name in ("HgtMOLA", "logarithms", "per cubic kilometre")
    )


@pytest.mark.parametrize("name", LISTINGS)
def test_winds_and_sigmas_are_read(write, name):
    tables = '[wind]\nfile = "g.csv"\n[density_modes]\nfile = "g.csv"\ncorrelation_length = "9 km"'
    model = scenario(write, tables, g=LISTINGS[name]).dynamics
    np.testing.assert_allclose(model.wind.curve.columns(1e3 * H), [EAST, NORTH], atol=1e-5)
    sigma = np.linalg.norm(model.density_modes.curve.columns(1e3 * H), axis=0)
    np.testing.assert_allclose(sigma, SIGMA / 100, rtol=1e-4)


@pytest.mark.parametrize("listing", [earth_gram, mars_gram, gram_suite])
def test_runs_that_follow_one_another_give_the_scatter(write, listing):
    runs, table = (0.9, 1.0, 1.05, 1.2), '[density_modes]\nfile = "g.csv"\ncount = 1'
    modes = scenario(write, table, g=listing(runs=runs)).dynamics.density_modes
    assert modes.curve(10e3) == pytest.approx(np.log(runs).std(ddof=1), rel=1e-3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (density_txt(x=[100, 200, 300]), "No column is headed as the altitude"),  # a time
        (density_txt(scale=2), "LOGSCALE = 0"),
        (mars_gram(density=" Den%Avg"), "LOGSCALE = 0"),
    ],
)
def test_a_listing_with_no_profile_is_refused(write, text, words):
    with pytest.raises(jq.JaxuqError, match=words):
        jq.read_atmosphere(write(text))


# The 1976 standard at geopotential heights, with a level below the ground and gaps aloft.
SOUNDING = """<HTML>
<H2>00000 Somewhere Observations at 12Z 01 Jan 2020</H2>
<PRE>
-----------------------------------------------------------------------------
   PRES   HGHT   TEMP   DWPT   RELH   MIXR   DRCT   SKNT   THTA   THTE   THTV
    hPa     m      C      C      %    g/kg    deg   knot     K      K      K
-----------------------------------------------------------------------------
 1000.0    111
  898.7   1000    8.5    5.0     79   6.10    270     10  290.4  308.1  291.5
  540.2   5000  -17.5                         180     20  304.8         304.8
  226.3  11000  -56.5                          90     30  331.2         331.2
   54.7  20000  -56.5                                     497.0         497.0
</PRE><H3>Station information and sounding indices</H3><PRE>
                             Station number: 0
                           Station latitude: 40.00
</PRE>"""
SOUNDING_CSV = (
    "time,pressure_hPa,geopotential height_m,temperature_C,dew point temperature_C,"
    "mixing ratio_g/kg,wind direction_degree,wind speed_m/s\n"
    "2020-01-01 11:00:00,898.7,1000,8.5,5.0,6.1,270,5.1444\n"
    "2020-01-01 11:15:00,540.2,5000,-17.5,,,180,10.2889\n"
    "2020-01-01 11:35:00,226.3,11000,-56.5,,,90,15.4333\n"
    "2020-01-01 12:05:00,54.7,20000,-56.5,,,90,15.4333\n"
)


@pytest.mark.parametrize("text", [SOUNDING, SOUNDING_CSV])
def test_a_sounding(write, text):
    air, standard = jq.read_atmosphere(write(text)), jq.physics.StandardAtmosphere1976()
    h = np.array([5003.9, 11019.1, 20063.1, 40e3, 120e3])
    np.testing.assert_allclose(air.density(h), standard.density(h), rtol=2e-3)
    assert air.density(1000.2) / standard.density(1000.2) == pytest.approx(1 - 0.608 * 6.1e-3, 2e-4)
    wind = scenario(write, '[wind]\nfile = "s.csv"', s=text).dynamics.wind.curve
    np.testing.assert_allclose(wind.columns(5007.4), [0, 10.2889], atol=1e-3)


def test_another_planets_pressures_need_its_gas(write):
    path = write("h (km),p (Pa),T (K)\n0,600,210\n10,236,210\n20,93,210")
    with pytest.raises(jq.JaxuqError, match="Give planet="):
        jq.read_atmosphere(path)
    found = jq.read_atmosphere(path, planet=jq.physics.Planet.named("mars"))
    assert found.density(0.0) == pytest.approx(600 / 189 / 210)
