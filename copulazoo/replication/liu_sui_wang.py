"""Liu, Sui & Wang's Figures 1 and 2: how fast maximisation by parts nears the exact maximum."""

import functools
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from copulazoo.classical.copula_garch import NAMES, Likelihood
from copulazoo.models.families import zoo
from copulazoo.tasks import Progress, generator_for, results_of, run_tasks

SIZES, ITERATIONS = (30, 100, 1000), 10
_BURN_IN = 100


def simulate_returns(n: int, rho: float, rng: np.random.Generator) -> np.ndarray:
    """Draw two GARCH(1,1) series with ω = 0.1, β = 0.1 and γ = 0.8, and correlated shocks."""
    returns, variance = (
        rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], _BURN_IN + n),
        np.ones(2),
    )
    for row in returns:
        row *= np.sqrt(variance)
        variance = 0.1 + 0.1 * row**2 + 0.8 * variance
    return returns[_BURN_IN:]


def parts_study(
    replications: int, seed: int, executor: Executor | None, progress: Progress
) -> pd.DataFrame:
    """Return, by size and iteration, how far the estimate by parts is from the exact one.

    The columns are each parameter's mean distance, the median of the largest of those distances,
    and the share of samples in which all are under 0.001.
    """
    tasks = {
        (n,): functools.partial(_distances, n, replications, generator_for(seed, n)) for n in SIZES
    }
    results = results_of(progress.track(run_tasks(tasks, executor), "Sizes", len(tasks)), progress)
    tables = {}
    for (n,), distances in sorted(results.items()):
        table = pd.DataFrame(distances.mean(axis=0), range(1, ITERATIONS + 1), [*NAMES, "rho"])
        largest = distances.max(axis=2)
        tables[n] = table.assign(
            median=np.median(largest, axis=0), arrived=(largest < 1e-3).mean(axis=0)
        )
    return pd.concat(tables, names=["n", "iteration"])


def _distances(n: int, replications: int, rng: np.random.Generator) -> np.ndarray:
    distances = []
    for _ in range(replications):
        likelihood = Likelihood(simulate_returns(n, 0.5, rng), zoo.family("gaussian"))
        steps = likelihood.by_parts(ITERATIONS)[0]
        steps += steps[-1:] * (ITERATIONS - len(steps))
        # A short sample has several peaks, so the exact maximum is sought from both ends.
        exact = max(
            (likelihood.exact(steps[at].x) for at in (0, -1)), key=lambda found: found.value
        )
        distances.append(
            [likelihood.parameters(s.x)[0] - likelihood.parameters(exact.x)[0] for s in steps]
        )
    return np.abs(distances)
