"""Na & Kwon's margins: the ranked residuals of a long autoregression.

Any invertible ARMA process is an autoregression of infinite order, so one whose order grows with
the sample, as ⌊(log n)²⌋, whitens it without a model having to be chosen.
"""

import math

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from copulazoo.margins.fitted import FittedMargin


def sieve_order(n: int) -> int:
    """Return the order of the autoregression for n returns."""
    return math.floor(math.log(n) ** 2)


def autoregression_residuals(values: np.ndarray, order: int) -> np.ndarray:
    """Regress each value but the first `order` on those before it, by least squares."""
    windows = sliding_window_view(values, order + 1)
    lags, target = windows[:, :-1], windows[:, -1]
    return target - lags @ np.linalg.lstsq(lags.T @ lags, lags.T @ target)[0]


def sieve_margin(returns: pd.Series, rng: np.random.Generator) -> FittedMargin:
    """Rank the residuals. Values before the first date are taken at the mean, so none is lost."""
    order = sieve_order(len(returns))
    residuals = autoregression_residuals(
        np.append(np.zeros(order), returns - returns.mean()), order
    )
    ranks = pd.Series(residuals, returns.index).rank() / (len(returns) + 1)
    return FittedMargin(ranks, f"ranked residuals of an AR({order})")
