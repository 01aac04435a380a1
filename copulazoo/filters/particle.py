"""The auxiliary particle filter of Pitt & Shephard, as Kim & Park use it.

Each date has two stages. The particles first look ahead: each is weighed by the observation's
density at its predicted mean, and they are resampled if those weights are too uneven. They then
move, and are weighed by the density where they land, divided by the look-ahead density. The
product of the two stages' weight sums is an unbiased estimate of the date's likelihood.

Particles that are not resampled carry their look-ahead weight, which the second stage divides out
again, so the likelihood is the same whatever the threshold.
"""

import math

import numpy as np
from numba import njit

from copulazoo.errors import InputError, NumericalError, warn
from copulazoo.kernels.expr import exp, hoistable, substitute, symbol
from copulazoo.kernels.machine import compile_kernel, run, workspace
from copulazoo.models.state_space import ALPHA, Formula, StateSpace

_DEVIATION, _LOG_WEIGHT, _SHIFT = map(symbol, ("deviation", "log_weight", "shift"))
_FEW_PARTICLES = 20


def particle_log_likelihood(
    space: StateSpace, particles: int, threshold: float, rng: np.random.Generator
) -> np.ndarray:
    """Estimate log p(y_t | past) at the loaded hyperparameters of a model without leverage."""
    if not isinstance(particles, int | np.integer) or particles < 2 or not 0 <= threshold <= 1:
        raise InputError(
            "The particle filter needs at least 2 particles and an ess_threshold in [0, 1]."
        )
    assert space.dynamics is not None
    site = substitute(space.site, {ALPHA: space.dynamics.mean + _DEVIATION})
    of_date = hoistable([site], lambda node: _DEVIATION.value not in node.symbols)
    names = {node: symbol(f"stage{i}") for i, node in enumerate(of_date)}
    density = compile_kernel((substitute(site, names),), (_DEVIATION,), tuple(names.values()))
    exponential = compile_kernel((exp(_LOG_WEIGHT - _SHIFT),), (_LOG_WEIGHT,), (_SHIFT,))
    _, phi, sigma = space.globals()
    result, sizes = np.empty(space.n_dates), np.empty(space.n_dates)
    _filter(
        density.address, exponential.address, Formula(space, of_date)(), phi, sigma, particles,
        threshold, rng, workspace(6, particles), result, sizes,
    )  # fmt: skip
    if not np.isfinite(result).all():
        raise NumericalError(f"No particle could explain row {np.argmin(np.isfinite(result))}.")
    if sizes.min() < _FEW_PARTICLES:
        warn(
            f"Only {sizes.min():.0f} particles were effective at row {sizes.argmin()}; the "
            "likelihood is unreliable."
        )
    return result


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc"})
def _normalise(
    exponential: int, n: int, log_weights: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """Fill in weights that sum to one; return the log of their former sum and their ESS."""
    shift = np.full(1, log_weights[0, :n].max())
    run(exponential, n, shift, log_weights, weights)
    total, squares = 0.0, 0.0
    for i in range(n):
        total += weights[0, i]
        squares += weights[0, i] ** 2
    weights[0, :n] /= total
    return shift[0] + math.log(total), total * total / squares


@njit(cache=True, nogil=True, error_model="numpy")
def _filter(
    density: int, exponential: int, by_date: np.ndarray, phi: float, sigma: float, n: int,
    threshold: float, rng: np.random.Generator, work: np.ndarray, result: np.ndarray,
    sizes: np.ndarray,
) -> None:  # fmt: skip
    position, ahead, fit, log_weight, stage, weights = (
        work[0:1],
        work[1:2],
        work[2:3],
        work[3:4],
        work[4:5],
        work[5:6],
    )
    for i in range(n):  # a date before the first, from which the stationary law follows
        position[0, i] = sigma / math.sqrt((1 - phi) * (1 + phi)) * rng.standard_normal()
    log_weight[:] = -math.log(n)
    for t in range(len(result)):
        for i in range(n):
            ahead[0, i] = phi * position[0, i]
        run(density, n, by_date[:, t], ahead, fit)
        for i in range(n):
            stage[0, i] = log_weight[0, i] + fit[0, i]
        log_total, size = _normalise(exponential, n, stage, weights)
        if size < threshold * n:  # systematic resampling: one uniform, n evenly spaced pointers
            offset, parent, reached = rng.random(), 0, weights[0, 0]
            for i in range(n):
                while reached < (i + offset) / n and parent < n - 1:
                    parent += 1
                    reached += weights[0, parent]
                position[0, i] = ahead[0, parent] + sigma * rng.standard_normal()
                log_weight[0, i] = -fit[0, parent]
            log_weight += log_total - math.log(n)
        else:
            for i in range(n):
                position[0, i] = ahead[0, i] + sigma * rng.standard_normal()
        run(density, n, by_date[:, t], position, fit)
        for i in range(n):
            log_weight[0, i] += fit[0, i]
        result[t], sizes[t] = _normalise(exponential, n, log_weight, weights)
        log_weight -= result[t]
