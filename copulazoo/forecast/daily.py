"""One-day risk, cheaply enough to repeat for years of dates.

Plain draws spend most of their effort where no loss is. These are Sobol points, shifted at random
each day, and stretched towards both ends of every series with weights that undo the stretch. Two
thousand of them do the work of a few hundred thousand plain draws.
"""

import functools

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from copulazoo.forecast.forecaster import Forecaster
from copulazoo.forecast.risk import simple_returns, tail_measures
from copulazoo.models.families.family import EDGE


@functools.cache
def _points(dimensions: int) -> np.ndarray:
    return qmc.Sobol(dimensions, scramble=False).random(2048 if dimensions <= 3 else 4096)


def next_day_risk(
    forecaster: Forecaster, weights: np.ndarray, levels: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return tomorrow's value at risk and expected shortfall under a forecaster of one model."""
    (model,), d = forecaster._models.values(), len(weights)
    points, stretch = (
        ((_points(model.n_levels) + rng.random(model.n_levels)) % 1).clip(EDGE, 1 - EDGE),
        1 + 0.8 / d,
    )
    scores = ndtri(points[:, :d])
    points[:, :d] = ndtr(stretch * scores).clip(EDGE, 1 - EDGE)
    masses = stretch**d * np.exp((1 - stretch**2) / 2 * (scores**2).sum(axis=1)) / len(points)
    u = next(model.simulate(points, rng))[0]
    returns = [
        outlook.quantile(column) for outlook, column in zip(forecaster._outlooks, u.T, strict=True)
    ]
    return tail_measures(-weights @ simple_returns(np.array(returns)), levels, masses)


def walk_forward(
    forecaster: Forecaster,
    returns: np.ndarray,
    weights: np.ndarray,
    levels: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Forecast each row, and then take it in; return the risk, log score and staleness."""
    risks, scores, stale = [], [], []
    for row in returns:
        risks.append(next_day_risk(forecaster, weights, levels, rng))
        scores.append(forecaster._observe(row))
        stale.append(forecaster.stale)
    return np.array(risks), np.array(scores), np.array(stale)
