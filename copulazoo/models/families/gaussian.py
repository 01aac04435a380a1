"""The Gaussian copula: the dependence of a bivariate normal with correlation θ.

It is symmetric and has no tail dependence.
"""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from copulazoo.models.families.family import Family
from copulazoo.models.special import normal_cdf, normal_quantile

ELLIPTICAL: dict[str, Any] = {
    "link": pt.tanh,
    "bounds": pd.Interval(-1.0, 1.0, closed="neither"),
    "exchangeable": True,
    "tau": lambda theta, **extra: 2 / np.pi * pt.arcsin(theta),
    "theta_from_tau": lambda tau, **extra: pt.sin(np.pi / 2 * tau),
}


def unexplained(theta: Any) -> Any:
    """Return 1 - θ², factored so that it keeps its digits near ±1."""
    return (1 - theta) * (1 + theta)


def _logpdf(u: Any, v: Any, theta: Any) -> Any:
    x, y = normal_quantile(u), normal_quantile(v)
    return (y**2 - pt.log(unexplained(theta)) - (y - theta * x) ** 2 / unexplained(theta)) / 2


def _hfunc(u: Any, v: Any, theta: Any) -> Any:
    return normal_cdf(
        (normal_quantile(v) - theta * normal_quantile(u)) / pt.sqrt(unexplained(theta))
    )


def _hinv(u: Any, w: Any, theta: Any) -> Any:
    return normal_cdf(theta * normal_quantile(u) + pt.sqrt(unexplained(theta)) * normal_quantile(w))


gaussian = Family(
    "gaussian",
    _logpdf,
    hfunc=_hfunc,
    hinv=_hinv,
    spearman_rho=lambda theta: 6 / np.pi * pt.arcsin(theta / 2),
    lower_tail=pt.zeros_like,
    **ELLIPTICAL,
)
