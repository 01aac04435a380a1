"""Compiled kernels and their derivatives against SciPy and PyTensor's own gradients."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special

from copulazoo.kernels.calculus import derivative
from copulazoo.kernels.expr import symbol
from copulazoo.kernels.interpreter import interpret
from copulazoo.kernels.machine import evaluate
from copulazoo.kernels.tracing import trace_formula

X = symbol("x")
SIZES = np.concatenate([10.0 ** np.linspace(-300, 300, 601), np.linspace(0.01, 40, 997)])
EVERYWHERE = np.concatenate([SIZES, -SIZES, [0, np.inf, -np.inf, np.nan]])
FUNCTIONS = {
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "expm1": np.expm1,
    "tanh": np.tanh,
    "sinh": np.sinh,
    "sqrt": np.sqrt,
    "sigmoid": special.expit,
    "softplus": lambda x: np.logaddexp(0, x),
    "erfc": special.erfc,
    "arctanh": np.arctanh,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_slopes_over_the_whole_range(name):
    x = pt.dscalar()
    expr = trace_formula(getattr(pt, name)(x), {x: X})
    with np.errstate(all="ignore"):
        expected = FUNCTIONS[name](EVERYWHERE)
    np.testing.assert_allclose(
        evaluate([expr], {X: EVERYWHERE})[0], expected, rtol=1e-12, atol=1e-300
    )
    vector, inside = pt.dvector(), np.linspace(0.05, 0.9, 11)
    slope = interpret([pt.grad(getattr(pt, name)(vector).sum(), vector)], {vector: inside})[0]
    assert evaluate([derivative(expr, X)], {X: inside})[0] == pytest.approx(slope, rel=1e-11)
