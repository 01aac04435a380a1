"""What fitting a margin gives."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd


class Outlook(Protocol):
    """The law of a series' next return, for one history or for each of many simulated ones."""

    def quantile(self, u: np.ndarray) -> np.ndarray:
        """Return the returns that have these uniforms."""

    def score(self, r: float) -> tuple[float, float]:
        """Return the uniform and the log-density of a return, given one history."""

    def after(self, r: np.ndarray) -> "Outlook":
        """Return the outlook of the day after each of these returns."""


@dataclass(frozen=True)
class FittedMargin:
    """A series' uniforms, a line on the fit, and the outlook after its last date, if it has one."""

    uniforms: pd.Series
    summary: str
    outlook: Outlook | None = None
