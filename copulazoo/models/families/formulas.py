"""Every formula of an unrotated family as a NumPy function, declared or derived.

Each quantity comes from the best source that the declaration offers: its own formula, else a
derivative of the CDF, else an integral of the density. With h₁ = ∂C/∂u and h₂ = ∂C/∂v,

    τ = 1 - 4 ∬ h₁ h₂ du dv,        Spearman's ρ = 12 ∬ (1 - u) h₁ du dv - 3.

Arguments are arrays, in the order u, v, θ and then the family's other parameters.
"""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.optimize.elementwise import find_root

from copulazoo.errors import InputError
from copulazoo.kernels.calculus import derivative
from copulazoo.kernels.expr import Expr, substitute, symbol
from copulazoo.kernels.machine import evaluate
from copulazoo.kernels.tracing import Untraceable, trace_formula
from copulazoo.models.families import numerics
from copulazoo.models.families.declaration import Declaration, Formula

U, V, THETA = symbol("u"), symbol("v"), symbol("theta")
Array = np.ndarray


def trace_declared(what: str, formula: Formula, positional: list[Expr], names: list[str]) -> Expr:
    """Trace a user's formula, and explain what is wrong if that fails."""
    symbols = [*positional, *(symbol(f"extra_{name}") for name in names)]
    inputs = [pt.dscalar() for _ in symbols]
    try:
        named = dict(zip(names, inputs[len(positional) :], strict=True))
        output = pt.as_tensor(formula(*inputs[: len(positional)], **named))
        if output.ndim != 0:
            raise ValueError("it returns an array for scalar arguments")
        return trace_formula(output, dict(zip(inputs, symbols, strict=True)))
    except Untraceable as error:
        raise InputError(f"The {what} must work element by element, but uses {error}.") from error
    except Exception as error:
        arguments = ", ".join([x.value for x in positional] + names)
        raise InputError(
            f"The {what} could not be called on PyTensor variables ({arguments}): "
            f"{str(error).strip().splitlines()[0]} Write it with pytensor.tensor functions, such "
            "as pt.log and pt.switch, in place of NumPy, SciPy, math and if."
        ) from error


