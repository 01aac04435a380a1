"""Reading a tensor graph as one scalar formula that holds at every date.

The tracer walks a PyTensor graph and gives each tensor its `Cells`: a small array of scalar
expressions in which the time axis, if there is one, is folded to length one. What cannot be
written so becomes a leaf, a symbol whose values come from outside:

- a graph of constants, such as the normal quantiles of the data, is computed once;
- any other graph that does not involve the path, such as a GARCH recursion, stays in PyTensor.

A graph that involves the path must be traceable, which is to say that it treats each date on its
own. Otherwise `Untraceable` says which operation mixes dates.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import CAReduce, Elemwise

from copulazoo.kernels.expr import ONE, ZERO, Expr, const, select, substitute, symbol
from copulazoo.kernels.interpreter import leaf_value, node_function
from copulazoo.kernels.scalar_ops import lower

MAX_CELLS = 64
_SHAPE_OPS = {"Shape", "Shape_i"}
_CONVERSIONS = {"ScalarFromTensor", "TensorFromScalar", "SpecifyShape", "DeepCopyOp", "ViewOp"}
_REARRANGEMENTS = {
    *("DimShuffle", "Reshape", "Alloc", "Join", "MakeVector"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"),
}


class Untraceable(Exception):  # noqa: N818
    """A graph that is not one formula applied date by date."""


@dataclass(frozen=True)
class Cells:
    """A tensor as scalar expressions.

    `axis` is the folded time axis. `dates` gives the date of each position along it, and is None
    for a tensor that does not involve the path.
    """

    exprs: np.ndarray
    axis: int | None = None
    dates: np.ndarray | None = None


def cells_of(exprs: Sequence[Expr], shape: Sequence[int] = ()) -> np.ndarray:
    """Arrange expressions as an array."""
    array = np.empty(len(exprs), dtype=object)
    array[:] = exprs
    return array.reshape(shape)


class Tracer:
    """Traces graphs that share inputs.

    Attributes
    ----------
    values
        Each variable's value at a test point, from which shapes are read.
    leaves
        What each leaf symbol stands for: an array, or a PyTensor scalar or vector.
    """

    def __init__(self, n_dates: int = -1) -> None:
        self.n_dates = n_dates
        self.values: dict[Variable, Any] = {}
        self.leaves: dict[Expr, Any] = {}
        self._cells: dict[Variable, Cells] = {}
        self._varying: set[Variable] = set()
        self._lifted: dict[tuple[Variable, int | None], np.ndarray] = {}

    def declare(self, variable: Variable, value: Any, cells: Cells | None) -> None:
        """Make a variable an input. One without cells is a leaf wherever it is used."""
        self.values[variable] = value
        self._varying.add(variable)
        if cells is not None:
            self._cells[variable] = cells

    def trace(self, variable: Variable) -> Cells | None:
        """Return a variable's cells, or None if it is a leaf."""
        for node in toposort([variable], blockers=list(self.values)):
            self._visit(node)
        if variable not in self.values:
            self.values[variable] = leaf_value(variable)
        return self._cells.get(variable)

    def scalar(self, variable: Variable) -> Expr:
        """Trace a tensor that has one element."""
        self.trace(variable)
        return self.lift(variable, None).item()

    def lift(self, variable: Variable, axis: int | None) -> np.ndarray:
        """Return a traced variable's expressions with `axis` as time, making leaves if need be."""
        value, cells = np.asarray(self.values[variable]), self._cells.get(variable)
        if axis is not None and value.shape[axis] == 1 and (cells is None or cells.axis is None):
            axis = None
        if cells is not None and cells.axis == axis:
            return cells.exprs
        if cells is not None and cells.dates is not None:
            raise Untraceable("a combination of the path with itself along another axis")
        if (variable, axis) not in self._lifted:
            shape = [1 if i == axis else length for i, length in enumerate(value.shape)]
            if math.prod(shape) > MAX_CELLS:
                raise Untraceable(f"more than {MAX_CELLS} values a date")
            source: Any = variable if variable in self._varying else value.astype(float)
            indices = (
                tuple(slice(None) if i == axis else at for i, at in enumerate(index))
                for index in np.ndindex(*shape)
            )
            exprs = [self.leaf(source[index] if index else source) for index in indices]
            self._lifted[variable, axis] = cells_of(exprs, shape)
        return self._lifted[variable, axis]

    def leaf(self, source: Any) -> Expr:
        """Return a symbol for an array or a PyTensor variable, or a constant if it is one."""
        if not isinstance(source, Variable) and np.all(source == np.ravel(source)[0]):
            return const(np.ravel(source)[0])
        name = symbol(f"leaf{len(self.leaves)}")
        self.leaves[name] = source
        return name

    def take(self, expr: Expr, positions: np.ndarray) -> Expr:
        """Return an expression with each of its columns read at other positions."""
        columns = [s for s, at in self.leaves.items() if s.value in expr.symbols and at.ndim == 1]
        return substitute(expr, {s: self.leaf(self.leaves[s][positions]) for s in columns})

    def _visit(self, node: Apply) -> None:
        for arg in node.inputs:
            if arg not in self.values:
                self.values[arg] = leaf_value(arg)
        with np.errstate(all="ignore"):
            results = node_function(node)(*[self.values[arg] for arg in node.inputs])
        self.values.update(zip(node.outputs, results, strict=True))
        if self._varying.isdisjoint(node.inputs) or type(node.op).__name__ in _SHAPE_OPS:
            return
        self._varying.update(node.outputs)
        try:
            for output in node.outputs:
                self._cells[output] = self._rule(node, output)
        except Untraceable:
            if not _is_condition(node) and any(
                c.dates is not None for c in self._timed(node.inputs)
            ):
                raise

    def _rule(self, node: Apply, output: Variable) -> Cells:
        name = type(node.op).__name__
        if isinstance(node.op, Elemwise):
            return self._elementwise(node, output)
        if isinstance(node.op, CheckAndRaise):
            return self._checked(node)
        if isinstance(node.op, CAReduce):
            return self._reduced(node)
        if name in _CONVERSIONS:
            return self._own(node.inputs[0])
        if name in _REARRANGEMENTS:
            return self._rearranged(node)
        if name == "Dot" or type(getattr(node.op, "core_op", None)).__name__ == "Dot":
            return self._product(node)
        raise Untraceable(f"the operation {node.op}")

    def _own(self, variable: Variable) -> Cells:
        if variable not in self._cells:
            raise Untraceable("a leaf")
        return self._cells[variable]

    def _timed(self, variables: Sequence[Variable]) -> list[Cells]:
        known = (self._cells.get(var) for var in variables)
        return [cells for cells in known if cells is not None and cells.axis is not None]

    def _time_of(self, variables: Sequence[Variable]) -> tuple[int | None, np.ndarray | None]:
        """Return the time axis and the dates that some operands share."""
        timed = self._timed(variables)
        on_path = [cells for cells in timed if cells.dates is not None]
        if any(not np.array_equal(c.dates, on_path[0].dates) for c in on_path):  # type: ignore[arg-type]
            raise Untraceable("a combination of the path at different dates")
        first = next(iter(on_path + timed), Cells(np.empty(0)))
        return first.axis, first.dates

    def _elementwise(self, node: Apply, output: Variable) -> Cells:
        axis, dates = self._time_of(node.inputs)
        if axis is None:
            lengths = enumerate(np.shape(self.values[output]))
            axis = next((i for i, n in lengths if n == self.n_dates or n > MAX_CELLS), None)
        operands = np.broadcast_arrays(*(self.lift(arg, axis) for arg in node.inputs))
        if operands[0].size > MAX_CELLS:
            raise Untraceable(f"more than {MAX_CELLS} values a date")
        op, index = node.op.scalar_op, node.outputs.index(output)
        exprs = [lower(op, args, index) for args in zip(*(x.flat for x in operands), strict=True)]
        return Cells(cells_of(exprs, operands[0].shape), axis, dates)

    def _reduced(self, node: Apply) -> Cells:
        cells = self._own(node.inputs[0])
        axes = sorted(range(cells.exprs.ndim) if node.op.axis is None else node.op.axis)
        if cells.axis in axes:
            raise Untraceable(f"the operation {node.op} over dates")
        kept = [i for i in range(cells.exprs.ndim) if i not in axes]
        shape = [cells.exprs.shape[i] for i in kept]
        groups = cells.exprs.transpose(kept + axes).reshape(math.prod(shape), -1)
        op = node.op.scalar_op
        exprs = [functools.reduce(lambda x, y: lower(op, [x, y]), group) for group in groups]
        axis = None if cells.axis is None else kept.index(cells.axis)
        return Cells(cells_of(exprs, shape), axis, cells.dates)

    def _checked(self, node: Apply) -> Cells:
        """Make a failed check of parameters a log-density of minus infinity, as PyMC does."""
        cells = self._own(node.inputs[0])
        if not getattr(node.op, "can_be_replaced_by_ninf", False):
            return cells
        valid, pending = ONE, list(node.inputs[1:])
        while pending:
            condition = pending.pop()
            if condition.owner is not None and _is_condition(condition.owner):
                pending.extend(condition.owner.inputs)
            elif condition not in self._varying:
                valid *= float(np.all(self.values[condition]))
            else:
                axis = self._time_of([condition])[0]
                if axis is not None and cells.axis is None:
                    raise Untraceable("a check of all dates")
                valid = math.prod(self.lift(condition, axis).flat, start=valid)
        exprs = [select(valid, expr, -math.inf) for expr in cells.exprs.flat]
        return replace(cells, exprs=cells_of(exprs, cells.exprs.shape))

    def _product(self, node: Apply) -> Cells:
        """Trace a matrix of data, one row a date, times a few parameters."""
        matrix, weights = node.inputs
        if np.ndim(self.values[matrix]) != 2 or matrix in self._varying or self._timed([weights]):
            raise Untraceable("a matrix product over dates")
        row, columns = self.lift(matrix, 0)[0], self.lift(weights, None)
        by_output = columns.reshape(len(row), -1).T
        exprs = [sum((x * w for x, w in zip(row, ws, strict=True)), ZERO) for ws in by_output]
        return Cells(cells_of(exprs, (1, *columns.shape[1:])), 0)

    def _rearranged(self, node: Apply) -> Cells:
        """Trace an operation that only moves elements, by running it on their labels."""
        data = [arg for arg in node.inputs if getattr(arg.type, "dtype", "").startswith("float")]
        if any(arg in self._varying and arg not in data for arg in node.inputs):
            return self._broadcast_condition(node)
        axis, dates = self._time_of(data)
        length = 1 if axis is None else np.shape(self.values[data[0]])[axis]
        pool: list[Expr] = []
        labels = {}
        for arg in data:
            exprs, shape = self.lift(arg, axis), np.shape(self.values[arg])
            if axis is not None and shape[axis] != length:
                raise Untraceable("a join of different dates")
            positions = 0 if axis is None else np.indices(shape, sparse=True)[axis]
            cell = len(pool) + np.arange(exprs.size).reshape(exprs.shape)
            labels[arg] = np.asarray(cell * length + positions, dtype=float)
            pool.extend(exprs.flat)
        moved = node_function(node)(*[labels.get(arg, self.values[arg]) for arg in node.inputs])
        cell, position = np.divmod(np.asarray(moved[0]).astype(int), length)
        if axis is None:
            return self._untimed(cells_of(pool, [-1]), cell)
        for new_axis in np.argsort(cell.shape)[::-1].tolist():
            first = cell.take([0], new_axis)
            taken = np.moveaxis(position, new_axis, -1).reshape(-1, cell.shape[new_axis])
            if np.all(cell == first) and np.all(taken == taken[0]):
                found = [pool[i] for i in first.flat]
                if not np.array_equal(taken[0], np.arange(length)):
                    found = [self.take(expr, taken[0]) for expr in found]
                    dates = None if dates is None else dates[taken[0]]
                return Cells(cells_of(found, first.shape), new_axis, dates)
        raise Untraceable(f"the operation {node.op}, which picks out or mixes dates")

    def _untimed(self, pool: np.ndarray, cell: np.ndarray) -> Cells:
        for axis, length in enumerate(cell.shape):
            if (length == self.n_dates or length > MAX_CELLS) and np.all(
                np.diff(cell, axis=axis) == 0
            ):
                return Cells(pool[cell.take([0], axis)], axis)
        if cell.size > MAX_CELLS:
            raise Untraceable(f"more than {MAX_CELLS} values a date")
        return Cells(cells_of(pool[cell.ravel()], cell.shape))

    def _broadcast_condition(self, node: Apply) -> Cells:
        """Trace the new axes that a truth value gets when it meets a larger tensor."""
        if type(node.op).__name__ != "DimShuffle":
            raise Untraceable(f"the operation {node.op} with an index that is not constant")
        cells, order = self._own(node.inputs[0]), list(node.op.new_order)
        kept = [i for i in order if i != "x"]
        dropped = [i for i in range(cells.exprs.ndim) if i not in kept]
        shape = [1 if i == "x" else cells.exprs.shape[i] for i in order]
        axis = None if cells.axis is None else order.index(cells.axis)
        return Cells(cells.exprs.transpose(kept + dropped).reshape(shape), axis, cells.dates)


def _is_condition(node: Apply) -> bool:
    """Tell whether a node only gathers truth values into the one that a check reads."""
    if getattr(node.outputs[0].type, "dtype", None) != "bool":
        return False
    return isinstance(node.op, MakeVector) or type(node.op).__name__ in {"All", *_CONVERSIONS}


def trace_formula(output: Variable, inputs: dict[Variable, Expr]) -> Expr:
    """Trace a scalar graph of scalar inputs."""
    tracer = Tracer()
    for variable, name in inputs.items():
        tracer.declare(variable, np.asarray(0.5), Cells(cells_of([name])))
    expr = tracer.scalar(output)
    for name, source in tracer.leaves.items():
        if name.value in expr.symbols:
            raise Untraceable(f"the operation {source.owner.op}")
    return expr
