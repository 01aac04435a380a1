"""Quadrature and root finding for the formulas that a family leaves out.

Under strong dependence a copula's mass lies in a thin ridge along a diagonal of the unit square.
Every integral here is therefore cut where it crosses the diagonals, and each piece takes the
tanh-sinh rule, whose nodes crowd towards the ends of an interval, where the ridge now is.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit

from copulazoo.errors import NumericalError

Function = Callable[..., np.ndarray]

_STEP = 1 / 16
_t = np.arange(-49, 50) * _STEP
NODES = expit(np.pi * np.sinh(_t))
WEIGHTS = _STEP * np.pi * np.cosh(_t) * NODES * NODES[::-1]

_BELOW_ONE = np.nextafter(1.0, 0.0)
_CHUNK = 4096
_MAX_ITERATIONS = 100


def integrate(
    function: Function, upper: np.ndarray, ridge: np.ndarray, *args: np.ndarray
) -> np.ndarray:
    """Integrate ``function(s, *args)`` over 0 < s < upper, with cuts at `ridge` and 1 - `ridge`."""
    shape = np.broadcast(upper, ridge, *args).shape
    columns = [np.broadcast_to(x, shape).ravel() for x in (upper, ridge, *args)]
    result = np.empty(columns[0].size)
    for start in range(0, result.size, _CHUNK):
        top, at, *rest = (x[start : start + _CHUNK] for x in columns)
        cuts = np.minimum([0 * top, np.minimum(at, 1 - at), np.maximum(at, 1 - at), top], top)
        owner, piece = np.nonzero(~(np.diff(cuts, axis=0).T <= 0))
        low, width = cuts[piece, owner], cuts[piece + 1, owner] - cuts[piece, owner]
        s = np.clip(low[:, None] + width[:, None] * NODES, 1e-300, _BELOW_ONE)
        pieces = function(s, *(x[owner, None] for x in rest)) @ WEIGHTS * width
        result[start : start + _CHUNK] = np.bincount(owner, pieces, minlength=top.size)
    return result.reshape(shape)


def integrate_square(function: Function, *args: np.ndarray) -> np.ndarray:
    """Integrate ``function(u, v, *args)`` over the unit square."""
    u = np.clip(np.concatenate([NODES[1::2], 1 + NODES[1::2]]) / 2, 1e-15, 1 - 1e-15)
    weights = np.tile(WEIGHTS[1::2], 2)
    expanded = (np.asarray(x)[..., None] for x in args)
    inner = integrate(lambda v, u, *rest: function(u, v, *rest), np.ones(1), u, u, *expanded)
    return inner @ weights


def invert_cdf(
    cdf: Function, density: Function, level: np.ndarray, *args: np.ndarray, tolerance: float = 1e-12
) -> np.ndarray:
    """Solve ``cdf(x, *args) = level`` on (0, 1), by Newton steps in logits inside a bracket."""
    shape = np.broadcast(level, *args).shape
    level, *rest = (np.broadcast_to(x, shape).ravel() for x in (level, *args))
    low, high = np.full(level.size, -700.0), np.full(level.size, 36.0)
    x = np.clip(logit(level), low, high)
    x[np.isnan(rest).any(axis=0)] = np.nan
    stride = np.full(level.size, np.inf)
    active = np.flatnonzero(~np.isnan(x))
    for _ in range(_MAX_ITERATIONS):
        if not active.size:
            return expit(x).reshape(shape)
        at, given = x[active], [column[active] for column in rest]
        point = expit(at)
        value = np.clip(cdf(point, *given), 0, 1)
        with np.errstate(all="ignore"):
            miss = logit(value) - logit(level[active])
            newton = at - miss * value * (1 - value) / (density(point, *given) * point * expit(-at))
        low[active] = np.where(miss < 0, at, low[active])
        high[active] = np.where(miss < 0, high[active], at)
        inside = (newton >= low[active]) & (newton <= high[active])
        trusted = inside & (np.abs(newton - at) < stride[active] / 2)
        # Bisecting asinh of the logit reaches both the middle and the far tail in a few steps.
        middle = np.sinh((np.arcsinh(low[active]) + np.arcsinh(high[active])) / 2)
        solved = np.abs(miss) < tolerance
        x[active] = np.where(
            np.isnan(value), np.nan, np.where(solved, at, np.where(trusted, newton, middle))
        )
        stride[active] = np.abs(x[active] - at)
        active = active[stride[active] > 1e-12]
    raise NumericalError("An h-function could not be inverted; is it increasing?")
