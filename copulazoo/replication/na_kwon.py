"""Na & Kwon's Tables 4.1 to 4.3: a copula's parameter from the ranked residuals of a sieve.

The first series is an ARMA(1, 1), and the second an MA(1) in model 1 and an AR(1) in model 2, with
every coefficient 0.5. Their normal shocks are joined by the copula.
"""

import functools
import itertools
from concurrent.futures import Executor

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtri
from scipy.stats import rankdata

from copulazoo.classical.constant import search
from copulazoo.classical.coordinates import coordinates_of
from copulazoo.margins.sieve import autoregression_residuals, sieve_order
from copulazoo.models.families import zoo
from copulazoo.tasks import Progress, generator_for, results_of, run_tasks

THETAS = {
    "gaussian": (0.309, 0.707, 0.951),
    "frank": (1.86, 5.74, 18.2),
    "clayton": (0.5, 2.0, 8.0),
}
SIZES = (100, 200, 400, 800, 1600, 3200)
_BURN_IN = 100


def sieve_study(
    replications: int, seed: int, executor: Executor | None, progress: Progress
) -> pd.DataFrame:
    """Return the mean estimate of each design, and its standard error."""
    designs = [
        (family, model, theta, n)
        for family, thetas in THETAS.items()
        for model, theta, n in itertools.product((1, 2), thetas, SIZES)
    ]
    tasks = {
        d: functools.partial(_design, *d, replications, generator_for(seed, *d)) for d in designs
    }
    results = results_of(
        progress.track(run_tasks(tasks, executor), "Designs", len(tasks)), progress
    )
    index = pd.MultiIndex.from_tuples(designs, names=["family", "model", "theta", "n"])
    return pd.DataFrame([results.get(d, (np.nan, np.nan)) for d in designs], index, ["mean", "se"])


def _design(
    name: str, model: int, theta: float, n: int, replications: int, rng: np.random.Generator
) -> tuple[float, float]:
    family, order, estimates = zoo.family(name), sieve_order(n), []
    space = coordinates_of(family)
    filters = [([1, 0.5], [1, -0.5]), ([1, 0.5], [1]) if model == 1 else ([1], [1, -0.5])]
    for _ in range(replications):
        shocks = ndtri(family.random(theta, _BURN_IN + n, rng)).T
        series = (lfilter(b, a, e)[_BURN_IN:] for (b, a), e in zip(filters, shocks, strict=True))
        # The first dates serve only as lags, as in the paper; `to_uniform` keeps them.
        ranks = [rankdata(autoregression_residuals(y, order)) for y in series]
        u = np.column_stack(ranks) / (n - order + 1)
        estimates.append(space.parameters(search(space, u, space.box).x)[0][0])
    return float(np.mean(estimates)), float(np.std(estimates, ddof=1) / np.sqrt(replications))
