"""PyTensor's scalar operations, rewritten in the primitives of `expr`.

Everything that can be written with exp and log is, so that it is vectorised. A special function
becomes a call: to a C routine if there is one, and otherwise to the operation's Python
implementation, which is slow but keeps every operation usable. Its derivative is PyTensor's own.
"""

import ctypes
import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from llvmlite.binding import address_of_symbol
from numba.extending import get_cython_function_address
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.elemwise import Elemwise
from scipy.special import cython_special

from copulazoo.kernels.expr import ONE, ZERO, Expr, apply, const, exp, log, select, sqrt

_C_LIBRARY = {"sin": "sin", "cos": "cos", "tan": "tan", "arcsin": "asin", "arctan": "atan"}


def _absolute(x: Expr) -> Expr:
    return select(x < 0, -x, x)


def _unless_nan(y: Expr, result: Expr) -> Expr:
    return result if y.op == "const" else select(apply("eq", y, y), result, y)


def _maximum(x: Expr, y: Expr) -> Expr:
    return _unless_nan(y, select(x < y, y, x))


def _minimum(x: Expr, y: Expr) -> Expr:
    return _unless_nan(y, select(y <= x, y, x))  # at a tie, the one that the maximum leaves


def _odd(function: Callable[[Expr], Expr]) -> Callable[[Expr], Expr]:
    """Extend a function that is accurate for x >= 0 to an odd function."""

    def extended(x: Expr) -> Expr:
        value = function(_absolute(x))
        return select(x < 0, -value, value)

    return extended


def _tanh(x: Expr) -> Expr:
    decay = apply("expm1", -2 * x)
    return -decay / (2 + decay)


def _sinh(x: Expr) -> Expr:
    growth = apply("expm1", x)
    return 0.5 * (growth + select(growth > 1e100, 1, growth / (1 + growth)))


def _sigmoid(x: Expr) -> Expr:
    decay = exp(-_absolute(x))
    return select(x < 0, decay, 1) / (1 + decay)


def _power(x: Expr, y: Expr) -> Expr:
    if y.op == "const" and y.value.is_integer() and abs(y.value) <= 16:
        product = math.prod([x] * int(abs(y.value)), start=ONE)
        return 1 / product if y.value < 0 else product
    return sqrt(x) if y is const(0.5) else exp(y * log(x))


def _chain(combine: Callable[[Expr, Expr], Expr]) -> Callable[..., Expr]:
    return lambda *args: functools.reduce(combine, args)


_RULES: dict[str, Callable[..., Expr]] = {
    "Add": _chain(lambda x, y: x + y),
    "Mul": _chain(lambda x, y: x * y),
    "Sub": lambda x, y: x - y,
    "TrueDiv": lambda x, y: x / y,
    "Neg": lambda x: -x,
    "Reciprocal": lambda x: 1 / x,
    "Sqr": lambda x: x * x,
    "Sqrt": sqrt,
    "Pow": _power,
    "Abs": _absolute,
    "Sign": lambda x: _unless_nan(x, (x > 0) - (x < 0)),
    "Maximum": _chain(_maximum),
    "Minimum": _chain(_minimum),
    "Clip": lambda x, low, high: select(x < low, low, select(x > high, high, x)),
    "Switch": select,
    "Second": lambda shape_of, x: x,
    "Identity": lambda x: x,
    "LT": lambda x, y: x < y,
    "LE": lambda x, y: x <= y,
    "GT": lambda x, y: x > y,
    "GE": lambda x, y: x >= y,
    "EQ": lambda x, y: apply("eq", x, y),
    "NEQ": lambda x, y: 1 - apply("eq", x, y),
    "IsNan": lambda x: 1 - apply("eq", x, x),
    "IsInf": lambda x: apply("eq", _absolute(x), math.inf),
    "AND": _chain(lambda x, y: x * y),
    "OR": _chain(lambda x, y: select(x, 1, y)),
    "Invert": lambda x: 1 - x,
    "Exp": exp,
    "Expm1": lambda x: apply("expm1", x),
    "Log": log,
    "Log2": lambda x: log(x) / math.log(2),
    "Log1p": lambda x: apply("log1p", x),
    "Tanh": _odd(_tanh),
    "Sinh": _odd(_sinh),
    "ArcSinh": _odd(lambda x: apply("log1p", x + x * x / (1 + sqrt(1 + x * x)))),
    "Cosh": lambda x: 0.5 * (exp(x) + exp(-x)),
    "ArcTanh": lambda x: 0.5 * (apply("log1p", x) - apply("log1p", -x)),
    "Sigmoid": _sigmoid,
    "Softplus": lambda x: select(x < 0, 0, x) + apply("log1p", exp(-_absolute(x))),
    "Log1mexp": lambda x: select(x < -0.7, apply("log1p", -exp(x)), log(-apply("expm1", x))),
}


def lower(op: Any, args: Sequence[Expr], output: int = 0) -> Expr:
    """Return one output of a PyTensor scalar operation as an expression."""
    name = type(op).__name__
    if name in _RULES:
        return _RULES[name](*args)
    if name == "Cast" and op.o_type.dtype.startswith("float"):
        return args[0]
    return apply("call", *args, function=_function(op, len(args), output))


class _Function:
    """A special function: its address for the machine, its derivatives for the calculus."""

    def __init__(self, op: Any, arity: int, output: int) -> None:
        self.op, self.arity, self.output = op, arity, output

    @functools.cached_property
    def address(self) -> int:
        module, _, name = (getattr(self.op, "nfunc_spec", None) or [""])[0].rpartition(".")
        wanted = '"double (' + "double, " * self.arity + "int __pyx_skip_dispatch)"
        if not module and name in _C_LIBRARY and (found := address_of_symbol(_C_LIBRARY[name])):
            return int(found)
        if module == "scipy.special":
            for key, capsule in cython_special.__pyx_capi__.items():
                if re.fullmatch(rf"(__pyx_fuse_\d+)?{name}", key) and wanted in repr(capsule):
                    return int(get_cython_function_address(cython_special.__name__, key))
        signature = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_double] * self.arity, ctypes.c_int)
        self._callback = signature(self._in_python)
        return ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def _in_python(self, *args: float) -> float:
        try:
            with np.errstate(all="ignore"):
                return float(np.ravel(self.op.impl(*map(np.float64, args[:-1])))[self.output])
        except (ArithmeticError, ValueError):  # no exception can cross machine code
            return math.nan

    def partial(self, index: int, args: Sequence[Expr]) -> Expr:
        inputs = [pt.dscalar() for _ in args]
        value = Elemwise(self.op)(*inputs, return_list=True)[self.output]
        if not value.dtype.startswith("float"):
            return ZERO
        gradient = pt.grad(value, inputs[index], disconnected_inputs="ignore")
        return _lower_graph(gradient, dict(zip(inputs, args, strict=True)))


_function = functools.cache(_Function)


def _lower_graph(variable: Variable, known: dict[Any, Expr]) -> Expr:
    if isinstance(variable, Constant):
        return const(float(variable.data))
    if variable not in known:
        node = variable.owner
        args = [_lower_graph(arg, known) for arg in node.inputs]
        if isinstance(node.op, Elemwise):
            known[variable] = lower(node.op.scalar_op, args, variable.index)
        else:  # on scalars, the other operations only assert or convert
            known[variable] = args[0]
    return known[variable]
