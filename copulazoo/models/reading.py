"""From any PyMC model to its `StateSpace`.

The log-density is taken from the model's own graph, so a model that the user wrote or extended
is sampled and compared by the same code as a built-in one, and nothing in it can be overlooked.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from copulazoo.errors import InputError
from copulazoo.kernels.expr import ZERO, Expr, postorder, select, substitute, symbol
from copulazoo.kernels.interpreter import Program
from copulazoo.kernels.tracing import MAX_CELLS, Cells, Tracer, Untraceable, cells_of
from copulazoo.models.distributions import CopulaRV, LatentAR1RV
from copulazoo.models.families.family import Family
from copulazoo.models.hyperparameters import Hyperparameters
from copulazoo.models.state_space import ALPHA, ETA, Dynamics, External, StateSpace


class Innovation(OpFromGraph):
    """Marks η, the one way in which an observation may depend on the next date of the path.

    Its inputs are η, then the correlation of η with the observation's shock, and that shock.
    """


def is_path(variable: Any) -> bool:
    """Tell whether a variable is a `LatentAR1`."""
    return variable.owner is not None and isinstance(variable.owner.op, LatentAR1RV)


def only_path(model: pm.Model) -> Any:
    """Return a model's latent path, or None if it has none."""
    paths = [rv for rv in model.free_RVs if is_path(rv)]
    if len(paths) > 1:
        raise InputError(
            f"The model has {len(paths)} latent paths, and this needs one. "
            "Sample it with pm.sample and an ARMH step for each path."
        )
    return paths[0] if paths else None


class ModelSpace(StateSpace):
    """The state space of a PyMC model.

    Attributes
    ----------
    hyper
        The layout of x.
    path_terms
        The part of `site` that involves the path.
    family, copula_params, copula_data
        If the model observes one `Copula`: its family, the expressions of θ and of the family's
        other parameters, and the uniforms, with NaN at the dates that were skipped.
    """

    def __init__(self, model: pm.Model, path: Any) -> None:
        self.model, self.path_variable = model, path
        self.hyper = Hyperparameters(model, path)
        self.path_name = None if path is None else model.rvs_to_values[path].name
        reader = _Reader(model, path, self.hyper)
        self.family, params, self.copula_data = reader.copula()
        law = reader.law()
        exprs, columns, scalars, external = reader.name_leaves(
            [reader.site, reader.path_terms, reader.log_prior, *law, *params]
        )
        site, self.path_terms, log_prior = exprs[:3]
        self.copula_params = exprs[3 + len(law) :]
        dynamics = Dynamics(*exprs[3 : 3 + len(law)]) if law else None
        super().__init__(
            site, dynamics, columns, scalars,
            n_params=self.hyper.size, log_prior=log_prior, external=external,
            n_dates=reader.n_dates,
        )  # fmt: skip

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelSpace, (self.model, self.path_variable)  # machine code stays in its process


def read_model(model: pm.Model) -> ModelSpace:
    """Return the state space of a model that has at most one path, and is continuous."""
    if not isinstance(model, pm.Model):
        raise InputError(
            "Expected a pymc.Model, such as stochastic_copula returns, not a "
            f"{type(model).__name__}."
        )
    if model.discrete_value_vars:
        raise InputError(
            f"{model.discrete_value_vars[0].name} is discrete; sample this model with pm.sample "
            "and ARMH."
        )
    return ModelSpace(model, only_path(model))


