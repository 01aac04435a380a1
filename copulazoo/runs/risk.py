"""The jobs of a risk desk: tomorrow's forecast, and a backtest."""

import functools
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from copulazoo._compat import groups_of, make_fit
from copulazoo.data import folder as folders
from copulazoo.data.panel import Panel
from copulazoo.data.writing import write_csv
from copulazoo.errors import InputError, NumericalError
from copulazoo.forecast.backtesting import Backtest, Plan, usual_dynamics
from copulazoo.forecast.candidates import Recipe, recipes_for
from copulazoo.forecast.forecaster import Forecaster
from copulazoo.forecast.risk import LEVELS, as_weights
from copulazoo.runs.inputs import prepare_uniforms, split_date
from copulazoo.tasks import Progress, generator_for, results_of, run_tasks
from copulazoo.vines.vine import Vine

_OUTPUTS = (
    "report.html",
    "forecast.csv",
    "fan.png",
    "backtest.csv",
    "coverage.csv",
    "densities.csv",
    "breaches.png",
)


@dataclass(frozen=True)
class Choices:
    """What the user chose, but for the data and the dates."""

    weights: list[float] | None
    families: list[str]
    dynamics: list[str]
    margins: str
    sampler: str
    draws: int
    seed: int

    def recipes(self, panel: Panel, dynamics: Sequence[str]) -> dict[str, Recipe]:
        """Check the choices against the panel, and return the models by name."""
        try:
            recipes = recipes_for(
                panel.table.shape[1],
                self.families,
                self.dynamics or dynamics,
                self.margins,
                self.sampler,
                self.draws,
            )
            as_weights(self.weights, list(panel.table))
        except InputError as error:
            raise InputError(f"{panel.source}: {error}") from None
        return recipes

    def claim(self, panel: Panel, out: Path | None, run: str, **more: Any) -> dict[str, Any]:
        """Return the run's settings, once the folder is known to be its own."""
        identity = {"run": run, "data": folders.fingerprint(panel.table), **asdict(self), **more}
        if out:
            folders.claim(out, identity, _OUTPUTS)
        return identity


def fit_forecaster(
    panel: Panel, choices: Choices, executor: Executor | None, progress: Progress
) -> Forecaster:
    """Fit the margins and every model to all the returns."""
    recipes = choices.recipes(panel, ["stochastic"])
    if panel.table.shape[1] > 2 and len(recipes) > 1:
        raise InputError(
            "Vines cannot be averaged; give --dynamics stochastic or --dynamics static."
        )
    margins = prepare_uniforms(
        panel, {"margins": choices.margins}, choices.seed, executor, progress
    )[0]
    tasks = {
        name: functools.partial(_fit, recipe, margins.uniforms, generator_for(choices.seed, name))
        for name, recipe in recipes.items()
    }
    results = results_of(
        progress.track(run_tasks(tasks, executor), "Fitting", len(tasks)), progress
    )
    if not results:
        raise NumericalError("No model could be fitted; see the warnings.")
    fits = {name: results[name] for name in tasks if name in results}
    return Forecaster(
        margins, {n: fit if isinstance(fit, Vine) else make_fit(fit) for n, fit in fits.items()}
    )


def _fit(recipe: Recipe, u: pd.DataFrame, rng: np.random.Generator) -> Any:
    fit = recipe.fit(u, rng)[0]
    return fit if isinstance(fit, Vine) else groups_of(fit)


def run_backtest(
    panel: Panel,
    choices: Choices,
    split: str,
    refit: int | None,
    out: Path | None,
    executor: Executor | None,
    progress: Progress,
) -> tuple[Backtest, dict[str, Any]]:
    """Run a backtest; return it, and its settings."""
    recipes, date = choices.recipes(panel, usual_dynamics(panel.table)), split_date(panel, split)
    try:
        plan = Plan.checked(panel.table, date, choices.weights, LEVELS, refit)
    except InputError as error:
        raise InputError(f"{panel.source}: {error}") from None
    identity = choices.claim(panel, out, "backtest", split=str(date), refit=refit)
    return plan.run(recipes, choices.margins, choices.seed, executor, progress), identity


def write_tables(result: Backtest, out: Path) -> None:
    """Write a backtest's forecasts and verdicts."""
    write_csv(out / "backtest.csv", result.forecasts.set_index("date"))
    write_csv(out / "coverage.csv", result.coverage)
    write_csv(out / "densities.csv", result.densities)
