"""Backtests: no look-ahead, breaches at the nominal rate, and the tests that judge them."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import copulazoo as cz
from copulazoo.forecast import scores
from copulazoo.forecast.risk import tail_measures

pytestmark = pytest.mark.filterwarnings("ignore::copulazoo.CopulaWarning")
QUICK = {"families": ["gaussian"], "draws": 40}


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (2, {"refit": 20, "dynamics": ["stochastic", "static"]}),
        (2, {"dynamics": ["gas", "patton"]}),
        (3, {"dynamics": ["stochastic"]}),
        pytest.param(2, {"margins": "sv", "dynamics": ["static"]}, marks=pytest.mark.slow),
    ],
    ids=["refits", "recursions", "vine", "sv"],
)
def test_changing_the_data_after_a_date_changes_no_forecast_up_to_it(prices, columns, options):
    returns = 100 * np.log(prices.iloc[:291, :columns]).diff().dropna()
    changed, day = returns.copy(), returns.index[275]
    changed.loc[day:] = 6 * np.random.default_rng(1).standard_normal((15, columns))
    first, second = (
        cz.backtest(r, returns.index[250], **QUICK, **options) for r in (returns, changed)
    )
    a, b = (result.forecasts.drop(columns="return").set_index("date") for result in (first, second))
    pd.testing.assert_frame_equal(a.loc[:day], b.loc[:day], check_exact=True)
    assert (a.loc[returns.index[276], "es"].values != b.loc[returns.index[276], "es"].values).any()
    pd.testing.assert_frame_equal(first.log_scores[:25], second.log_scores[:25], check_exact=True)


@pytest.mark.parametrize("days", [600, pytest.param(10_000, marks=pytest.mark.slow)])
def test_breaches_come_at_the_nominal_rate_and_independently(days):
    """A long-short portfolio, whose risk is all in the dependence."""
    u = cz.simulate("gaussian", 3000 + days, mu=1, phi=0.98, sigma=0.1, random_seed=1)["u"].values
    dynamics = ["stochastic", "static"]
    result = cz.backtest(
        stats.norm.ppf(u),
        3000,
        weights=[1, -1],
        families=["gaussian"],
        dynamics=dynamics,
        margins="normal",
        draws=200,
    )
    print(result.coverage.to_string(), result.densities.to_string(), sep="\n")
    ours = result.coverage.xs("gaussian_stochastic", level="model")
    assert (ours[["kupiec_p", "christoffersen_p"]] > 1e-3).all(axis=None)
    assert result.densities.loc["gaussian_static", "dm"] < -2
    assert (
        days < 10_000 or result.coverage.loc[(0.05, "gaussian_static"), "christoffersen_p"] < 1e-3
    )


def test_historical_simulation_and_the_portfolios_return(prices):
    returns = 100 * np.log(prices.iloc[:, :2]).diff().dropna()
    table = cz.backtest(
        returns, returns.index[400], weights=[0.3, 0.7], dynamics=["static"], **QUICK
    ).forecasts
    realised = 100 * prices.iloc[:, :2].pct_change().dropna() @ [0.3, 0.7]
    row = table.query("model == 'historical' and level == 0.05").iloc[0]
    assert row["return"] == pytest.approx(realised.iloc[400])
    assert row["var"] == pytest.approx(-np.quantile(realised[:400], 0.05, method="hazen"))
    assert row["es"] == pytest.approx(-np.sort(realised[:400])[:20].mean())


def test_the_tests_are_likelihood_ratios():
    breaches = np.array([0] * 90 + [1, 1, 1, 0, 0, 1, 0, 1, 1, 0])
    assert scores.kupiec(breaches, 0.02) == pytest.approx(
        stats.power_divergence([94, 6], [98, 2], lambda_=0).pvalue
    )
    moves = pd.crosstab(breaches[:-1], breaches[1:])
    assert scores.christoffersen(breaches) == pytest.approx(
        stats.chi2_contingency(moves, False, lambda_=0).pvalue
    )


def test_the_joint_score_is_least_at_the_true_pair():
    returns = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)

    def mean_loss(x):
        return scores.joint_loss(
            pd.DataFrame({"return": returns, "level": 0.05, "var": x[0], "es": x[1]})
        ).mean()

    exact = [stats.norm.isf(0.05), stats.norm.pdf(stats.norm.isf(0.05)) / 0.05]
    assert optimize.fmin(mean_loss, [1, 3], disp=False) == pytest.approx(exact, abs=2e-3)
    assert tail_measures(-returns, np.array([0.05]))[:, 0] == pytest.approx(exact, abs=1e-3)
