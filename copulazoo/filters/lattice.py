"""The points on which the path is filtered, and the moves between them.

The points are evenly spaced deviations from the path's mean. One step of the AR(1) reaches only
a few of them, so the transition matrix is a band. It is stored in blocks of eight target points,
which lets one vector instruction do eight of the products.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from copulazoo.errors import NumericalError
from copulazoo.kernels.vector_math import DOUBLES, LANES, VectorMath, doubles

MAX_POINTS = 2**15
MAX_BAND_ENTRIES = 2**23
UNROLL = 4


class Lattice(NamedTuple):
    """Grid points, with the law of the first date and the transitions.

    ``band[b, k, lane]`` is the probability of a move from the point ``first[b] + k`` to the point
    ``8 b + lane``.
    """

    points: np.ndarray
    initial: np.ndarray
    first: np.ndarray
    band: np.ndarray
    phi: float
    sigma: float
    reach: float


def make_lattice(
    phi: float, sigma: float, spacing: float, low: float, high: float, reach: float, origin: float
) -> Lattice:
    """Cover [low, high], with moves of up to `reach` innovation deviations.

    The points are whole multiples of the spacing away from `origin`.
    """
    size = LANES * math.ceil(min((high - low) / spacing + 2, 1e9) / LANES)
    span = min(size, (LANES - 1 + 2 * reach * sigma / spacing) / max(abs(phi), 1e-9) + 2)
    width = UNROLL * math.ceil(span / UNROLL)
    if size > MAX_POINTS or size * width > MAX_BAND_ENTRIES:
        raise NumericalError(
            f"The grid filter would need {size} points at phi = {phi:.9g}, sigma = {sigma:.3g}: "
            "the path's range is too wide beside its steps or beside the sharpness of the density."
        )
    start = round(((low + high) / 2 - origin) / spacing - (size - 1) / 2)
    points = origin + spacing * (np.arange(size) + float(start))
    initial, first, band = _probabilities(points, phi, sigma, width)
    return Lattice(points, initial, first, band, phi, sigma, reach)


@njit(cache=True, nogil=True, error_model="numpy")
def _probabilities(
    points: np.ndarray, phi: float, sigma: float, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size, spacing = len(points), points[1] - points[0]
    stationary = sigma / math.sqrt((1 - phi) * (1 + phi))
    weight = spacing / math.sqrt(2 * math.pi)
    initial = weight / stationary * np.exp(-0.5 * (points / stationary) ** 2)
    first, band = np.zeros(size // LANES, np.int64), np.empty((size // LANES, width, LANES))
    for b in range(size // LANES):
        if width < size:
            source = (points[b * LANES] + spacing * (LANES - 1) / 2) / phi
            first[b] = round(
                min(max((source - points[0]) / spacing - (width - 1) / 2, 0), size - width)
            )
        for k in range(width):
            for lane in range(LANES):
                z = (points[b * LANES + lane] - phi * points[first[b] + k]) / sigma
                band[b, k, lane] = weight / sigma * math.exp(-0.5 * z * z) if abs(z) < 37 else 0.0
    return initial, first, band


@intrinsic
def _block_product(
    typing_context: Any, out: Any, at: Any, weights: Any, source: Any, start: Any
) -> Any:
    """Set out[at : at + 8] to the sum over k of weights[k] * source[start + k]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        from numba.core import cgutils

        target, matrix, vector = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2, 3)
        )
        index, vector_math = ir.IntType(64), VectorMath(builder)
        rows = builder.bitcast(matrix.data, DOUBLES.as_pointer())
        # Several running sums, so that each addition need not wait for the last.
        sums = [cgutils.alloca_once_value(builder, doubles(0)) for _ in range(UNROLL)]
        width = cgutils.unpack_tuple(builder, matrix.shape)[0]
        with cgutils.for_range_slice(builder, index(0), width, index(UNROLL)) as (base, _):
            for offset, total in enumerate(sums):
                k = builder.add(base, index(offset))
                mass = builder.load(builder.gep(vector.data, [builder.add(args[4], k)]))
                product = vector_math.mul(
                    builder.load(builder.gep(rows, [k]), align=8), vector_math.splat(mass)
                )
                builder.store(vector_math.add(builder.load(total), product), total)
        a, b, c, d = map(builder.load, sums)
        place = builder.bitcast(builder.gep(target.data, [args[1]]), DOUBLES.as_pointer())
        builder.store(builder.fadd(builder.fadd(a, b), builder.fadd(c, d)), place, align=8)

    return types.void(out, types.int64, weights, source, types.int64), generate


@njit(cache=True, nogil=True, inline="always")
def propagate(first: np.ndarray, band: np.ndarray, source: np.ndarray, out: np.ndarray) -> None:
    """Move probabilities one date forward."""
    for b in range(len(first)):
        _block_product(out, b * LANES, band[b], source, first[b])  # type: ignore[call-arg]


@njit(cache=True, nogil=True)
def pull_back(first: np.ndarray, band: np.ndarray, later: np.ndarray, out: np.ndarray) -> None:
    """Average a function of the next date's point: the transpose of `propagate`."""
    out[:] = 0.0
    for b in range(len(first)):
        for k in range(band.shape[1]):
            total = 0.0
            for lane in range(LANES):
                total += band[b, k, lane] * later[b * LANES + lane]
            out[first[b] + k] += total
