"""Derivatives of scalar expressions, by the chain rule in forward mode.

Forward mode suits a function of one variable, the path's value at a date. It has a second merit:
the derivative of a choice is the choice of the derivatives, so a branch that overflows where it
is not taken cannot poison the result, as it does in reverse mode.
"""

from collections.abc import Callable

from copulazoo.kernels.expr import ONE, ZERO, Expr, const, exp, postorder, select

# The partial derivative of a node with respect to its i-th argument.
_PARTIALS: dict[str, Callable[[Expr, int], Expr]] = {
    "add": lambda node, i: ONE,
    "sub": lambda node, i: const(-1.0) if i else ONE,
    "neg": lambda node, i: const(-1.0),
    "mul": lambda node, i: node.args[1 - i],
    "sqrt": lambda node, i: 0.5 / node,
    "exp": lambda node, i: node,
    "expm1": lambda node, i: exp(node.args[0]),
    "log": lambda node, i: 1 / node.args[0],
    "log1p": lambda node, i: 1 / (1 + node.args[0]),
    "call": lambda node, i: node.value.partial(i, node.args),
}


def derivative(output: Expr, wrt: Expr) -> Expr:
    """Differentiate an expression with respect to a symbol."""
    tangents = {wrt: ONE}
    for node in postorder([output]):
        if node is wrt:
            continue
        if wrt.value not in node.symbols or node.op in ("lt", "le", "eq"):
            tangents[node] = ZERO
        elif node.op == "select":
            condition, if_true, if_false = node.args
            tangents[node] = select(condition, tangents[if_true], tangents[if_false])
        elif node.op == "recip" and tangents[node.args[0]] is not ZERO:
            # In this order the product stays finite where the square alone would overflow.
            tangents[node] = -(tangents[node.args[0]] * node) * node
        else:
            moving = [(i, arg) for i, arg in enumerate(node.args) if tangents[arg] is not ZERO]
            terms = (_PARTIALS[node.op](node, i) * tangents[arg] for i, arg in moving)
            tangents[node] = sum(terms, ZERO)
    return tangents[output]
