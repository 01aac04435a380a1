"""The dependence carried forward: a vine of beliefs, of which one pair is the smallest.

Each edge has a few dozen draws of its parameters, each with a filter. A new date moves the
filters, and weighs each draw by how well it predicted that date, which is Bayes's rule by
importance sampling. As the weights grow uneven the draws go stale.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm

from copulazoo._compat import Fit
from copulazoo.comparison.posterior import Posterior
from copulazoo.errors import InputError, NumericalError
from copulazoo.filters.beliefs import Belief, first_belief, pick
from copulazoo.filters.mixtures import Mixture, inside_range
from copulazoo.models import description
from copulazoo.models.families.family import Family
from copulazoo.samplers.health import scalar_draws
from copulazoo.vines.structure import Link, draw_forward, walk
from copulazoo.vines.vine import Vine

PARAMETER_DRAWS = 80
_PARAMETERS = {
    "static": ("mu",),
    "stochastic": ("mu", "phi", "sigma"),
    "gas": ("mu", "phi", "gain"),
    "patton": ("mu", "phi", "gain"),
}


@dataclass(frozen=True)
class Edge:
    """A belief whose members are draws of the parameters, and their normalised log weights."""

    belief: Belief
    log_weights: np.ndarray

    @classmethod
    def of(cls, belief: Belief) -> "Edge":
        """Give a belief's members equal weights."""
        size = len(belief.probabilities)
        return cls(belief, np.full(size, -np.log(size)))

    @classmethod
    def from_fit(cls, fit: Fit, family: Family, u: np.ndarray) -> "Edge":
        """Filter a fit's data at evenly spaced draws."""
        about, draws = description.of_fit(fit), scalar_draws(fit)
        wanted = {*_PARAMETERS.get(about["kind"], ()), *family.parameters}
        if set(draws) != wanted or "graph" in about["own"] or np.isnan(u).any():
            raise InputError(
                "Forecasts take a stochastic, static, GAS or Patton copula as its builder made it, "
                "with no covariates, missing dates or fixed parameters."
            )
        chosen = np.unique(np.linspace(0, draws["mu"].size - 1, PARAMETER_DRAWS).astype(int))
        options = {key: value for key, value in about["options"].items() if key != "family"}
        params = {name: values.ravel()[chosen] for name, values in draws.items()}
        return cls.of(first_belief(family, about["kind"], params, u, **options))

    def passes_up(self, u: float, v: float) -> list[np.ndarray]:
        """Return both h-functions, averaged over the draws."""
        law, weights = Mixture.of(self.belief), np.exp(self.log_weights)
        return [
            np.array([weights @ h(np.array([u]), np.array([v]))]) for h in (law.hfunc1, law.hfunc2)
        ]


@dataclass(frozen=True)
class Dependence:
    """The edges, and the order of the series in which they are worked through."""

    order: Sequence[int]
    edges: dict[Link, Edge]

    @classmethod
    def of(cls, source: Fit | Vine, model: pm.Model | None, u: np.ndarray) -> "Dependence":
        """Read a pair's fit or a vine, which must be of these uniforms."""
        if not isinstance(source, Vine):
            posterior = Posterior(source, model)
            _check_data(posterior.uniforms, u)
            return cls([0, 1], {Link(0, 1, ()): Edge.from_fit(source, posterior.family, u)})
        _check_data(source.uniforms.to_numpy(), u)
        inputs, edges = source._pass(source.uniforms)[1], {}
        for link, pair in source._pairs.items():
            own = np.column_stack([inputs[key] for key in link.inputs])
            edges[link] = (
                Edge.from_fit(pair.fit, pair.copula, own) if pair.groups else Edge.of(pair.belief())
            )
        return cls(source._order, edges)

    @property
    def freshness(self) -> float:
        """The effective share of the parameter draws, on the edge that has the least."""
        return float(
            min(
                1 / np.exp(2 * e.log_weights).sum() / len(e.log_weights)
                for e in self.edges.values()
            )
        )

    @property
    def n_levels(self) -> int:
        """How many uniforms one simulated day takes."""
        return len(self.order) + len(self.edges)

    @property
    def _depth(self) -> int:
        return max(link.tree for link in self.edges)

    def observe(self, u: np.ndarray) -> tuple[float, "Dependence"]:
        """Return the log-density of one date's uniforms, and the dependence after it."""
        edges, densities = {}, []

        def visit(link: Link, pair: np.ndarray) -> list[np.ndarray]:
            edge = self.edges[link]
            with np.errstate(all="ignore"):
                logs, belief = edge.belief.observe(*pair[0])
            # A draw whose recursion has run out of range gives the date no density.
            joint = np.where(np.isnan(logs), -np.inf, edge.log_weights + logs)
            densities.append(total := np.logaddexp.reduce(joint))
            if not np.isfinite(total):
                raise NumericalError("No draw of the parameters can explain the new date.")
            if np.isinf(joint).any():  # it keeps no weight, and takes a live draw's state
                belief = belief.take(
                    np.where(np.isinf(joint), joint.argmax(), np.arange(len(joint)))
                )
            edges[link] = Edge(belief, joint - total)
            return edge.passes_up(*pair[0]) if link.tree < self._depth else []

        walk(list(self.edges), u[None], visit)
        return float(sum(densities)), replace(self, edges=edges)

    def simulate(
        self, levels: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, list[Belief]]]:
        """Yield, day after day, each history's uniforms and each edge's belief.

        The first day is driven by `levels`, a row a history. An edge of the last tree draws its α
        and knows it. Any other must pass up what an observer would, and so goes on filtering.
        """
        size, d, beliefs, laws = len(levels), len(self.order), {}, {}
        for (link, edge), column in zip(self.edges.items(), levels[:, d:].T, strict=True):
            if link.tree == self._depth:
                beliefs[link] = edge.belief.realise(np.exp(edge.log_weights), column)
                laws[link] = Mixture.of(beliefs[link])
            else:
                members = pick(np.exp(edge.log_weights), column)[0]
                beliefs[link], laws[link] = (
                    edge.belief.take(members),
                    Mixture.of(edge.belief).take(members),
                )
        while True:  # for as many days as the caller takes
            known = draw_forward(self.order, laws, levels)
            yield np.column_stack([known[i, frozenset()] for i in range(d)]), list(beliefs.values())
            for link, belief in beliefs.items():
                first, second = link.inputs
                beliefs[link] = belief.after(known[first], known[second], rng)
            laws, levels = (
                {link: Mixture.of(b) for link, b in beliefs.items()},
                rng.random((size, d)),
            )


def _check_data(fitted: np.ndarray, u: np.ndarray) -> None:
    if fitted.shape != u.shape or not np.allclose(fitted, u, rtol=0, atol=1e-9, equal_nan=True):
        raise InputError(
            "The copula was not fitted to these margins' uniforms; fit it to margins.uniforms."
        )


def draw_theta(belief: Belief, rng: np.random.Generator) -> np.ndarray:
    """Draw each member's θ."""
    weights = belief.probabilities
    at = (np.cumsum(weights, axis=1)[:, :-1] < rng.random((len(weights), 1))).sum(axis=1)
    return inside_range(
        belief.family, np.broadcast_to(belief.alpha, weights.shape)[np.arange(len(at)), at]
    )
