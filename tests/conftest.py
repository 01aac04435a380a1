"""Data and fits that many tests share, and the rule that no warning goes unnoticed."""

import os
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import copulazoo as cz
from tests.reference import quiet_sample

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def market_data():
    folder = Path(os.environ.get("COPULAZOO_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "kospi_hsce_pit.csv").exists():
        pytest.skip("the market data may not be redistributed; COPULAZOO_DATA names their folder")
    return folder


@pytest.fixture(scope="session")
def paper_uniforms(market_data):
    return pd.read_csv(market_data / "kospi_hsce_pit.csv", index_col=0, parse_dates=True)


@pytest.fixture(scope="session")
def paper_returns(market_data):
    closes = pd.read_csv(market_data / "kospi_hsce_close.csv", index_col=0, parse_dates=True)
    return 100 * np.log(closes).diff().dropna()


@pytest.fixture(scope="session")
def uniforms():
    u = cz.simulate("gaussian", 600, mu=0.7, phi=0.95, sigma=0.2, random_seed=1)["u"]
    return pd.DataFrame(u.values, pd.bdate_range("2015-01-01", periods=600), ["A", "B"])


@pytest.fixture(scope="session")
def fit(uniforms):
    return quiet_sample(cz.stochastic_copula(uniforms, "gaussian"), "collapsed")


@pytest.fixture(scope="session")
def static_fit(uniforms):
    return quiet_sample(cz.static_copula(uniforms, "gaussian"))


@pytest.fixture(scope="session")
def prices():
    """Three invented markets of 500 days, with clustered volatility and moving dependence."""
    rng = np.random.default_rng(7)
    common = rng.standard_normal((500, 1))
    load = 0.65 + 0.3 * np.sin(np.arange(500) / 40)[:, None]
    shocks = load * common + np.sqrt(1 - load**2) * rng.standard_normal((500, 3))
    returns, variance = np.empty((500, 3)), np.ones(3)
    for t, shock in enumerate(shocks):
        returns[t] = np.sqrt(variance) * shock
        variance = 0.05 + 0.1 * returns[t] ** 2 + 0.85 * variance
    dates = pd.bdate_range("2020-01-01", periods=500, name="Date")
    levels = 1500 * np.exp(returns.cumsum(axis=0) / 100)
    return pd.DataFrame(levels, dates, ["North", "South", "West"]).round(2)
