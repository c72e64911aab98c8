"""Inputs from `scipy.stats`, in Python and in scenario files."""

import numpy as np
import pytest
from scipy import stats
from systems import hellinger, mapped

import jaxuq as jq
from jaxuq.io.inputs import read_input
from jaxuq.io.section import Section

HISTOGRAM = stats.rv_histogram(([1.0, 3.0, 2.0], [0.0, 1.0, 2.0, 3.0]))
LAWS = [stats.weibull_min(2.0), stats.beta(2, 5, loc=1), stats.t(df=5), HISTOGRAM]


def double(s):
    return {"y": 2 * s["k"]}


@pytest.mark.parametrize("law", LAWS)
def test_an_input_has_its_distribution_and_is_saved(law, tmp_path):
    result = jq.quantify(mapped(double, k=law), 0.01)
    jq.save_result(result, tmp_path / "result.nc")
    for there in (result.at(1.0), jq.load_result(tmp_path / "result.nc").at(1.0)):
        found = there.marginal("y")
        assert hellinger(found.mass, np.diff(law.cdf(found.edges / 2))) < 2 * found.error < 0.03
        assert there.mean("y") == pytest.approx(2 * law.mean(), abs=2e-3)


def test_density_score_and_what_if():
    law = stats.gamma(3.0)
    problem = mapped(double, k=law)
    flown = jq.propagate(problem, 64)
    k, there = flown.inputs["k"], flown.at(1.0)
    np.testing.assert_allclose(there.log_density, law.logpdf(k))
    np.testing.assert_allclose(there.score["k"], 2 / k - 1, atol=1e-7)
    other = jq.quantify(problem, 0.01).what_if(k=stats.triang(0.5, 2, 2))
    assert other.at(1.0).mean("y") == pytest.approx(6.0, abs=5e-3)


@pytest.mark.parametrize(
    "law, words",
    [
        (stats.poisson(3), "must be continuous"),
        (stats.multivariate_normal([0, 0]), "of one variable"),
        (stats.gamma, "Give gamma its parameters"),
        (stats.gamma(-1), "one valid number"),
        (stats.norm([0, 1]), "one valid number"),
    ],
)
def test_what_is_no_continuous_distribution_is_refused(law, words):
    with pytest.raises(jq.JaxuqError, match=words):
        mapped(double, k=law)


@pytest.mark.parametrize(
    "table, mean",
    [
        ({"low": "1 km", "mode": "2 km", "high": "6 km"}, 3000),
        ({"distribution": "beta", "alpha": 2, "beta": 6, "low": "1 km", "high": "5 km"}, 2000),
        ({"distribution": "gamma", "shape": 3, "scale": "2 m", "low": "1 m"}, 7),
        ({"distribution": "weibull", "shape": 2, "scale": "2 m"}, np.sqrt(np.pi)),
    ],
)
def test_scenario_distributions(table, mean):
    assert read_input(Section({"x": table}), "x", "m").law.mean() == pytest.approx(mean)


def test_a_mode_outside_its_range_is_refused():
    with pytest.raises(jq.JaxuqError, match="mode .* must lie from"):
        read_input(Section({"x": {"low": 0, "mode": 2, "high": 1}}), "x", "")
