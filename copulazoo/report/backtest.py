"""A backtest's plot of breaches, its tables and its report."""

import functools
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from copulazoo.errors import InputError
from copulazoo.forecast.backtesting import Backtest
from copulazoo.report.forecast import SIGN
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
        f"{SIGN} Kupiec's test is of the number of breaches, and Christoffersen's of their "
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
