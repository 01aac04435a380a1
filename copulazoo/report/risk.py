"""The fan chart of a forecast, the breaches of a backtest, and their reports."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from copulazoo.errors import InputError
from copulazoo.forecast.backtesting import Backtest
from copulazoo.forecast.risk import portfolio_returns
from copulazoo.report.page import Section, picture, write_page
from copulazoo.report.plots import plot_sequential_ratio
from copulazoo.report.style import (
    ACCENT,
    INK,
    MUTED,
    add_legend,
    axes_or_new,
    label_time,
    new_figure,
    save_figure,
)
from copulazoo.report.verdict import pvalue_text

_FAN = (0.98, 0.9, 0.5)
_SIGN = "VaR and ES are losses, so positive, in percent of the portfolio's value."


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


def plot_breaches(
    result: Backtest, model: str, level: float = 0.01, *, ax: Axes | None = None
) -> Axes:
    """Plot a portfolio's daily returns against one model's value at risk, and mark the breaches.

    Parameters
    ----------
    result
        What `backtest` returns.
    model, level
        Which of its forecasts.
    ax
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = result.forecasts
    days = table[(table["model"] == model) & (table["level"] == level)].set_index("date")
    if days.empty:
        raise InputError(
            f"There are no forecasts of {model!r} at {level}; the models are "
            f"{', '.join(table['model'].unique())}."
        )
    ax, breaches = axes_or_new(ax), days["return"][days["return"] < -days["var"]]
    ax.plot(days.index, days["return"], color=MUTED, linewidth=0.4)
    (line,) = ax.plot(days.index, -days["var"], color=INK, linewidth=1)
    marks = ax.scatter(breaches.index, breaches, 26, ACCENT, marker="x", zorder=3)
    add_legend(ax, [line, marks], [f"{level:.0%} VaR of {model}", f"{len(breaches)} breaches"])
    ax.set_ylabel("portfolio return (%)")
    label_time(ax, days.index)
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
        f"{_SIGN} In a joint crash every series {event}. Monte Carlo errors are in brackets.",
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


def backtest_tables(result: Backtest) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the densities' and the breaches' tables as text."""
    densities, coverage = result.densities, result.coverage
    first = (
        densities[["log_score", "difference", "dm"]]
        .map("{:.2f}".format)
        .set_axis(["log score", "difference", "DM"], axis=1)
    )
    second = {
        "breaches": coverage["breaches"],
        "expected": coverage["expected"].map("{:.1f}".format),
        "Kupiec p": coverage["kupiec_p"].map(pvalue_text),
        "Christoffersen p": coverage["christoffersen_p"].map(pvalue_text),
        "VaR-ES score": coverage["var_es_score"].map("{:.3f}".format),
        "DM p": coverage["dm_p"].map(pvalue_text),
    }
    return (
        first.assign(**{"DM p": densities["dm_p"].map(pvalue_text)}).replace("nan", "-"),
        pd.DataFrame(second).replace("nan", "-").rename(index="{:.0%}".format, level="level"),
    )


def describe_backtest(result: Backtest) -> list[str]:
    """Say which model won by each score, and whose breaches fail a test."""
    coverage, dates = result.coverage, result.log_scores.index
    winners = (
        f"{rows.droplevel(0).idxmin()} at {level:.0%}"
        for level, rows in coverage["var_es_score"].dropna().groupby("level")
    )
    failing = coverage.index[(coverage[["kupiec_p", "christoffersen_p"]] < 0.05).any(axis=1)]
    listed = ", ".join(f"{model} at {level:.0%}" for level, model in failing)
    return [
        f"Over {len(dates)} days, {result.densities['log_score'].idxmax()} has the best log score. "
        f"The best VaR-ES score is that of {' and of '.join(winners)}.",
        f"The breaches fail a test at 5% for {listed}."
        if listed
        else "No model's breaches fail a test at 5%.",
        f"DM is the Diebold-Mariano test against {result.densities.index[0]}; where its p-value is "
        "large, the difference may be chance.",
    ]


def write_backtest_report(
    result: Backtest, names: list[str], record: dict[str, Any], out: Path
) -> None:
    """Write ``report.html`` and ``breaches.png``."""

    def draw(model: str, figure: Any) -> None:
        plot_breaches(result, model, level, ax=figure.subplots())

    models, level = result.forecasts["model"].unique(), result.forecasts["level"].min()
    figure = new_figure(9, 2.6 * len(models))
    for model, part in zip(models, figure.subfigures(len(models), squeeze=False).flat, strict=True):
        draw(model, part)
    save_figure(figure, out / "breaches.png")
    (densities, coverage), (first, *others) = backtest_tables(result), result.log_scores
    gains = {name: (result.log_scores[first] - result.log_scores[name]).cumsum() for name in others}
    about_density: list[Any] = [
        "The log score sums the log-density that a model gave to each day's returns. Higher is "
        "better.",
        densities,
    ]
    if gains:
        about_density.append(
            picture(
                lambda f: plot_sequential_ratio(gains, ax=f.subplots()),
                f"A line rises where {first} predicted better than the model named.",
            )
        )
    about_tests = (
        f"{_SIGN} Kupiec's test is of the number of breaches, and Christoffersen's of their "
        "independence. A lower VaR–ES score is better."
    )
    sections = [
        Section("Value at risk and expected shortfall", [about_tests, coverage]),
        Section(
            "Breaches",
            [
                picture(
                    functools.partial(draw, m), f"Daily returns, and the forecasts of {m}.", 2.6
                )
                for m in models
            ],
        ),
        Section("Density forecasts", about_density),
    ]
    write_page(
        out / "report.html",
        f"A backtest of {', '.join(names)}",
        describe_backtest(result),
        sections,
        record["warnings"],
        record,
    )
