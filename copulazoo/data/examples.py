"""Prices to try things on, from the `arch` package, so that no download is needed."""

from pathlib import Path

import pandas as pd

from copulazoo.data.panel import Panel, Selection, make_panel
from copulazoo.data.prices import Reading


def example_prices() -> pd.DataFrame:
    """Return the daily adjusted closes of the S&P 500 and the Nasdaq Composite, 1999 to 2018.

    The data are Yahoo Finance's, as distributed with `arch`.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> list(example_prices())
    ['S&P 500', 'Nasdaq']
    """
    from arch.data import nasdaq, sp500

    closes = {"S&P 500": sp500.load()["Adj Close"], "Nasdaq": nasdaq.load()["Adj Close"]}
    return pd.DataFrame(closes).dropna().rename_axis("date")


def example_panel() -> Panel:
    """Return the last ten years of the example prices, as if they had been read from a file."""
    prices = example_prices().loc["2009":]
    return make_panel([Reading(Path("arch.data"), "", prices, list(prices), {})], Selection())
