"""Each series through its own CDF, which leaves only the dependence between them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from copulazoo.errors import InputError
from copulazoo.margins.fitted import FittedMargin
from copulazoo.margins.garch import garch_margin, garch_pareto_margin, normal_margin
from copulazoo.margins.pareto import pareto_margin
from copulazoo.margins.sieve import sieve_margin
from copulazoo.margins.volatility import volatility_margin
from copulazoo.models.uniforms import as_frame, check_unit_interval, check_varies, row_names
from copulazoo.models.volatility import warn_of_zeros


def _rank_margin(returns: pd.Series, rng: np.random.Generator) -> FittedMargin:
    return FittedMargin(returns.rank() / (len(returns) + 1), "ranks over n + 1")


# Each margin, with the fewest returns that it can be fitted to.
MARGINS: dict[str, tuple[Callable[..., FittedMargin], int]] = {
    "garch": (garch_margin, 50),
    "sv": (volatility_margin, 50),
    "sieve": (sieve_margin, 50),
    "gpd": (pareto_margin, 41),
    "garch-gpd": (garch_pareto_margin, 50),
    "ranks": (_rank_margin, 2),
    "normal": (normal_margin, 2),
}


@dataclass(frozen=True, eq=False)
class Margins:
    """The fitted margins of some series.

    Attributes
    ----------
    uniforms
        What `to_uniform` returns.
    """

    uniforms: pd.DataFrame
    _fitted: tuple[FittedMargin, ...]


def to_uniform(
    returns: Any,
    margins: str = "garch",
    *,
    quantiles: tuple[float, float] | None = None,
    thresholds: Any = None,
    random_seed: int | np.random.Generator = 0,
) -> pd.DataFrame:
    """Turn returns into uniforms, one series at a time.

    Parameters
    ----------
    returns
        A row a date and a column a series, in any unit. A missing value stays missing.
    margins
        ``"garch"``: AR(1)-GJR-GARCH(1,1) with Student errors. ``"sv"``: stochastic volatility with
        Student errors and leverage, after an AR(1) filter if the Ljung-Box test calls for one.
        ``"garch-gpd"``: GARCH residuals with generalised Pareto tails. The rest leave volatility
        clustering in. ``"gpd"``: returns with such tails. ``"sieve"``: the ranked residuals of an
        AR(⌊(log n)²⌋). ``"ranks"``: mid-ranks over n + 1. ``"normal"``: one normal law.
    quantiles, thresholds
        Where the Pareto tails begin: two levels, by default (0.1, 0.9); or two values, or a pair
        of them for each series by name.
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
    tails = {"quantiles": quantiles, "thresholds": thresholds}
    return fit_margins(returns, margins, **tails, random_seed=random_seed).uniforms


def fit_margins(
    returns: Any,
    margins: str = "garch",
    *,
    quantiles: tuple[float, float] | None = None,
    thresholds: Any = None,
    random_seed: int | np.random.Generator = 0,
) -> Margins:
    """Fit each series' margin, and keep what a `Forecaster` needs of it.

    Parameters
    ----------
    returns, margins, quantiles, thresholds, random_seed
        As for `to_uniform`. For forecasts the returns are 100 times the differences of log prices,
        and the margins are ``"garch"``, ``"sv"`` or ``"normal"``.

    Returns
    -------
    Margins
    """
    frame = as_frame(returns, "returns")
    check_returns(frame, margins)
    options = [_tail_options(name, margins, quantiles, thresholds) for name in frame]
    columns = [column.dropna() for _, column in frame.items()]
    for column in columns:
        warn_of_zeros(column)
    rngs = np.random.default_rng(random_seed).spawn(len(columns))
    fitted = [
        MARGINS[margins][0](c, rng, **own)
        for c, rng, own in zip(columns, rngs, options, strict=True)
    ]
    return join_margins(frame, fitted)


def join_margins(returns: pd.DataFrame, fitted: list[FittedMargin]) -> Margins:
    """Put the margins of a table's columns side by side."""
    values = np.column_stack([margin.uniforms.reindex(returns.index) for margin in fitted])
    u = check_unit_interval(
        pd.DataFrame(values, returns.index, returns.columns), allow_missing=True
    )
    u.attrs["margins"] = {str(name): m.summary for name, m in zip(returns, fitted, strict=True)}
    return Margins(u, tuple(fitted))


def _tail_options(name: Any, margins: str, quantiles: Any, thresholds: Any) -> dict[str, Any]:
    if isinstance(thresholds, Mapping) and name not in thresholds:
        raise InputError(f"The thresholds have no pair for {name!r}.")
    given = {
        "quantiles": quantiles,
        "thresholds": thresholds[name] if isinstance(thresholds, Mapping) else thresholds,
    }
    options = {key: value for key, value in given.items() if value is not None}
    if len(options) > margins.endswith("gpd"):
        raise InputError(
            "Give quantiles or thresholds, not both, and only for gpd or garch-gpd margins."
        )
    return options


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
                f"Too few rows: {name} has {count} returns, and {margins} margins need at least "
                f"{fewest}."
            )
    check_varies(frame, by_rank=False)
