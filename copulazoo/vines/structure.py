"""Which pairs a vine joins, and the order in which they are worked through.

A density of d uniforms is a product of d (d - 1) / 2 pair copulas. The edge "a, b | D" joins the
CDFs of a and of b given the series in D, and its two h-functions give the CDFs with one more
series given, which the next tree joins. In a D-vine each tree is a line; in a C-vine, a star.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import kendalltau

from copulazoo.filters.mixtures import Mixture

Conditional = tuple[int, frozenset[int]]
"""A series, by its column, and the series that are given."""


class Link(NamedTuple):
    """An edge's place. `second` comes later in the vine's order than `first` and those given."""

    first: int
    second: int
    given: tuple[int, ...]

    @property
    def tree(self) -> int:
        """The tree, from one."""
        return len(self.given) + 1

    @property
    def inputs(self) -> tuple[Conditional, Conditional]:
        """The two CDFs that it joins."""
        return (self.first, frozenset(self.given)), (self.second, frozenset(self.given))

    @property
    def outputs(self) -> tuple[Conditional, Conditional]:
        """What its first and its second h-function give."""
        given = frozenset(self.given)
        return (self.second, given | {self.first}), (self.first, given | {self.second})

    def label(self, names: Sequence[str]) -> str:
        """Write it as ``A, B | C``."""
        given = f" | {', '.join(names[i] for i in self.given)}" if self.given else ""
        return f"{names[self.first]}, {names[self.second]}{given}"


def tree_links(kind: str, order: Sequence[int], tree: int) -> list[Link]:
    """Return the edges of one tree."""
    if kind == "C":
        return [Link(order[tree - 1], later, tuple(order[: tree - 1])) for later in order[tree:]]
    return [
        Link(order[i], order[i + tree], tuple(order[i + 1 : i + tree]))
        for i in range(len(order) - tree)
    ]


def unconditional(u: np.ndarray) -> dict[Conditional, np.ndarray]:
    """Return what the first tree joins: the columns themselves."""
    return {(i, frozenset()): column for i, column in enumerate(u.T)}


def strengths(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Return |τ| of every pair."""
    result = np.zeros((len(columns), len(columns)))
    for i, j in itertools.combinations(range(len(columns)), 2):
        result[i, j] = result[j, i] = abs(kendalltau(columns[i], columns[j]).statistic)
    return result


def strongest_line(weights: np.ndarray) -> list[int]:
    """Return an order whose neighbours are strongly tied, by reversing stretches that pay."""

    def total(order: list[int]) -> float:
        return weights[order[:-1], order[1:]].sum()

    size, found = len(weights), []
    for first in range(size):
        order = [first]
        for _ in range(size - 1):
            order.append(
                max((j for j in range(size) if j not in order), key=weights[order[-1]].__getitem__)
            )
        for _ in range(size * size):
            turned = (
                order[:i] + order[i:j][::-1] + order[j:]
                for i, j in itertools.combinations(range(size + 1), 2)
            )
            if total(better := max(turned, key=total)) < total(order) + 1e-12:
                break
            order = better
        found.append(order)
    return max(found, key=total)


def draw_forward(
    order: Sequence[int], laws: Mapping[Link, Mixture], levels: np.ndarray
) -> dict[Conditional, np.ndarray]:
    """Turn independent uniforms, a column a series, into the vine's; return all CDFs on the way."""
    known: dict[Conditional, np.ndarray] = {}
    depth = max((link.tree for link in laws), default=0)
    for series in order:
        own, value = (
            sorted((link for link in laws if link.second == series), key=lambda link: -link.tree),
            levels[:, series],
        )
        for link in own:
            known[link.outputs[0]] = value
            value = laws[link].hinv1(known[link.inputs[0]], value)
        known[series, frozenset()] = value
        for link in own:
            if link.tree < depth:
                known[link.outputs[1]] = laws[link].hfunc2(*(known[key] for key in link.inputs))
    return known


def walk(
    links: Sequence[Link], u: np.ndarray, visit: Callable[[Link, np.ndarray], Sequence[np.ndarray]]
) -> dict[Conditional, np.ndarray]:
    """Go up the trees. `visit` gets each edge's pair, and returns its two h-functions."""
    known = unconditional(u)
    for link in links:
        pair = np.column_stack([known[key] for key in link.inputs])
        known.update(zip(link.outputs, visit(link, pair), strict=False))
    return known
