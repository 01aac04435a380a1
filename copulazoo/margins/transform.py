"""Each series through its own CDF, which leaves only the dependence between them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from copulazoo.errors import InputError
from copulazoo.margins.garch import garch_uniforms
from copulazoo.margins.volatility import volatility_uniforms
from copulazoo.models.uniforms import as_frame, check_unit_interval, check_varies, row_names
from copulazoo.models.volatility import warn_of_zeros

Margin = Callable[[pd.Series, np.random.Generator], tuple[pd.Series, str]]


def _ranks(returns: pd.Series, rng: np.random.Generator) -> tuple[pd.Series, str]:
    return returns.rank() / (len(returns) + 1), "ranks over n + 1"


def _unit_free(margin: Margin) -> Margin:
    """Give a margin the series over its deviation, rounded, so that the unit changes nothing."""
    return lambda returns, rng: margin((returns / returns.std()).round(9), rng)


# Each margin, with the fewest returns that it can be fitted to.
MARGINS: dict[str, tuple[Margin, int]] = {
    "garch": (_unit_free(garch_uniforms), 50),
    "sv": (_unit_free(volatility_uniforms), 50),
    "ranks": (_ranks, 2),
}


def to_uniform(
    returns: Any, margins: str = "garch", *, random_seed: int | np.random.Generator = 0
) -> pd.DataFrame:
    """Turn returns into uniforms, one series at a time.

    Parameters
    ----------
    returns
        A row a date and a column a series, in any unit. A missing value stays missing.
    margins
        ``"garch"``: AR(1)-GJR-GARCH(1,1) with Student errors. ``"sv"``: stochastic volatility with
        Student errors and leverage, after an AR(1) filter if the Ljung-Box test calls for one.
        ``"ranks"``: mid-ranks over n + 1, which leave volatility clustering in.
    random_seed
        A seed or a generator for the sampler of ``"sv"``.

    Returns
    -------
    pandas.DataFrame
        With the same dates and columns. ``attrs["margins"]`` describes each series' fit.

    Examples
    --------
    >>> to_uniform([1, 1, 3], "ranks")[0].tolist()
    [0.375, 0.375, 0.75]
    """
    frame = as_frame(returns, "returns")
    check_returns(frame, margins)
    margin, columns = MARGINS[margins][0], [column.dropna() for _, column in frame.items()]
    for column in columns:
        warn_of_zeros(column)
    rngs = np.random.default_rng(random_seed).spawn(len(columns))
    fitted = [margin(column, rng) for column, rng in zip(columns, rngs, strict=True)]
    values = np.column_stack([u.reindex(frame.index) for u, _ in fitted])
    result = check_unit_interval(
        pd.DataFrame(values, frame.index, frame.columns), allow_missing=True
    )
    result.attrs["margins"] = {
        str(name): summary for name, (_, summary) in zip(frame.columns, fitted, strict=True)
    }
    return result


def check_returns(frame: pd.DataFrame, margins: str) -> None:
    """Refuse unknown margins, and returns to which they cannot be fitted."""
    if margins not in MARGINS:
        raise InputError(f"Unknown margins {margins!r}. The margins are {', '.join(MARGINS)}.")
    if (infinite := np.isinf(frame).any(axis=1)).any():
        raise InputError(
            f"The returns are infinite in row {row_names(frame, infinite)}. Is a price zero there?"
        )
    for name, count in frame.count().items():
        if count < (fewest := MARGINS[margins][1]):
            raise InputError(
                f"Too few rows: {name} has {count} returns, and {margins} margins need at least {fewest}."
            )
    check_varies(frame, by_rank=False)