class Formulas:
    """The numerical side of a declaration."""

    def __init__(self, declaration: Declaration) -> None:
        self.declaration = declaration
        self.extras = [symbol(f"extra_{name}") for name in declaration.parameters]
        self._traced: dict[str, Expr] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Formulas, (self.declaration,)  # traced formulas belong to their process

    def expr(self, name: str) -> Expr:
        """Return a declared formula as an expression. The link's argument is called theta."""
        if name not in self._traced:
            declared = self.declaration
            formula = declared.formulas.get(name) or getattr(declared, name)
            positional = [U, V, THETA] if name in ("logpdf", "cdf", "hfunc", "hinv") else [THETA]
            names = [] if name == "link" else list(declared.parameters)
            self._traced[name] = trace_declared(name, formula, positional, names)
        return self._traced[name]

    def _has(self, name: str) -> bool:
        return name in self.declaration.formulas

    def _on_square(self, expr: Expr, *args: Array) -> Array:
        return evaluate([expr], dict(zip([U, V, THETA, *self.extras], args, strict=True)))[0]

    def _of_theta(self, name: str, *args: Array) -> Array:
        return evaluate([self.expr(name)], dict(zip([THETA, *self.extras], args, strict=False)))[0]

    def link(self, alpha: Array) -> Array:
        """Return θ."""
        return self._of_theta("link", alpha)

    def logpdf(self, *args: Array) -> Array:
        """Return the log-density."""
        return self._on_square(self.expr("logpdf"), *args)

    def _density(self, *args: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(self.logpdf(*args))

    def cdf(self, u: Array, v: Array, *params: Array) -> Array:
        """Return the CDF."""
        if self._has("cdf"):
            return self._on_square(self.expr("cdf"), u, v, *params)
        return numerics.integrate(self.hfunc1, u, v, v, *params)

    @functools.cached_property
    def _h_exprs(self) -> list[Expr | None]:
        both: list[Expr | None] = [None, None]
        if self._has("hfunc"):
            both[0] = self.expr("hfunc")
            if self.declaration.exchangeable:
                return [both[0], substitute(self.expr("hfunc"), {U: V, V: U})]
        if self._has("cdf"):
            return [h or derivative(self.expr("cdf"), x) for h, x in zip(both, (U, V), strict=True)]
        return both

    def hfunc1(self, u: Array, v: Array, *params: Array) -> Array:
        """Return ∂C/∂u."""
        if (expr := self._h_exprs[0]) is not None:
            return self._on_square(expr, u, v, *params)
        return numerics.integrate(lambda s, u, *p: self._density(u, s, *p), v, u, u, *params)

    def hfunc2(self, u: Array, v: Array, *params: Array) -> Array:
        """Return ∂C/∂v."""
        if (expr := self._h_exprs[1]) is not None:
            return self._on_square(expr, u, v, *params)
        return numerics.integrate(self._density, u, v, v, *params)

    def hinv1(self, u: Array, w: Array, *params: Array) -> Array:
        """Return the v at which ∂C/∂u = w."""
        if self._has("hinv"):
            return self._on_square(self.expr("hinv"), u, w, *params)
        return numerics.invert_cdf(
            lambda v, u, *p: self.hfunc1(u, v, *p),
            lambda v, u, *p: self._density(u, v, *p),
            w,
            u,
            *params,
        )

    def hinv2(self, w: Array, v: Array, *params: Array) -> Array:
        """Return the u at which ∂C/∂v = w."""
        if self.declaration.exchangeable:
            return self.hinv1(v, w, *params)
        return numerics.invert_cdf(self.hfunc2, self._density, w, v, *params)

    def tau(self, *params: Array) -> Array:
        """Return Kendall's τ."""
        if self._has("tau"):
            return self._of_theta("tau", *params)
        return self.integrated_tau(*params)

    def integrated_tau(self, *params: Array) -> Array:
        """Return Kendall's τ by quadrature."""
        return 1 - 4 * numerics.integrate_square(
            lambda *x: self.hfunc1(*x) * self.hfunc2(*x), *params
        )

    def spearman_rho(self, *params: Array) -> Array:
        """Return Spearman's ρ."""
        if self._has("spearman_rho"):
            return self._of_theta("spearman_rho", *params)
        return self.integrated_rho(*params)

    def integrated_rho(self, *params: Array) -> Array:
        """Return Spearman's ρ by quadrature."""
        return (
            12 * numerics.integrate_square(lambda u, *x: (1 - u) * self.hfunc1(u, *x), *params) - 3
        )

    def alpha_from_tau(self, tau: Array, *extras: Array) -> Array:
        """Return the α whose θ has this τ, or NaN if there is none."""
        tau, *rest = np.broadcast_arrays(tau, *extras)

        def miss(s: Array, tau: Array, *rest: Array) -> Array:
            return self.tau(self.link(np.sinh(s)), *rest) - tau

        # Widen the bracket only as far as needed, for formulas fail at absurd parameters.
        reach = np.ones(tau.shape)
        for wider in (2.0, 2.8, 3.6, 4.5, 6.0, 8.0, 12.0):
            short = miss(-reach, tau, *rest) * miss(reach, tau, *rest) > 0
            if not short.any():
                break
            reach = np.where(short, wider, reach)
        found = find_root(
            miss, (-reach, reach), args=(tau, *rest), tolerances={"xatol": 1e-13, "fatol": 1e-14}
        )
        return np.where(found.success, np.sinh(found.x), np.nan)

    def theta_from_tau(self, tau: Array, *extras: Array) -> Array:
        """Return the θ that has this τ, or NaN if there is none."""
        if self._has("theta_from_tau"):
            return self._of_theta("theta_from_tau", tau, *extras)
        return self.link(self.alpha_from_tau(tau, *extras))

    def tail(self, u_high: bool, v_high: bool, *params: Array) -> Array:
        """Return the tail dependence in a corner of the unit square."""
        name = "cross_tail" if u_high != v_high else "upper_tail" if u_high else "lower_tail"
        if self._has(name):
            return self._of_theta(name, *params)
        if self._has("lower_tail") or self._has("upper_tail"):
            return 0 * sum(params)  # type: ignore[return-value]

        def at_depth(depth: float) -> Array:
            # The limit of C(q, q) / q is that of its derivative, the sum of the two h-functions.
            u, v = (np.asarray(1 - depth if high else depth) for high in (u_high, v_high))
            h1, h2 = self.hfunc1(u, v, *params), self.hfunc2(u, v, *params)
            return (1 - h1 if v_high else h1) + (1 - h2 if u_high else h2)

        a, b, c = map(at_depth, (1e-5, 1e-7, 1e-9))
        bend = a - 2 * b + c
        # Aitken's extrapolation removes an error that decays as a power of the depth.
        limit = c - (c - b) ** 2 / np.where(np.abs(bend) > 1e-7, bend, np.inf)
        return np.clip(limit, 0, 1)
