"""Pareto tails against SciPy and a profile likelihood, and the sieve against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from statsmodels.tsa.ar_model import AutoReg

import copulazoo as cz

SAMPLE = np.random.default_rng(1).standard_t(4, 2000).round(3)
MARGIN = cz.fit_pareto_margin(SAMPLE)


@pytest.mark.parametrize("tail", ["lower", "upper"])
def test_a_tail_is_the_maximum_likelihood_fit(tail):
    y, found = MARGIN.excesses(tail), MARGIN.tails.loc[tail]
    xi, _, beta = stats.genpareto.fit(y, floc=0)
    assert (found["xi"], found["beta"]) == pytest.approx((xi, beta), abs=1e-3)

    def profile(ratio):  # given ξ / β, the best ξ has a closed form
        shape = np.mean(np.log1p(ratio * y))
        return np.log(shape / ratio) + shape

    best = optimize.minimize_scalar(profile, bounds=(-0.99 / y.max(), 5), options={"xatol": 1e-10})
    assert found["xi"] / found["beta"] == pytest.approx(best.x, abs=1e-5)


def test_the_cdf_is_continuous_and_increasing():
    for threshold in MARGIN.tails["threshold"]:
        assert np.ptp(MARGIN.cdf(threshold + np.array([-1e-9, 0, 1e-9]))) < 1e-8
    assert (np.diff(MARGIN.cdf(np.linspace(SAMPLE.min(), SAMPLE.max(), 20_001))) > 0).all()
    assert np.isnan(MARGIN.cdf(np.nan))


@given(st.floats(1e-9, 1 - 1e-9))
def test_the_quantile_function_inverts_it(u):
    assert MARGIN.cdf(MARGIN.quantile(u)) == pytest.approx(u, rel=1e-8)


def test_thresholds_by_value_and_too_few_exceedances():
    table = pd.DataFrame({"A": SAMPLE})
    u = cz.to_uniform(table, "gpd", thresholds={"A": (-1, 2)})["A"]
    assert u.values == pytest.approx(cz.fit_pareto_margin(SAMPLE, thresholds=(-1, 2)).cdf(SAMPLE))
    with pytest.raises(
        cz.InputError, match=r"has 10 values beyond its lower threshold.*at least 20"
    ):
        cz.to_uniform(table, "gpd", quantiles=(0.005, 0.9))
    with pytest.raises(cz.InputError, match="only for gpd"):
        cz.to_uniform(table, "ranks", quantiles=(0.1, 0.9))


def test_a_tail_that_ends_abruptly_is_flagged():
    with pytest.warns(cz.CopulaWarning, match="boundary"):
        assert cz.fit_pareto_margin(np.random.default_rng(1).random(1000)).problems


def test_the_tail_plots_draw_their_definitions():
    losses = np.sort(-SAMPLE)[::-1]
    threshold, excess = cz.plot_mean_excess(SAMPLE).lines[0].get_xydata()[40]
    assert (threshold, excess) == pytest.approx((losses[50], losses[:50].mean() - losses[50]))
    count, shape = cz.plot_hill(SAMPLE).lines[0].get_xydata()[40]
    assert (count, shape) == pytest.approx((50, np.log(losses[:50] / losses[50]).mean()))
    points = cz.plot_tail_qq(MARGIN, "upper").collections[0].get_offsets()
    assert np.corrcoef(points.T)[0, 1] > 0.95


def test_the_sieve_ranks_the_residuals_of_the_stated_order():
    series = np.convolve(SAMPLE[:401], [1, 0.6], "valid")
    residuals = AutoReg(np.append(np.zeros(35), series - series.mean()), 35, "n").fit().resid
    assert cz.to_uniform(series, "sieve")[0].values == pytest.approx(
        stats.rankdata(residuals) / 401
    )
    with pytest.raises(cz.InputError, match="at least 50"):
        cz.to_uniform(series[:30], "sieve")