class _Reader:
    """Traces a model's terms and sorts them into the parts of a state space."""

    def __init__(self, model: pm.Model, path: Any, hyper: Hyperparameters) -> None:
        self.model, self.path, self.hyper = model, path, hyper
        self.n_dates = self._count_dates()
        self.tracer = Tracer(self.n_dates)
        self.x = [symbol(f"x{i}") for i in range(hyper.size)]
        for value, where, shape in zip(hyper.values, hyper.slices, hyper.shapes, strict=True):
            cells = Cells(cells_of(self.x[where], shape)) if np.prod(shape) <= MAX_CELLS else None
            self.tracer.declare(value, hyper.centre_point[value.name], cells)
        self.path_value = None if path is None else model.rvs_to_values[path]
        if path is not None:
            self._declare_dated(self.path_value, ALPHA)
        self.site = self.path_terms = self.log_prior = ZERO
        self.leverage: list[Expr] = []
        factors = [
            rv for rv in (*model.free_RVs, *model.observed_RVs, *model.potentials) if rv is not path
        ]
        for factor, graph in zip(factors, model.logp(factors, sum=False), strict=True):
            try:
                self._add_factor(graph, is_data=factor not in model.free_RVs)
            except Untraceable as error:
                raise InputError(
                    f"ARMH needs each observation to depend on one date of the path {path.name!r}, "
                    f"but {factor.name!r} depends on several dates, or on one through {error}."
                ) from error

    def _count_dates(self) -> int:
        if self.path is not None:
            if self.path.ndim != 1 or self.model.rvs_to_transforms[self.path] is not None:
                raise InputError(
                    f"The path {self.path.name!r} must be a vector, with no transform."
                )
            return len(self.hyper.centre_point[self.path.name])
        observed = (self.model.rvs_to_values[rv] for rv in self.model.observed_RVs)
        return max((len(Program([], [data])()[0]) for data in observed if data.ndim), default=1)

    def _declare_dated(self, variable: Any, name: Expr) -> None:
        cells = Cells(cells_of([name], [1]), 0, np.arange(self.n_dates))
        self.tracer.declare(variable, np.zeros(self.n_dates), cells)

    def _add_factor(self, graph: Any, is_data: bool) -> None:
        for marked in ancestors([graph]):
            if marked.owner is not None and isinstance(marked.owner.op, Innovation):
                self._declare_dated(marked, ETA)
                _, correlation, shock = marked.owner.inputs
                self.leverage = [self.tracer.scalar(correlation), self._by_date(shock)]
        for term in _summands(graph):
            cells = self.tracer.trace(term)
            if cells is not None and cells.dates is not None:
                placed = self._placed(sum(cells.exprs.flat, ZERO), cells.dates)
                self.site, self.path_terms = self.site + placed, self.path_terms + placed
            elif cells is not None and cells.axis is None:
                self.log_prior += sum(cells.exprs.flat, ZERO)
            elif is_data and np.shape(self.tracer.values[term])[:1] == (self.n_dates,):
                self.site += sum(self.tracer.lift(term, 0).flat, ZERO)
            else:
                self.log_prior += self.tracer.scalar(term.sum())

    def _placed(self, expr: Expr, dates: np.ndarray) -> Expr:
        """Spread a term over all dates, though it may skip some and have others more than once."""
        if np.array_equal(dates, np.arange(self.n_dates)):
            return expr
        total, pending = ZERO, np.arange(len(dates))
        for _ in range(MAX_CELLS):
            covered, first = np.unique(dates[pending], return_index=True)
            positions, present = np.zeros(self.n_dates, dtype=int), np.zeros(self.n_dates)
            positions[covered], present[covered] = pending[first], 1
            total += select(self.tracer.leaf(present), self.tracer.take(expr, positions), 0)
            pending = np.delete(pending, first)
            if not len(pending):
                return total
        raise Untraceable(f"more than {MAX_CELLS} observations of one date")

    def _by_date(self, variable: Any) -> Expr:
        self.tracer.trace(variable)
        return self.tracer.lift(variable, 0 if variable.ndim else None).item()

    def _params_of(self, rv: Any) -> list[Any]:
        return self.model.replace_rvs_by_values(list(rv.owner.op.dist_params(rv.owner)))

    def law(self) -> list[Expr]:
        """Return the fields of `Dynamics`."""
        if self.path is None:
            return []
        mean, phi, sigma = self._params_of(self.path)
        return [
            self._by_date(mean),
            self.tracer.scalar(phi),
            self.tracer.scalar(sigma),
            *self.leverage,
        ]

    def copula(self) -> tuple[Family | None, list[Expr], np.ndarray | None]:
        """Return the family, the parameters and the data of the model's copula, if it has one."""
        if potential := getattr(self.model, "_copula_potential", None):  # its uniforms are not data
            graphs = self.model.replace_rvs_by_values(potential[1])
            return potential[0], [self._by_date(graph) for graph in graphs], None
        found = [
            rv for rv in self.model.basic_RVs if isinstance(rv.owner.op, CopulaRV) and rv.ndim == 2
        ]
        if len(found) != 1 or found[0] not in self.model.observed_RVs:
            return None, [], None
        params, observed = (
            self._params_of(found[0]),
            Program([], [self.model.rvs_to_values[found[0]]])()[0],
        )
        cells = self.tracer.trace(params[0])
        dates = np.arange(len(observed)) if cells is None or cells.dates is None else cells.dates
        if len(np.unique(dates)) < len(dates) or dates.max() >= self.n_dates:
            return None, [], None
        data, positions = np.full((self.n_dates, 2), np.nan), np.zeros(self.n_dates, dtype=int)
        data[dates], positions[dates] = observed, np.arange(len(dates))
        exprs = [self._by_date(param) for param in params]
        if not np.array_equal(positions, np.arange(self.n_dates)):
            exprs = [self.tracer.take(expr, positions) for expr in exprs]
        return found[0].owner.op.family, exprs, data

    def name_leaves(
        self, exprs: list[Expr]
    ) -> tuple[list[Expr], dict[Expr, Any], dict[Expr, float], External]:
        """Name the leaves in order of use, so that like models share their compiled kernels."""
        used = [node for node in postorder(exprs) if node in self.tracer.leaves]
        names = {leaf: symbol(f"input{i}") for i, leaf in enumerate(used)}
        columns, scalars, outside = {}, dict.fromkeys(self.x, 0.0), {}
        for leaf, name in names.items():
            source = self.tracer.leaves[leaf]
            if isinstance(source, Variable):
                outside[name] = pt.cast(source, "float64")
            if source.ndim:
                columns[name] = np.zeros(self.n_dates) if name in outside else source
            else:
                scalars[name] = 0.0 if name in outside else float(source)
        external = _external(outside, self.hyper) if outside else External()
        return [substitute(expr, names) for expr in exprs], columns, scalars, external


