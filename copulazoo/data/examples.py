"""Prices to try things on, from the `arch` package, so that no download is needed."""

import pandas as pd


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
