"""Forecasts one day at a time over dates that the fit has not seen.

Nothing looks ahead. Margins and copula are fitted to the rows before a stretch of dates, and those
alone; within the stretch a row is forecast before it is taken in; and each day's random numbers
depend only on its position.
"""

import functools
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from copulazoo.errors import InputError, NumericalError, warn
from copulazoo.forecast import risk, scores
from copulazoo.forecast.candidates import Recipe, recipes_for
from copulazoo.forecast.daily import walk_forward
from copulazoo.forecast.forecaster import Forecaster
from copulazoo.margins.transform import Margins, check_returns, fit_margins
from copulazoo.models.families.family import Family
from copulazoo.models.uniforms import as_frame, row_names, rows_from
from copulazoo.tasks import Progress, as_seed, generator_for, results_of, run_tasks

FEWEST_BEFORE, FEWEST_AFTER, HISTORICAL_WINDOW = 250, 20, 500


@dataclass(frozen=True, eq=False)
class Backtest:
    """The forecasts of a backtest, and the verdicts on them.

    Attributes
    ----------
    forecasts
        The columns ``date``, ``model``, ``level``, the portfolio's simple ``return``, and ``var``
        and ``es`` as positive losses; all in percent.
    log_scores
        Each model's log predictive density of each date's returns.
    """

    forecasts: pd.DataFrame
    log_scores: pd.DataFrame

    @functools.cached_property
    def coverage(self) -> pd.DataFrame:
        """By level and model: the breaches, their two tests, and the joint VaR-ES score.

        A lower score is better, and ``dm_p`` tests it against the first model's.
        """
        return scores.judge_coverage(self.forecasts)

    @functools.cached_property
    def densities(self) -> pd.DataFrame:
        """By model: the summed log score, higher being better, and its test against the first's."""
        return scores.judge_densities(self.log_scores)


def backtest(
    returns: Any,
    split: Any,
    *,
    weights: Any = None,
    families: Sequence[str | Family] = ("student",),
    dynamics: Sequence[str] | None = None,
    margins: str = "garch",
    refit: int | None = None,
    levels: Sequence[float] = risk.LEVELS,
    sampler: str = "collapsed",
    draws: int = 1000,
    random_seed: int | np.random.Generator = 0,
    executor: Executor | None = None,
) -> Backtest:
    """Fit before a date, and from it on forecast a portfolio's risk one day at a time.

    Historical simulation, over the last 500 days, stands beside the models.

    Parameters
    ----------
    returns
        100 times the differences of log prices, a column a series. More than two make a vine.
    split
        The first date, or row label, to forecast.
    weights, levels
        As for `risk_measures`. The portfolio is rebalanced every day.
    families, dynamics
        The models: each family with each dynamics, by default stochastic, static and, for two
        series, gas.
    margins
        ``"garch"``, ``"sv"`` or ``"normal"``.
    refit
        Fit again, to all rows so far, after every so many days. By default never.
    sampler, draws, random_seed
        See `sample`.
    executor
        Where the fits run; by default here, in turn. The results do not depend on it.

    Returns
    -------
    Backtest
    """
    frame = as_frame(returns, "returns").rename(columns=str)
    recipes = recipes_for(
        frame.shape[1], families, dynamics or usual_dynamics(frame), margins, sampler, draws
    )
    plan = Plan.checked(frame, split, weights, levels, refit)
    return plan.run(recipes, margins, as_seed(random_seed), executor, Progress())


def usual_dynamics(returns: pd.DataFrame) -> list[str]:
    """Return the dynamics that are set side by side unless others are asked for."""
    return ["stochastic", "static", "gas"][: 3 if returns.shape[1] == 2 else 2]