def _summands(term: Any) -> Iterator[Any]:
    """Split a term that has been summed already, as a Potential often is."""
    node = term.owner
    name = "" if node is None else type(getattr(node.op, "scalar_op", node.op)).__name__
    if node is not None and type(node.op).__name__ in ("Sum", "ViewOp"):
        yield from _summands(node.inputs[0])
    elif name == "Identity" or (term.ndim == 0 and name == "Add"):
        for part in node.inputs:
            yield from _summands(part)
    elif term.ndim == 0 and name == "Neg":
        yield from (-part for part in _summands(node.inputs[0]))
    elif (
        term.ndim == 0 and name == "Mul" and node.inputs[0].owner is None and len(node.inputs) == 2
    ):
        yield from (node.inputs[0] * part for part in _summands(node.inputs[1]))
    else:
        yield term


def _external(graphs: dict[Expr, Any], hyper: Hyperparameters) -> External:
    outputs = list(graphs.values())
    forward = Program(hyper.values, outputs)

    @functools.cache
    def backward() -> Program:
        cotangents = [output.type() for output in outputs]
        weighted = sum(
            (output * weight).sum() for output, weight in zip(outputs, cotangents, strict=True)
        )
        gradients = pt.grad(weighted, hyper.values, disconnected_inputs="ignore")
        return Program([*hyper.values, *cotangents], gradients)

    def pull_back(x: np.ndarray, cotangents: list[Any]) -> np.ndarray:
        parts = backward()(*hyper.split(x), *(np.asarray(c, dtype=float) for c in cotangents))
        return np.concatenate([np.ravel(part) for part in parts])

    return External(list(graphs), lambda x: forward(*hyper.split(x)), pull_back)
