"""A quick check that a copula's data are what it assumes: uniform, and independent over time.

It is meant for gross failures, such as ranks of returns whose volatility clusters, so it asks for
both a tiny p-value and an effect that matters. `copulazoo.check_margins` has the finer tests.
"""

import numpy as np
import pandas as pd
from scipy import stats

from copulazoo._compat import Fit, groups_of

_LEVEL, _LAGS = 1e-4, 10
_LARGE_DISTANCE, _LARGE_CORRELATION = 0.05, 0.15


def uniformity_warnings(fit: Fit) -> list[str]:
    """Describe each margin of a fit that is plainly wrong."""
    pairs = [
        data
        for data in groups_of(fit)["observed_data"].data_vars.values()
        if data.shape[1:] == (2,)
    ]
    uniform = [data for data in pairs if data.min() > 0 and data.max() < 1]
    return [
        message for data in uniform for message in margin_warnings(pd.DataFrame(data.to_pandas()))
    ]


def margin_warnings(u: pd.DataFrame) -> list[str]:
    """Describe each column of uniforms that is plainly wrong."""
    from statsmodels.tsa.stattools import acf, q_stat  # slow to import

    messages = []
    for name, column in u.items():
        test = stats.kstest(column, "uniform")
        if test.pvalue < _LEVEL and test.statistic > _LARGE_DISTANCE:
            messages.append(
                f"The uniforms of {name} are not uniform (Kolmogorov-Smirnov distance "
                f"{test.statistic:.2f})."
            )
        for what, series in (("levels", column), ("sizes", np.abs(column - 0.5))):
            if len(series) <= 5 * _LAGS or np.ptp(series) == 0:
                continue
            correlations = acf(series, nlags=_LAGS)[1:]
            pvalue = q_stat(correlations, len(series))[1][-1]
            if pvalue < _LEVEL and (largest := np.abs(correlations).max()) > _LARGE_CORRELATION:
                messages.append(
                    f"The uniforms of {name} are not independent: their {what} have an "
                    f"autocorrelation of {largest:.2f}."
                )
    return [f"{message} The ranking may mislead; try other margins." for message in messages]
