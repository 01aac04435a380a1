"""PyTensor graphs evaluated node by node in NumPy, with nothing compiled.

Compiling takes seconds, which is too long for a graph that runs once, such as the quantiles of
the data, or that has a handful of large nodes, such as a GARCH recursion.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise


def node_function(node: Apply) -> Callable[..., list[Any]]:
    """Return a NumPy function for one node. Assertions pass their value through unchecked."""
    op = node.op
    if isinstance(op, CheckAndRaise):
        return lambda value, *conditions: [value]
    if isinstance(op, OpFromGraph):
        return Program(op.inner_inputs, op.inner_outputs)
    if isinstance(op, Elemwise) and type(op.scalar_op).__name__ in _SLOW_IN_PYTENSOR:
        function = _SLOW_IN_PYTENSOR[type(op.scalar_op).__name__]
        return lambda *args: [np.asarray(function(*args), dtype=node.outputs[0].type.dtype)]

    # Fresh variables, because one constant may be several of the node's inputs.
    node = node.clone_with_new_inputs([arg.type() for arg in node.inputs], strict=False)
    storage: dict[Variable, list[Any]] = {var: [None] for var in (*node.inputs, *node.outputs)}
    thunk = op.make_thunk(node, storage, {var: [True] for var in storage}, [], impl="py")

    def call(*args: Any) -> list[Any]:
        for var, value in zip(node.inputs, args, strict=True):
            storage[var][0] = value
        for var in node.outputs:
            storage[var][0] = None
        thunk()
        return [storage[var][0] for var in node.outputs]

    return call


# PyTensor's Python mode applies these one element at a time.
_SLOW_IN_PYTENSOR: dict[str, Callable[..., Any]] = {
    "Second": lambda shape_of, x: np.broadcast_arrays(shape_of, x)[1],
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Clip": np.clip,
    "Softplus": lambda x: np.logaddexp(0, x),
}


def leaf_value(variable: Any) -> Any:
    """Return the value of a constant or of a shared variable."""
    return variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)


class Program:
    """A function from some variables of a graph to others. What is constant is computed once."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._inputs, self._outputs = list(inputs), list(outputs)
        leaves = (var for var in ancestors(outputs, blockers=inputs) if var.owner is None)
        self._constants = {var: leaf_value(var) for var in leaves if var not in self._inputs}
        self._steps = []
        for node in toposort(outputs, blockers=inputs):
            step = (node, node_function(node))
            if all(arg in self._constants for arg in node.inputs):
                _execute([step], self._constants)
            else:
                self._steps.append(step)

    def __call__(self, *args: Any) -> list[Any]:
        """Compute the outputs."""
        values = self._constants | dict(zip(self._inputs, args, strict=True))
        _execute(self._steps, values)
        return [values[var] for var in self._outputs]


def _execute(steps: Sequence[tuple[Apply, Callable[..., Any]]], values: dict[Any, Any]) -> None:
    with np.errstate(all="ignore"):
        for node, function in steps:
            results = function(*[values[arg] for arg in node.inputs])
            values.update(zip(node.outputs, results, strict=True))


def interpret(outputs: Sequence[Variable], given: Mapping[Any, Any] | None = None) -> list[Any]:
    """Evaluate a graph once."""
    given = given or {}
    return Program(list(given), outputs)(*given.values())


def constant_value(variable: Variable) -> np.ndarray | None:
    """Return the value of a graph of constants, or None if anything in it can change."""
    leaves = (var for var in ancestors([variable]) if var.owner is None)
    if all(isinstance(leaf, Constant) for leaf in leaves):
        return np.asarray(interpret([variable])[0])
    return None
