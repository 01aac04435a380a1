"""Paths, residuals, pairwise tests and chain checks against plain computations."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import copulazoo as cz
from tests.reference import Z, dense_filter, quiet_sample


@pytest.fixture(scope="module")
def pinned(uniforms):
    priors = {"mu": pm.Normal.dist(0.7, 1e-5), "phi": 0.9, "sigma": 0.2}
    model = cz.stochastic_copula(uniforms[:150], "gaussian", priors=priors)
    fit = quiet_sample(model, "collapsed", draws=100)
    return fit, model, dense_filter(uniforms[:150], "gaussian", 0.7, 0.9, 0.2)


@pytest.mark.parametrize("kind", ["smoothed", "filtered", "predictive"])
def test_paths_and_bands(pinned, kind):
    fit, model, (grid, _, kinds) = pinned
    summary, tau = cz.paths(fit, kind, model=model), 2 / np.pi * np.arcsin(np.tanh(grid))
    found = summary["tau"].to_pandas()
    assert found["mean"].values == pytest.approx(kinds[kind] @ tau, abs=3e-3)
    lower = [np.interp(0.05, np.cumsum(p) - p / 2, tau) for p in kinds[kind]]
    assert found["lower"].values == pytest.approx(lower, abs=6e-3)
    rho = kinds[kind] @ (6 / np.pi * np.arcsin(np.tanh(grid) / 2))
    assert summary["spearman_rho"].sel(statistic="mean").values == pytest.approx(rho, abs=4e-3)


def test_residuals_come_from_the_predictive_distribution(uniforms, pinned):
    fit, model, (grid, _, kinds) = pinned
    x, y = stats.norm.ppf(uniforms[:150].values.T)[..., None]
    h = stats.norm.cdf((y - np.tanh(grid) * x) * np.cosh(grid))
    found = cz.goodness_of_fit(fit, model=model).residuals["residual"]
    assert found.values == pytest.approx((kinds["predictive"] * h).sum(axis=1), abs=1e-4)


def test_goodness_of_fit_sees_dynamics_that_a_constant_copula_misses(fit, static_fit):
    assert cz.goodness_of_fit(static_fit).tests.loc["dynamics", "pvalue"] < 1e-4
    assert cz.goodness_of_fit(fit).pvalue > 1e-4


def test_rivers_vuong_is_the_newey_west_t_statistic(uniforms, fit, static_fit):
    means = {name: float(fit["posterior"][name].mean()) for name in ("mu", "phi", "sigma")}
    constant = np.tanh(float(static_fit["posterior"]["mu"].mean()))
    gains = dense_filter(uniforms, "gaussian", **means)[1] - cz.family("gaussian").logpdf(
        *uniforms.values.T, constant
    )
    assert cz.sequential_log_ratio(fit, static_fit).values == pytest.approx(
        gains.cumsum(), abs=1e-3
    )
    d = gains - gains.mean()
    variance = d @ d + 2 * sum((1 - k / 4) * d[k:] @ d[:-k] for k in (1, 2, 3))
    result = cz.rivers_vuong(fit, static_fit, lags=3)
    assert result.statistic == pytest.approx(gains.sum() / np.sqrt(variance), abs=1e-3)
    assert result.pvalue == pytest.approx(2 * stats.norm.sf(result.statistic))


def test_the_nested_bayes_factor_agrees_with_the_evidences(uniforms):
    fits = [
        quiet_sample(cz.stochastic_copula(uniforms[:60], n), "collapsed")
        for n in ("gaussian", "student")
    ]
    with cz.errors.collected_warnings():
        factor, (a, b) = cz.jacquier_polson_rossi(fits[1]), map(cz.log_evidence, fits)
    se = (factor.interval[1] - factor.value) / 1.96
    assert abs(factor.value - (a.value - b.value)) < Z * np.linalg.norm([se, a.se, b.se]) < 0.5


def test_geweke_sees_a_drift(fit):
    assert cz.geweke(fit).abs().max(axis=None) < Z
    drifting = fit.copy()
    drifting["posterior"]["mu"] = fit["posterior"]["mu"] + 0.3 * (np.arange(1000) < 100)
    assert cz.geweke(drifting).loc["mu"].min() > Z
