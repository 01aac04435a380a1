"""A forecast's fan chart, its table and its report."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from copulazoo.forecast.risk import portfolio_returns
from copulazoo.report.page import Section, picture, write_page
from copulazoo.report.style import (
    INK,
    add_legend,
    axes_or_new,
    new_figure,
    save_figure,
)

_FAN = (0.98, 0.9, 0.5)


SIGN = "VaR and ES are losses, so positive, in percent of the portfolio's value."


def plot_fan(draws: xr.Dataset, weights: Any = None, *, ax: Axes | None = None) -> Axes:
    """Plot the central intervals of a portfolio's return from today to each day ahead.

    Parameters
    ----------
    draws, weights
        As for `risk_measures`.
    ax
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    returns = np.pad(portfolio_returns(draws, weights), ((0, 0), (1, 0)))
    ax, days = axes_or_new(ax), np.arange(returns.shape[1])
    handles: list[Any] = [
        ax.fill_between(
            days,
            *np.quantile(returns, [(1 - mass) / 2, (1 + mass) / 2], axis=0),
            color=shade,
            linewidth=0,
        )
        for mass, shade in zip(_FAN, ("#d9e2ea", "#a9bccc", "#6f8ea9"), strict=True)
    ]
    handles += ax.plot(days, np.median(returns, axis=0), color=INK)
    add_legend(ax, handles, [*(f"{mass:.0%}" for mass in _FAN), "median"], columns=4)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlim=(0, days[-1]), xlabel="trading days ahead", ylabel="portfolio return (%)")
    return ax


def risk_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return the risk of the first and the last day, and of every fifth, as text."""
    days = table.index.get_level_values("horizon")
    rows = table[(days == 1) | (days % 5 == 0) | (days == days.max())]
    names = {"var": ("VaR", 2), "es": ("ES", 2), "joint_crash": ("joint crash", 4)}
    columns = {
        title: [
            f"{value:.{digits}f} ({se:.{digits}f})"
            for value, se in zip(rows[key], rows[f"{key}_se"], strict=True)
        ]
        for key, (title, digits) in names.items()
    }
    return pd.DataFrame(columns, rows.index).rename(index="{:.0%}".format, level="level")


def describe_forecast(table: pd.DataFrame, crash: float | None) -> list[str]:
    """Say what the last row of the lowest level means."""
    horizon, level = table.index.levels[0].max(), table.index.levels[1].min()
    row, span = (
        table.loc[horizon, level],
        "the next day" if horizon == 1 else f"the next {horizon} days",
    )
    event = (
        "is in its own tail at that level"
        if crash is None
        else f"falls by more than {abs(crash):g}%"
    )
    return [
        f"Over {span}, there is a {level:.0%} chance of losing more than {row['var']:.2f}%, and "
        f"such a loss averages {row['es']:.2f}%.",
        f"{SIGN} In a joint crash every series {event}. Monte Carlo errors are in brackets.",
    ]


def write_forecast_report(
    draws: xr.Dataset,
    weights: np.ndarray,
    table: pd.DataFrame,
    models: pd.Series,
    lead: list[str],
    record: dict[str, Any],
    out: Path,
) -> None:
    """Write ``report.html`` and ``fan.png``."""

    def draw(figure: Figure) -> None:
        plot_fan(draws, weights, ax=figure.subplots())

    draw(figure := new_figure())
    save_figure(figure, out / "fan.png")
    names = list(draws["series"].values)
    sections = [
        Section(
            "",
            [picture(draw, "Where the portfolio's return will lie, if it is bought now and held.")],
        ),
        Section("Risk", [risk_table(table)]),
        Section("Portfolio", [pd.DataFrame({"weight": weights}, pd.Index(names, name="series"))]),
        Section("Models", ["The forecast averages these.", models.rename_axis("model").to_frame()]),
    ]
    write_page(
        out / "report.html",
        f"The risk of {', '.join(names)}",
        lead,
        sections,
        record["warnings"],
        record,
    )
