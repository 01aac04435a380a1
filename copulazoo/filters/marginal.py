"""The posterior of the hyperparameters alone, with the path, if any, integrated out."""

import math

import numpy as np

from copulazoo.errors import NumericalError
from copulazoo.filters.grid import GridFilter, Pass
from copulazoo.models.state_space import Formula, StateSpace

_NO_PRIOR_MASS = -1e6


class Marginal:
    """The normalised prior times the likelihood, as a function of x.

    Attributes
    ----------
    last
        The filter's pass at the latest x.
    """

    def __init__(self, space: StateSpace, keep: bool = False) -> None:
        self.space, self._keep = space, keep
        self._filter = GridFilter(space) if space.dynamics else None
        self._site = None if space.dynamics else Formula(space, [space.site])
        self.last: Pass | None = None
        self._extent: tuple[float, float] | None = None

    def calibrate(self, x: np.ndarray) -> None:
        """Choose the grid's fineness at a typical x."""
        if self._filter:
            self.space.load(x)
            typical = self._filter.calibrate(tolerance=5e-3)
            self._extent = typical.extent
            # One wild proposal could otherwise cost more than the whole chain. It counts as a
            # failure of the filter, and users are told if those are not rare.
            self._filter.most_moves = max(2**17, 50 * typical.lattice.band.size)

    def by_date(self, x: np.ndarray) -> np.ndarray:
        """Return log p(y_t | past, x) for each date."""
        self.space.load(x)
        return self._by_date().copy()

    def _by_date(self, near: tuple[float, float] | None = None) -> np.ndarray:
        if self._site:
            return self._site()[0]
        assert self._filter is not None
        self.last = self._filter.run(self._keep, near=near)
        return self.last.log_likelihood

    def __call__(self, x: np.ndarray) -> float:
        """Return the log-density, or NaN if it cannot be computed there."""
        self.space.load(x)
        log_prior = self.space.globals()[0]
        if log_prior < _NO_PRIOR_MASS:
            return -math.inf
        try:
            with np.errstate(invalid="ignore"):
                return log_prior + float(self._by_date(self._extent).sum())
        except NumericalError:
            return math.nan
