"""AR(1)-GJR-GARCH(1,1) margins with Student errors, fitted by `arch`.

Volatility clusters, and rises more after a fall than after a gain. Dividing each return by its
predicted volatility leaves shocks that are close to independent, and their CDF is the uniform.
"""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.special import betaln, ndtr, ndtri, stdtr, stdtrit

from copulazoo.errors import NumericalError, warn
from copulazoo.margins.fitted import FittedMargin
from copulazoo.margins.pareto import pareto_margin


@dataclass(frozen=True)
class GarchOutlook:
    """The mean and the variance of the next return, and the parameters that move them."""

    mean: Any
    variance: Any
    nu: float = np.inf
    constant: float = 0.0
    lag: float = 0.0
    omega: float = 0.0
    alpha: float = 0.0
    gamma: float = 0.0
    beta: float = 1.0

    @property
    def _scale(self) -> Any:
        return np.sqrt(self.variance * (1 - 2 / self.nu))

    def quantile(self, u: np.ndarray) -> np.ndarray:
        """Return the returns that have these uniforms."""
        return self.mean + self._scale * _student_quantile(self.nu)(u)

    def score(self, r: float) -> tuple[float, float]:
        """Return the uniform and the log-density of a return."""
        z = ((r - self.mean) / self._scale).item()
        nu = min(self.nu, 1e12)  # as good as normal
        density = -betaln(nu / 2, 0.5) - (math.log(nu) + (nu + 1) * math.log1p(z * z / nu)) / 2
        return stdtr(self.nu, z), density - np.log(self._scale).item()

    def after(self, r: np.ndarray) -> "GarchOutlook":
        """Return the outlook of the day after."""
        error = r - self.mean
        variance = (
            self.omega
            + (self.alpha + self.gamma * (error < 0)) * error**2
            + self.beta * self.variance
        )
        return replace(self, mean=self.constant + self.lag * r, variance=variance)


@functools.lru_cache(maxsize=64)
def _student_quantile(nu: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return a spline in the normal score, which is far quicker than the exact quantile."""
    scores = np.linspace(-7, 7, 561)
    spline = CubicSpline(scores, -np.sign(scores) * np.arcsinh(stdtrit(nu, ndtr(-np.abs(scores)))))
    return lambda u: np.sinh(spline(ndtri(u)))


def in_own_unit(returns: pd.Series) -> tuple[pd.Series, float]:
    """Return a series over its deviation, rounded so that no unit shows; and that deviation."""
    return (returns / returns.std()).round(9), float(returns.std())


def _fit(returns: pd.Series) -> tuple[pd.Series, GarchOutlook]:
    """Return the shocks, which have unit variance, and the outlook after the last date."""
    from arch import arch_model  # slow to import

    series, unit = in_own_unit(returns)
    padded = np.append(series.mean(), series)  # a lag for the first date, so that it is kept
    kinds: dict[str, Any] = {"mean": "AR", "vol": "GARCH", "dist": "t"}
    model = arch_model(padded, lags=1, p=1, o=1, q=1, rescale=False, **kinds)
    with warnings.catch_warnings():  # `arch` changes the global filters
        fit = model.fit(disp="off", show_warning=False, options={"maxiter": 500})
    if fit.convergence_flag:
        warn(
            f"The GARCH fit of {returns.name} did not converge "
            f"({fit.optimization_result.message}); try other margins."
        )
    if not np.isfinite(shocks := np.asarray(fit.std_resid)[1:]).all():
        raise NumericalError(f"The GARCH fit of {returns.name} failed; try other margins.")
    constant, lag, omega, alpha, gamma, beta, nu = fit.params
    mean, deviation = unit * (padded[-1] - fit.resid[-1]), unit * fit.conditional_volatility[-1]
    last = GarchOutlook(
        mean, deviation**2, nu, unit * constant, lag, unit**2 * omega, alpha, gamma, beta
    )
    return pd.Series(shocks, returns.index, name=returns.name), last.after(returns.to_numpy()[-1:])


def garch_margin(returns: pd.Series, rng: np.random.Generator) -> FittedMargin:
    """Return the Student CDF of the shocks."""
    shocks, law = _fit(returns)
    shape = f"alpha {law.alpha:.3f}, gamma {law.gamma:.3f}, beta {law.beta:.3f}, nu {law.nu:.1f}"
    return FittedMargin(
        stdtr(law.nu, shocks / np.sqrt(1 - 2 / law.nu)), f"AR(1)-GJR-GARCH-t with {shape}", law
    )


def garch_pareto_margin(
    returns: pd.Series, rng: np.random.Generator, **options: Any
) -> FittedMargin:
    """Return the CDF of the shocks under Pareto tails."""
    margin = pareto_margin(_fit(returns)[0], rng, **options)
    return replace(margin, summary=f"AR(1)-GJR-GARCH residuals with {margin.summary}")


def normal_margin(returns: pd.Series, rng: np.random.Generator) -> FittedMargin:
    """Return the CDF of a normal law whose mean and variance never change."""
    mean, sd = returns.mean(), returns.std()
    summary = f"normal with mean {mean:.3g} and deviation {sd:.3g}"
    return FittedMargin(
        ndtr((returns - mean) / sd), summary, GarchOutlook(mean, np.array([sd**2]), constant=mean)
    )