@dataclass(frozen=True)
class Plan:
    """The returns, the portfolio, and the stretches of rows that are forecast from one fit."""

    returns: pd.DataFrame
    weights: np.ndarray
    levels: np.ndarray
    stretches: list[range]

    @classmethod
    def checked(
        cls,
        returns: pd.DataFrame,
        split: Any,
        weights: Any,
        levels: Sequence[float],
        refit: int | None,
    ) -> "Plan":
        """Refuse what cannot be backtested."""
        shares, total = risk.as_weights(weights, list(returns)), len(returns)
        before = total - int(rows_from(returns, split).sum())
        span = " to ".join(row_names(returns, np.arange(total) == at) for at in (0, total - 1))
        if before in (0, total):
            raise InputError(
                f"The split, {str(split).removesuffix(' 00:00:00')}, is outside the data, which "
                f"run from {span}."
            )
        if before < FEWEST_BEFORE or total - before < FEWEST_AFTER:
            raise InputError(
                f"The split leaves too few dates: {before} before it and {total - before} from it "
                f"on. A backtest needs {FEWEST_BEFORE} and {FEWEST_AFTER}."
            )
        if (bad := ~np.isfinite(returns).all(axis=1)).any():
            raise InputError(
                f"The returns are missing or infinite in row {row_names(returns, bad)}."
            )
        if refit is not None and (not isinstance(refit, int | np.integer) or refit < 1):
            raise InputError(f"refit is a positive number of days, not {refit!r}.")
        check_returns(returns.iloc[:before], "garch")
        stretches = [
            range(at, min(at + (refit or total), total))
            for at in range(before, total, refit or total)
        ]
        return cls(returns, shares, risk.check_levels(levels), stretches)

    def run(
        self,
        recipes: dict[str, Recipe],
        margins: str,
        seed: int,
        executor: Executor | None,
        progress: Progress,
    ) -> Backtest:
        """Fit and forecast. A model that fails in any stretch is reported and left out."""
        starts = {
            row_names(self.returns, np.arange(len(self.returns)) == rows[0]): rows
            for rows in self.stretches
        }
        fits = {
            date: functools.partial(
                fit_margins,
                self.returns.iloc[: rows[0]],
                margins,
                random_seed=generator_for(seed, date),
            )
            for date, rows in starts.items()
        }
        fitted = results_of(
            progress.track(run_tasks(fits, executor), "Margins", len(fits)), progress
        )
        tasks = {
            (name, date): functools.partial(
                _forecast_stretch,
                fitted[date],
                recipe,
                self.returns.iloc[rows],
                self.weights,
                self.levels,
                generator_for(seed, name, date),
            )
            for date, rows in starts.items()
            for name, recipe in recipes.items()
            if date in fitted
        }
        results = results_of(
            progress.track(run_tasks(tasks, executor), "Forecasting", len(tasks)), progress
        )
        whole = [name for name in recipes if all((name, date) in results for date in starts)]
        if not whole:
            raise NumericalError("No model could forecast every date; see the warnings.")
        risks, log_scores = (
            {n: np.concatenate([results[n, date][k] for date in starts]) for n in whole}
            for k in (0, 1)
        )
        first, portfolio = (
            self.stretches[0][0],
            risk.simple_returns(self.returns.to_numpy()) @ self.weights,
        )
        risks["historical"] = np.array(
            [
                risk.tail_measures(-portfolio[max(t - HISTORICAL_WINDOW, 0) : t], self.levels)
                for t in range(first, len(portfolio))
            ]
        )
        dates = self.returns.index[first:].rename("date")
        tables = [
            pd.DataFrame(
                {
                    "date": dates,
                    "model": name,
                    "level": level,
                    "return": portfolio[first:],
                    "var": var,
                    "es": es,
                }
            )
            for name, by_day in risks.items()
            for level, (var, es) in zip(self.levels, by_day.T, strict=True)
        ]
        forecasts = pd.concat(tables).sort_values("date", kind="stable", ignore_index=True)
        return Backtest(forecasts, pd.DataFrame(log_scores, dates))


def _forecast_stretch(
    margins: Margins,
    recipe: Recipe,
    returns: pd.DataFrame,
    weights: np.ndarray,
    levels: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    for_fit, for_days = rng.spawn(2)
    fit, model = recipe.fit(margins.uniforms, for_fit)
    risks, log_scores, stale = walk_forward(
        Forecaster(margins, fit, models=model), returns.to_numpy(), weights, levels, for_days
    )
    if stale.any():
        warn(
            "Its parameter draws went stale at "
            f"{row_names(returns, np.arange(len(stale)) == stale.argmax())}, when a refit was due."
        )
    return risks, log_scores
